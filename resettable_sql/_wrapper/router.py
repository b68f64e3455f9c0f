"""Deciding what each statement needs. Those that need nothing reach the engine as typed."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from types import FrameType
from typing import Any

from .._engines.base import Engine, facade_message
from .._engines.messages import recovered
from .._engines.model import Name, Outcome
from .._functions import AGGREGATES, aggregate_name
from .._sql.commands import is_command, parse_command
from .._sql.lexer import dotted, fold_case, keys_at, word_for, words_in
from .._sql.statements import Statement, Write, has_inner_semicolon, split_script
from .._views import intake, resets
from .._views.alterations import redefine
from .._views.catalog import Catalog
from .._views.definition import Stream, View
from .._views.lifecycle import carry_out
from .._views.stored_sql import LISTING, listing_query
from ..errors import Error, StatementError
from .keeper import LOG_BOUND, Keeper
from .prepared import PreparedStatements, with_arguments

_BEGINNINGS = {"begin", "start", "savepoint"}
_ENDINGS = {"commit", "end", "rollback", "abort", "release"}
_MOVES_DATABASES = {"attach", "detach", "import", "use"}
_ALWAYS_ROUTED = _BEGINNINGS | _ENDINGS | _MOVES_DATABASES | {"prepare", "execute", "deallocate"}
_QUERIES = {"select", "from", "with"}
_DEFINITIONS = {"create", "alter", "drop"}
_REMOVALS = {"delete", "update", "merge", "truncate", "replace", "conflict"}
_SKETCHES = {aggregate_name(kind) for kind in AGGREGATES}
# Without one of these words, or a watched name, a statement is none of our business.
_ALERTS = _ALWAYS_ROUTED | _SKETCHES | {"materialized", "stream", "database", "schema", LISTING}
_MAX_REMEMBERED, _MAX_REMEMBERED_LENGTH = 1024, 4096


@dataclass(frozen=True)
class Call:
    """How the user asked for a statement to run."""

    handle: Any
    method: str  # execute, executemany or sql
    parameters: Any
    caller: FrameType

    @property
    def parameter_sets(self) -> Sequence[Any]:
        return self.parameters if self.method == "executemany" else [self.parameters]


@dataclass(frozen=True)
class Direct:
    """A statement that goes to the engine as it is. It may append to logs, or read views."""

    feeds: Sequence[View] = ()
    reads: Sequence[View] = ()


_PLAIN = Direct()
# The engine's result, and the row count if the result's own is not the statement's.
Result = tuple[Any, int | None]


class Router:
    def __init__(self, engine: Engine, parent: Keeper | None = None) -> None:
        self.engine = engine
        self.keeper = Keeper(engine, parent)
        self._prepared = PreparedStatements()
        self._remembered: dict[str, Direct] = {}
        self._remembered_for: object = None

    def run(self, handle: Any, method: str, sql: Any, parameters: Any, caller: FrameType) -> Result:
        keeper, text = self.keeper, sql if type(sql) is str else getattr(sql, "query", sql)
        if keeper.seen is not Keeper.latest:
            # An aborted transaction cannot be read, and must still get its ROLLBACK.
            with suppress(self.engine.Error):
                keeper.reload()
        if self._remembered_for is not keeper.watchlist:
            self._remembered, self._remembered_for = {}, keeper.watchlist
        direct = self._direct(text) if isinstance(text, str) else _PLAIN
        if direct is None or (direct.reads and keeper.needs_verifying):
            return self._run_script(text, Call(handle, method, parameters, caller))
        if direct.reads:
            keeper.before_read(direct.reads)
        try:
            result = self.engine.run(handle, method, sql, parameters, caller)
        except self.engine.Error as error:
            if not self._has_become_ours(text, error):
                raise
            return self._run_script(text, Call(handle, method, parameters, caller))
        if direct.feeds:
            rows = handle.rowcount if method != "sql" else -1
            keeper.after_append(direct.feeds, rows if rows >= 0 else LOG_BOUND // 100)
        return result, None

    def before_reading(self, text: str) -> None:
        """Fold the views that the text names, for a read that is no statement."""
        self.keeper.verify(self.engine.in_transaction())
        self.keeper.before_read(self.keeper.watchlist.concern(words_in(text)).reads)

    def _has_become_ours(self, text: object, error: Exception) -> bool:
        """Whether the statement failed on a stream that another process has just created."""
        if not (
            self.engine.shared_between_processes
            and isinstance(recovered(str(error)), StatementError)
        ):
            return False
        self.keeper.verify(in_transaction=True)
        return isinstance(text, str) and self._classify(text) is None

    def _direct(self, sql: str) -> Direct | None:
        direct = self._remembered.get(sql)
        if direct is None and (direct := self._classify(sql)) and len(sql) < _MAX_REMEMBERED_LENGTH:
            if len(self._remembered) >= _MAX_REMEMBERED:
                self._remembered.clear()
            self._remembered[sql] = direct
        return direct

    def _classify(self, sql: str) -> Direct | None:
        engine, watchlist, words = self.engine, self.keeper.watchlist, words_in(sql)
        # Another process may have created a view, which a removal or a read must not pass by.
        if engine.shared_between_processes and (
            not words.isdisjoint(_REMOVALS)
            or "robust_" in sql.lower()
            or "_estimates" in sql.lower()
        ):
            return None
        if not engine.runs_scripts and has_inner_semicolon(sql):
            return None
        if words.isdisjoint(_ALERTS) and words.isdisjoint(watchlist.words):
            return _PLAIN
        statements = list(split_script(sql, engine.dialect, engine.is_complete))
        if any(map(_always_routed, statements)) or LISTING in words:
            return None
        concern = watchlist.concern(words)
        if concern.reads or concern.names_other:
            is_query = len(statements) == 1 and statements[0].verb in _QUERIES
            return Direct(reads=concern.reads) if is_query and not statements[0].writes else None
        if not concern.feeds:
            return _PLAIN
        if not words.isdisjoint(_REMOVALS | _DEFINITIONS):
            return None
        if words.isdisjoint({"insert", "copy"}):
            return _PLAIN
        elsewhere = any(view.id in self.keeper.elsewhere for view in concern.feeds)
        return (
            None if len(statements) > 1 or concern.indirect or elsewhere else Direct(concern.feeds)
        )

    def _run_script(self, sql: str, call: Call) -> Result:
        """Parameters belong to the last statement, whose result is the script's."""
        engine = self.engine
        if call.method == "executemany":
            # An iterator can be read only once.
            call = replace(
                call, parameters=list(() if call.parameters is None else call.parameters)
            )
        *earlier, last = [*split_script(sql, engine.dialect, engine.is_complete)] or [
            Statement(sql, engine.dialect)
        ]
        for statement in earlier:
            self.run(call.handle, "execute", statement.text, None, call.caller)
            call.handle.fetchall()
        try:
            with engine.acting_for(call.caller):
                return self._run_statement(last, call)
        except Error:
            engine.fail_transaction()
            raise

    def _pass_on(self, statement: Statement, call: Call) -> Any:
        return self.engine.run(
            call.handle, call.method, statement.text, call.parameters, call.caller
        )

    def _present(self, outcome: Outcome, call: Call) -> Result:
        return self.engine.present(call.handle, call.method, outcome), outcome.rowcount

    def _run_statement(self, statement: Statement, call: Call) -> Result:
        engine, keeper, verb = self.engine, self.keeper, statement.verb
        if verb in _BEGINNINGS or verb in _ENDINGS:
            result = self._pass_on(statement, call)
            keeper.after_boundary(ended=verb in _ENDINGS)
            return result, None
        if verb in ("prepare", "execute", "deallocate"):
            return self._run_prepared(statement, call)
        in_transaction = engine.in_transaction()
        if command := parse_command(statement):
            try:
                engine.transact(lambda: carry_out(engine, command, in_transaction))
            finally:
                keeper.schema_changed()
            keeper.after_command(words_in(statement.text), in_transaction)
            return self._present(Outcome(), call)
        keeper.verify(in_transaction)
        words = words_in(statement.text)
        concern = keeper.watchlist.concern(words)
        if not words.isdisjoint(_SKETCHES) and call.method != "executemany":
            engine.inspector.check_aggregates(statement, call.parameters)
        if LISTING in words and verb not in _DEFINITIONS:
            statement = self._with_listing(statement)
        if statement.head[:2] == ("drop", "schema"):
            _check_schema_unused(keeper.watchlist.catalog, statement)
        keeper.before_read(concern.reads)
        try:
            result, rowcount = (
                self._run_writes(statement, call)
                if concern
                else (self._pass_on(statement, call), None)
            )
        finally:
            if (verb in _DEFINITIONS and concern) or _moves_databases(statement):
                keeper.schema_changed()
        if concern.feeds and (verb in _DEFINITIONS or statement.writes):
            result = engine.finished(result)
            if concern.indirect or not words.isdisjoint(_REMOVALS | _DEFINITIONS):
                keeper.after_change(concern.feeds, in_transaction)
            else:
                keeper.after_append(concern.feeds, LOG_BOUND)
        return result, rowcount

    def _targets(self, statement: Statement) -> list[tuple[Write, Name]]:
        engine, watched, targets = self.engine, self.keeper.watchlist.words, []
        for write in statement.writes:
            if word_for(write.target[-1]) not in watched:
                continue
            if write.verb == "create":
                targets.append((write, engine.place(write.target)))
            elif located := engine.locate(write.target):
                targets.append((write, located.name))
        return targets

    def _run_writes(self, statement: Statement, call: Call) -> Result:
        engine, catalog, feeds = self.engine, self.keeper.watchlist.catalog, []
        for write, target in self._targets(statement):
            if stream := catalog.stream_at(target):
                return self._present(self._write_stream(stream, statement, write, call), call)
            _check_not_a_view(catalog, target, write)
            own = [view.feed for view in catalog.views_on(target)]
            if own and write.verb in _DEFINITIONS:
                engine.transact(
                    partial(redefine, engine, statement, write, target, call.parameters)
                )
                return self._present(Outcome(), call)
            if own and engine.capture.obstructs(statement, write, target):
                work = partial(engine.capture.run_obstructed, statement, own, call.parameter_sets)
                return self._present(engine.transact(work), call)
            feeds += own
        if feeds and (done := engine.capture.run_with_care(statement, feeds, call.parameter_sets)):
            return self._present(done, call)
        return self._pass_on(statement, call), None

    def _write_stream(
        self, stream: Stream, statement: Statement, write: Write, call: Call
    ) -> Outcome:
        engine, name = self.engine, stream.name.name
        if write.verb in _DEFINITIONS:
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
        return run(engine, stream, statement, write, call.parameter_sets)

    def _run_prepared(self, statement: Statement, call: Call) -> Result:
        engine, prepared = self.engine, self._prepared
        if statement.verb == "deallocate":
            prepared.forget(statement)
        elif statement.verb == "prepare" and (body := prepared.body_of(statement)):
            catalog = self.keeper.watchlist.catalog
            engine_refuses = any(
                catalog.stream_at(target)
                or (catalog.views_on(target) and engine.capture.obstructs(body, write, target))
                for write, target in self._targets(body)
            )
            result = (
                self._present(Outcome(), call)
                if engine_refuses
                else (self._pass_on(statement, call), None)
            )
            prepared.remember(statement, body)
            return result
        elif (body := prepared.named_by(statement)) and self._classify(body.text) is not _PLAIN:
            text = with_arguments(body, statement).text
            return self.run(call.handle, call.method, text, call.parameters, call.caller)
        return self._pass_on(statement, call), None

    def _with_listing(self, statement: Statement) -> Statement:
        """A database without views stores no listing, so an empty one takes its place."""
        tokens = statement.tokens
        named = (
            t for before, t in pairwise(tokens) if before.key == "from" and t.folded == LISTING
        )
        token = next(named, None)
        if token is None or self.engine.locate([LISTING]):
            return statement
        empty, text = listing_query(self.engine, Catalog()), statement.text
        return Statement(f"{text[: token.start]}({empty}){text[token.end :]}", statement.dialect)


def _moves_databases(statement: Statement) -> bool:
    return statement.verb in _MOVES_DATABASES or statement.head[:3] == ("copy", "from", "database")


def _always_routed(statement: Statement) -> bool:
    return (
        statement.verb in _ALWAYS_ROUTED
        or statement.head[:2] == ("drop", "schema")
        or is_command(statement)
        or _moves_databases(statement)
    )


def _check_not_a_view(catalog: Catalog, target: Name, write: Write) -> None:
    for view in catalog.views:
        if target.same_as(view.name) or target.same_as(view.estimates):
            raise StatementError(
                f"{target.name} is kept from {view.source.name}, so {write.verb.upper()} does not "
                f"apply. Write to its source, or use DROP MATERIALIZED VIEW {view.name.name}."
            )


def _check_schema_unused(catalog: Catalog, statement: Statement) -> None:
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
