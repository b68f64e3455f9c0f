"""Writes and definitions that the engine cannot be left to run alone."""

from collections.abc import Iterable, Sequence
from functools import partial

from .._engines.base import Engine
from .._engines.model import Feed, Name, Outcome
from .._engines.roles import facade_message
from .._sql.lexer import dotted, fold_case, keys_at, word_for
from .._sql.parameters import Parameters
from .._sql.statements import DEFINITIONS, Statement, Write
from .._views import intake, resets
from .._views.alterations import redefine
from .._views.catalog import Catalog
from .._views.definition import Stream
from .._views.watchlist import Watchlist
from ..errors import StatementError


def intercept(
    engine: Engine, watchlist: Watchlist, statement: Statement, parameter_sets: Iterable[Parameters]
) -> Outcome | None:
    """Carry the statement out if it is one of those. Otherwise None, and nothing has run."""
    catalog, targets = watchlist.catalog, _targets(engine, watchlist, statement)
    if statement.head[:2] == ("drop", "schema"):
        _check_schema_unused(engine, catalog, statement)
    feeds: dict[str, Feed] = {}
    lifted: dict[str, Feed] = {}
    for write, target in targets:
        if stream := catalog.stream_at(target):
            return _write_stream(engine, stream, statement, write, list(parameter_sets))
        _check_not_a_view(catalog, target, write)
        own = {view.id: view.feed for view in catalog.views_on(target)}
        if own and write.verb in DEFINITIONS:
            parameters = next(iter(parameter_sets), None)
            engine.transact(partial(redefine, engine, statement, write, target, parameters))
            return Outcome()
        feeds |= own
        lifted |= own if own and engine.capture.obstructs(statement, write, target) else {}
    reached = watchlist.concern({word_for(target.name) for _, target in targets})
    if reached.indirect and statement.verb not in DEFINITIONS:
        further = [view.feed for view in reached.feeds]
        lifted |= {feed.id: feed for feed in engine.capture.multiplied(further)}
    if not feeds | lifted:
        return None
    return engine.capture.run_write(
        statement, parameter_sets, [*feeds.values()], [*lifted.values()]
    )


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
        if not watchlist.concern({word_for(write.target[-1])}):
            continue
        if write.verb == "create":
            targets.append((write, engine.place(write.target)))
        elif name := engine.resolve(write.target):
            targets.append((write, name))
    return targets


def _write_stream(
    engine: Engine,
    stream: Stream,
    statement: Statement,
    write: Write,
    parameter_sets: Sequence[Parameters],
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


def _check_schema_unused(engine: Engine, catalog: Catalog, statement: Statement) -> None:
    tokens = statement.tokens
    parts = dotted(tokens, 2 + 2 * keys_at(tokens, 2, "if"))[0]
    if not (parts and (schema := engine.resolve_schema(parts))):
        return
    dropped = list(map(fold_case, schema.parts))
    places = [(stream.name, stream.name) for stream in catalog.streams]
    places += [(view.name, place) for view in catalog.views for place in (view.name, view.source)]
    for name, place in places:
        if list(map(fold_case, place.parts[:-1]))[: len(dropped)] == dropped:
            raise StatementError(
                f"The schema {parts[-1]} is in use by {name.name}. "
                "Use DROP MATERIALIZED VIEW or DROP STREAM first."
            )
