"""INSERT and COPY into a stream: the rows update its views and are thrown away."""

import re
from collections.abc import Iterable, Sequence
from contextlib import closing
from functools import partial

from .._engines.engine import Engine
from .._engines.messages import naming
from .._engines.model import Flow, Outcome
from .._engines.projection import ALL_ROWS
from .._progress import with_progress
from .._sql.lexer import text_of
from .._sql.parameters import Parameters
from .._sql.statements import Statement
from .._views.blame import blame, blaming
from .._views.definition import Stream, View
from .._views.groups import Groups
from .._views.locked import Locked
from ..errors import InputError, StatementError
from .clock import Clock

_MISMATCH = "same number of result columns"


def insert(
    engine: Engine, stream: Stream, statement: Statement, parameter_sets: Sequence[Parameters]
) -> Outcome:
    [write] = statement.writes
    if write.verb == "insert" and (tail := statement.insert_parts(write).tail):
        raise StatementError(
            f"The stream {stream.name.name} keeps no rows, so it takes no {text_of(tail):.60}. "
            "Remove the clause."
        )
    # Within a transaction the one session cannot read a query and update sketches at once.
    if (
        not engine.transactions.began
        and len(parameter_sets) == 1
        and (flow := engine.streams.flow(statement, write, stream.shape, parameter_sets[0]))
    ):
        # This session is busy with the query, so another one keeps the sketches.
        side = engine.side()
        if outcome := side.transactions.run(lambda: _flow(engine, side, stream, flow)):
            return outcome
    stage = partial(_stage, engine, stream, statement, parameter_sets)
    return engine.transactions.run(stage, user_write=True)


def _flow(reader: Engine, side: Engine, stream: Stream, flow: Flow) -> Outcome | None:
    """None, with no row read, if a join makes one query unable to serve every view."""
    locked = Locked(side, stream)
    if any(view.joins for view in locked.views):
        return None
    targets = {view: locked.groups(view, look_up=True) for view in locked.views}
    clock = Clock(side, stream) if stream.time else None
    try:
        count = _add_rows(reader, stream, clock, targets, flow)
    except reader.session.Error as error:
        if _MISMATCH in str(error):
            error.args = (
                f"Binder Error: The query's columns do not fit those of {stream.name.name}, or it "
                "has a UNION whose sides differ. Give one value for each column.",
            )
        elif len(targets) > 1 and (suspects := _suspects(error, targets)):
            blame(error, suspects, certain=False)
        raise
    if clock:
        clock.save()
    locked.keep()
    return Outcome(count)


def _suspects(error: Exception, views: Iterable[View]) -> list[View]:
    """One query computes the rows and every view's expressions. An error may quote one of them."""
    computing = [view for view in views if view.computed]
    if excerpt := re.search(r"\nLINE \d+: (?:\.\.\.)?(.*?)(?:\.\.\.)?\n", str(error)):
        return [v for v in computing if any(e in excerpt[1] or excerpt[1] in e for e in v.computed)]
    return computing


def _stage(
    engine: Engine, stream: Stream, statement: Statement, parameter_sets: Sequence[Parameters]
) -> Outcome:
    """The engine runs the statement on a temporary table, with its own casts and constraints."""
    locked, [write] = Locked(engine, stream), statement.writes
    views, name = locked.views, statement.lexemes[write.name_start : write.name_end]
    with engine.streams.staging(stream.shape, stream.columns_sql) as table:
        with naming(stream.name.name, table, engine.session.Error):
            engine.session.write(statement.replacing(name, table).text, parameter_sets)
        count, clock = 0, Clock(engine, stream) if stream.time else None
        if all(view.joins for view in views):
            count = _add_rows(engine, stream, clock, {}, Flow(table, {}, []))
        for view in views:
            groups, rows = locked.groups(view), view.joined(engine.sql, table, engine.sql.qualified)
            with blaming(view, engine.session.Error):
                groups.load_named_in(f"({view.over(engine.sql, rows)})")
                added = _add_rows(engine, stream, clock, {view: groups}, Flow(rows, {}, []))
            count = count if view.joins else added
        if clock:
            clock.save()
        engine.transactions.count_as_written(count)
    locked.keep()
    return Outcome(count)


def _add_rows(
    reader: Engine, stream: Stream, clock: Clock | None, targets: dict[View, Groups], flow: Flow
) -> int:
    """Read the rows once, with every view's expressions side by side, and count them."""
    keys = [reader.sql.quote(clock.column)] if clock else []
    numbers, places = list(flow.checks), {}
    for view in targets:
        weights = [reader.sql.weight(weight) for weight, _ in view.weighings.values()]
        if view.where != ALL_ROWS:
            weights.append("1")  # NULL for the rows that the filter drops
        own_keys = _extend(keys, view, view.identities.values())
        places[view] = own_keys, _extend(numbers, view, weights)
    if not keys:
        numbers.append("1")  # a stream without views still counts its rows
    rows = flow.rows if any(view.computed for view in targets) else flow.quick_rows or flow.rows
    # One to a line, since an error quotes its line.
    count, query = 0, "SELECT\n" + ",\n".join(keys + numbers) + f"\nFROM {rows}"
    with closing(reader.session.chunks(query, len(numbers), flow.values)) as chunks:
        for chunk in with_progress(chunks, stream.name.name):
            count += len(chunk[0])
            ticks = [clock.admitted(chunk[0])] if clock else []
            for view, (own_keys, own_numbers) in places.items():
                columns = chunk[own_keys] + chunk[len(keys) :][own_numbers]
                if view.where == ALL_ROWS:
                    columns += ticks
                else:
                    passed = columns.pop().is_valid()
                    columns = [column.filter(passed) for column in columns + ticks]
                with blaming(view, InputError):
                    targets[view].add(columns)
    for view, groups in targets.items():
        with blaming(view, InputError):
            groups.save()
    return count


def _extend(items: list[str], view: View, expressions: Iterable[str]) -> slice:
    """Add select items behind the view's filter, which may be what keeps them from failing."""
    start, where = len(items), view.where
    items += [e if where == ALL_ROWS else f"CASE WHEN {where} THEN {e} END" for e in expressions]
    return slice(start, len(items))
