"""Writes and definitions that the engine cannot be left to run alone."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from .._engines.base import Engine
from .._engines.model import Name, Outcome
from .._engines.roles import facade_message
from .._sql.lexer import dotted, fold_case, keys_at, word_for
from .._sql.statements import Statement, Write
from .._views import intake, resets
from .._views.alterations import redefine
from .._views.catalog import Catalog
from .._views.definition import Stream
from .._views.watchlist import Watchlist
from ..errors import StatementError
from .triage import DEFINITIONS


def intercept(
    engine: Engine, watchlist: Watchlist, statement: Statement, parameter_sets: Sequence[Any]
) -> Outcome | None:
    """Carry the statement out if it is one of those. Otherwise None, and nothing has run."""
    catalog, feeds = watchlist.catalog, []
    for write, target in _targets(engine, watchlist, statement):
        if stream := catalog.stream_at(target):
            return _write_stream(engine, stream, statement, write, parameter_sets)
        _check_not_a_view(catalog, target, write)
        own = [view.feed for view in catalog.views_on(target)]
        if own and write.verb in DEFINITIONS:
            parameters = next(iter(parameter_sets), None)
            engine.transact(partial(redefine, engine, statement, write, target, parameters))
            return Outcome()
        if own and engine.capture.obstructs(statement, write, target):
            work = partial(engine.capture.run_obstructed, statement, own, parameter_sets)
            return engine.transact(work)
        feeds += own
    return engine.capture.run_with_care(statement, feeds, parameter_sets) if feeds else None


def engine_refuses(engine: Engine, watchlist: Watchlist, statement: Statement) -> bool:
    """Whether the statement would fail to bind, although `intercept` can run it."""
    catalog = watchlist.catalog
    return any(
        catalog.stream_at(target)
        or (catalog.views_on(target) and engine.capture.obstructs(statement, write, target))
        for write, target in _targets(engine, watchlist, statement)
    )


def _targets(
    engine: Engine, watchlist: Watchlist, statement: Statement
) -> list[tuple[Write, Name]]:
    targets = []
    for write in statement.writes:
        if word_for(write.target[-1]) not in watchlist.words:
            continue
        if write.verb == "create":
            targets.append((write, engine.place(write.target)))
        elif located := engine.locate(write.target):
            targets.append((write, located.name))
    return targets


def _write_stream(
    engine: Engine,
    stream: Stream,
    statement: Statement,
    write: Write,
    parameter_sets: Sequence[Any],
) -> Outcome:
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
    run = intake.insert if write.verb in ("insert", "copy") else resets.delete
    return run(engine, stream, statement, write, parameter_sets)


def _check_not_a_view(catalog: Catalog, target: Name, write: Write) -> None:
    for view in catalog.views:
        if target.same_as(view.name) or target.same_as(view.estimates):
            raise StatementError(
                f"{target.name} is kept from {view.source.name}, so {write.verb.upper()} does not "
                f"apply. Write to its source, or use DROP MATERIALIZED VIEW {view.name.name}."
            )


def check_schema_unused(catalog: Catalog, statement: Statement) -> None:
    tokens = statement.tokens
    parts = [fold_case(part) for part in dotted(tokens, 2 + 2 * keys_at(tokens, 2, "if"))[0]]
    places = [(stream.name, stream.name) for stream in catalog.streams]
    places += [(view.name, place) for view in catalog.views for place in (view.name, view.source)]
    for name, place in places:
        if parts and parts == [fold_case(part) for part in place[:2]][-len(parts) :]:
            raise StatementError(
                f"The schema {place.schema} is in use by {name.name}. "
                "Use DROP MATERIALIZED VIEW or DROP STREAM first."
            )
