"""Writes and definitions that the engine cannot be left to run alone."""

from collections.abc import Iterable
from functools import partial

from .._engines.engine import Engine
from .._engines.model import Name, Outcome
from .._engines.roles import facade_message
from .._sql.lexer import dotted, fold_case, keys_at, word_for
from .._sql.parameters import Parameters
from .._sql.statements import DEFINITIONS, Statement, Write
from .._streams import inserts, resets
from .._tables.alterations import redefine
from .._views.catalog import Catalog
from .._views.definition import Stream, View
from ..errors import StatementError
from .watchlist import Watchlist


def intercept(
    engine: Engine, watchlist: Watchlist, statement: Statement, parameter_sets: Iterable[Parameters]
) -> Outcome | None:
    """Carry the statement out if it is one of those. Otherwise None, and nothing has run."""
    catalog, lifting = watchlist.catalog, engine.lifting
    targets = _targets(engine, watchlist, statement)
    if statement.head[:2] == ("drop", "schema"):
        _check_schema_unused(engine, catalog, statement)
    written: list[View] = []
    lifted: list[View] = []
    for write, target in targets:
        if stream := _stream_behind(catalog, target, write):
            _check_fits_a_stream(stream, statement, write)
            sets = list(parameter_sets)
            if write.verb in ("insert", "copy"):
                return inserts.insert(engine, stream, statement, sets)
            return resets.delete(engine, stream, statement, sets, catalog.view_at(target))
        _check_not_a_view(catalog, target, write)
        written += (views := catalog.views_tracking(target))
        if write.verb in DEFINITIONS and catalog.views_reading(target):
            parameters = next(iter(parameter_sets), None)
            engine.transactions.run(partial(redefine, engine, statement, write, target, parameters))
            return Outcome()
        lifted += views if views and lifting and lifting.obstructs(statement, write, target) else []
    reached = watchlist.mentions({word_for(target.name) for _, target in targets})
    if lifting and reached.indirect and statement.verb not in DEFINITIONS:
        lifted += [view for view in reached.by_source if any(map(lifting.multiplies, view.tables))]
    if not (lifting and (written or lifted)):
        return None
    return lifting.run(statement, parameter_sets, written, list(dict.fromkeys(lifted)))


def engine_refuses(engine: Engine, watchlist: Watchlist, statement: Statement) -> bool:
    """Whether the statement would fail to bind, although `intercept` can run it."""
    catalog, lifting = watchlist.catalog, engine.lifting
    return any(
        _stream_behind(catalog, target, write)
        or (
            catalog.views_tracking(target)
            and lifting
            and lifting.obstructs(statement, write, target)
        )
        for write, target in _targets(engine, watchlist, statement)
    )


def _targets(
    engine: Engine, watchlist: Watchlist, statement: Statement
) -> list[tuple[Write, Name]]:
    targets = []
    for write in statement.writes:
        if not watchlist.mentions({word_for(write.target[-1])}):
            continue
        if write.verb == "create":
            targets.append((write, engine.schema.place(write.target)))
        elif name := engine.schema.resolve(write.target):
            targets.append((write, name))
    return targets


def _stream_behind(catalog: Catalog, target: Name, write: Write) -> Stream | None:
    """The stream that is written to, or one of whose views is deleted from."""
    view = catalog.view_at(target) if write.verb in ("delete", "truncate") else None
    return catalog.stream_at(view.source if view else target)


def _check_fits_a_stream(stream: Stream, statement: Statement, write: Write) -> None:
    name = stream.name.name
    if write.verb in DEFINITIONS:
        raise StatementError(
            f"{name} is a stream, so {write.verb.upper()} does not apply. "
            "Use DROP STREAM or CREATE OR REPLACE STREAM."
        )
    if write.verb in ("update", "merge"):
        raise StatementError(f"Cannot {write.verb.upper()}: {facade_message(stream.name)}")
    if write.nested or len(statement.writes) > 1 or statement.verb == "explain":
        raise StatementError(
            f"A write to the stream {name} must be a statement of its own, without EXPLAIN or "
            "a write in a WITH clause. Run it alone."
        )


def _check_not_a_view(catalog: Catalog, target: Name, write: Write) -> None:
    for view in catalog.views:
        if target.same_as(view.name) or target.same_as(view.estimates):
            raise StatementError(
                f"{target.name} is kept from {view.source.name}, so {write.verb.upper()} does not "
                f"apply. Write to its source, or use DROP MATERIALIZED VIEW {view.name.name}."
            )


def _check_schema_unused(engine: Engine, catalog: Catalog, statement: Statement) -> None:
    lexemes = statement.lexemes
    parts = dotted(lexemes, 2 + 2 * keys_at(lexemes, 2, "if"))[0]
    if not (parts and (schema := engine.schema.resolve_schema(parts))):
        return
    dropped = list(map(fold_case, schema.parts))
    places = [(stream.name, stream.name) for stream in catalog.streams]
    places += [(view.name, place) for view in catalog.views for place in (view.name, *view.tables)]
    for name, place in places:
        if list(map(fold_case, place.parts[:-1]))[: len(dropped)] == dropped:
            raise StatementError(
                f"The schema {parts[-1]} is in use by {name.name}. "
                "Use DROP MATERIALIZED VIEW or DROP STREAM first."
            )
