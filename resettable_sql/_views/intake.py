"""INSERT and COPY into a stream: the rows update its views and are thrown away."""

from collections.abc import Iterable, Sequence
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
    if len(parameter_sets) == 1 and (
        flowing := engine.streams.flowing(statement, write, stream.shape, parameter_sets[0])
    ):
        # This session is busy with the query, so another one keeps the sketches.
        keeper = engine.aside()
        return keeper.transact(lambda: _flow(engine, keeper, stream, *flowing))
    return engine.transact(
        lambda: _stage(engine, stream, statement, write, parameter_sets), user_write=True
    )


def _flow(
    reader: Engine, keeper: Engine, stream: Stream, rows: str, values: Values, fallible: list[str]
) -> Outcome:
    views = locked_views(keeper, stream)
    targets = {view: Groups(keeper, view, look_up=True) for view in views}
    for view, groups in targets.items():
        if not view.feed.groups:
            groups.load()
    return _feed(reader, stream, targets, rows, values, fallible)


def _stage(
    engine: Engine,
    stream: Stream,
    statement: Statement,
    write: Write,
    parameter_sets: Sequence[Any],
) -> Outcome:
    """The engine runs the statement on a temporary table, with its own casts and constraints."""
    targets = {view: Groups(engine, view) for view in locked_views(engine, stream)}
    text, name = statement.text, statement.tokens[write.name_start : write.name_end]
    with engine.streams.staging(stream.shape, stream.columns_sql) as table:
        try:
            engine.write(f"{text[: name[0].start]} {table} {text[name[-1].end :]}", parameter_sets)
        except engine.Error as error:
            # The message should name the stream, and not the table that stands in for it.
            message = str(error).partition("\n\nLINE ")[0]
            error.args = (message.replace(table.rpartition(".")[2], stream.name.name),)
            raise
        for view, groups in targets.items():
            feed = view.feed
            pairs = zip(feed.groups, feed.group_names, strict=True)
            named = ", ".join(f"{expression} AS {label}" for expression, label in pairs)
            groups.load_named_in(f"(SELECT {named} FROM {table} WHERE {feed.where})")
        return _feed(engine, stream, targets, table)


def _feed(
    reader: Engine,
    stream: Stream,
    targets: dict[View, Groups],
    rows: str,
    values: Values | None = None,
    fallible: Sequence[str] = (),
) -> Outcome:
    """Read the rows once, with every view's expressions side by side."""
    keys: list[str] = []
    numbers = [f"{column} IS NULL" for column in fallible]
    places = {}
    for view in targets:
        weights = [reader.weight(weight) for weight, _ in view.feed.weighings.values()]
        if view.feed.where != ALL_ROWS:
            weights.append("1")  # NULL for the rows that the filter drops
        places[view] = (
            _extend(keys, view, view.feed.identities.values()),
            _extend(numbers, view, weights),
        )
    if not keys:
        numbers.append("1")  # a stream without views still counts its rows
    count, query = 0, f"SELECT {', '.join(keys + numbers)} FROM {rows}"
    with closing(reader.chunks(query, len(numbers), values)) as chunks:
        for chunk in with_progress(chunks, stream.name.name):
            count += len(chunk[0])
            for view, (own_keys, own_numbers) in places.items():
                columns = chunk[own_keys] + chunk[len(keys) :][own_numbers]
                if view.feed.where != ALL_ROWS:
                    passed = columns.pop().is_valid()
                    columns = [column.filter(passed) for column in columns]
                targets[view].add(columns)
    for groups in targets.values():
        groups.save()
    return Outcome(count)


def _extend(items: list[str], view: View, expressions: Iterable[str]) -> slice:
    """Add select items behind the view's filter, which may be what keeps them from failing."""
    start, where = len(items), view.feed.where
    items += [e if where == ALL_ROWS else f"CASE WHEN {where} THEN {e} END" for e in expressions]
    return slice(start, len(items))
