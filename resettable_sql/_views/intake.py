"""INSERT and COPY into a stream: the rows update its views and are thrown away."""

from collections.abc import Sequence
from contextlib import closing
from typing import Any

from .._engines.base import Engine
from .._engines.model import Outcome
from .._progress import with_progress
from .._sql.lexer import text_of
from .._sql.parameters import Values
from .._sql.statements import Statement, Write
from ..errors import StatementError
from .catalog import Catalog, lock
from .definition import ALL_ROWS, Stream, View
from .groups import Groups


def locked_views(engine: Engine, stream: Stream) -> list[View]:
    """Read under the lock, so that no view created meanwhile misses the write."""
    lock(engine, stream)
    catalog = Catalog.read(engine, stream.name.database)
    if not any(known.id == stream.id for known in catalog.streams):
        raise StatementError(f"The stream {stream.name.name} was dropped. Create it again.")
    return catalog.views_on(stream.name)


def insert(
    engine: Engine,
    stream: Stream,
    statement: Statement,
    write: Write,
    parameter_sets: Sequence[Any],
) -> Outcome:
    if write.verb == "insert" and (tail := statement.insert_parts(write).tail):
        raise StatementError(
            f"The stream {stream.name.name} keeps no rows, so it takes no {text_of(tail):.60}. "
            "Remove the clause."
        )
    flowing = None
    if len(parameter_sets) == 1:
        flowing = engine.streams.flowing(statement, write, stream.shape, parameter_sets[0])
    if flowing is not None:
        # This session is busy with the query, so another one keeps the sketches.
        keeper = engine.aside()
        return keeper.transact(
            lambda: _feed(engine, keeper, stream, locked_views(keeper, stream), *flowing)
        )

    def staged() -> Outcome:
        views = locked_views(engine, stream)
        with engine.streams.staging(stream.id, stream.columns_sql) as table:
            start, end = (
                statement.tokens[write.name_start].start,
                statement.tokens[write.name_end - 1].end,
            )
            engine.write(f"{statement.text[:start]} {table} {statement.text[end:]}", parameter_sets)
            return _feed(engine, engine, stream, views, table)

    return engine.transact(staged, user_write=True)


def _feed(
    reader: Engine,
    keeper: Engine,
    stream: Stream,
    views: list[View],
    rows: str,
    values: Values | None = None,
    fallible: Sequence[str] = (),
) -> Outcome:
    """Read the rows once, with every view's expressions side by side."""
    keys: list[str] = []
    numbers = [f"{column} IS NULL" for column in fallible]
    states = []
    for view in views:
        feed, groups = view.feed, Groups(keeper, view, look_up=keeper is not reader)
        if not feed.groups:
            groups.load()
        elif keeper is reader:
            named = ", ".join(
                f"{g} AS {name}" for name, g in zip(feed.group_names, feed.groups, strict=True)
            )
            groups.load_named_in(f"(SELECT {named} FROM {rows} WHERE {feed.where})")
        weights = [reader.weight(weight) for weight, _ in feed.weighings.values()]
        if feed.where != ALL_ROWS:
            weights.append("1")  # NULL for the rows that the filter drops
        places = (
            slice(len(keys), len(keys) + len(feed.identities)),
            slice(len(numbers), len(numbers) + len(weights)),
        )
        keys += [_filtered(view, expression) for expression in feed.identities.values()]
        numbers += [_filtered(view, weight) for weight in weights]
        states.append((view, groups, places))
    numbers = numbers or ["1"] * (not keys)
    count, query = 0, f"SELECT {', '.join(keys + numbers)} FROM {rows}"
    with closing(reader.chunks(query, len(numbers), values)) as chunks:
        for chunk in with_progress(chunks, stream.name.name):
            count += len(chunk[0])
            for view, groups, (own_keys, own_numbers) in states:
                columns = chunk[own_keys] + chunk[len(keys) :][own_numbers]
                if view.feed.where != ALL_ROWS:
                    passed = columns.pop().is_valid()
                    columns = [column.filter(passed) for column in columns]
                groups.add(columns)
    for _, groups, _ in states:
        groups.save()
    return Outcome(count)


def _filtered(view: View, expression: str) -> str:
    """The filter may be what keeps the expression from failing."""
    where = view.feed.where
    return expression if where == ALL_ROWS else f"CASE WHEN {where} THEN {expression} END"
