"""Running each statement, with the folds that it needs before and after."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise
from types import FrameType
from typing import Any

from .._engines.base import Engine
from .._engines.messages import recovered
from .._engines.model import Outcome
from .._sql.commands import parse_command
from .._sql.lexer import words_in
from .._sql.statements import Statement, split_script
from .._views.catalog import Catalog
from .._views.lifecycle import carry_out
from .._views.stored_sql import LISTING, listing_query
from ..errors import Error, StatementError
from .keeper import LOG_BOUND, Keeper
from .prepared import PreparedStatements, with_arguments
from .triage import (
    BEGINNINGS,
    DEFINITIONS,
    ENDINGS,
    PLAIN,
    REMOVALS,
    SKETCHES,
    Direct,
    classify,
    moves_databases,
)
from .writes import check_schema_unused, engine_refuses, intercept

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
        direct = self._direct(text) if isinstance(text, str) else PLAIN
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
        return isinstance(text, str) and classify(self.engine, self.keeper, text) is None

    def _direct(self, sql: str) -> Direct | None:
        direct = self._remembered.get(sql)
        if (
            direct is None
            and (direct := classify(self.engine, self.keeper, sql))
            and len(sql) < _MAX_REMEMBERED_LENGTH
        ):
            if len(self._remembered) >= _MAX_REMEMBERED:
                self._remembered.clear()
            self._remembered[sql] = direct
        return direct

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
        if verb in BEGINNINGS or verb in ENDINGS:
            result = self._pass_on(statement, call)
            keeper.after_boundary(ended=verb in ENDINGS)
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
        concern = keeper.watchlist_for(statement.text).concern(words)
        if not words.isdisjoint(SKETCHES) and call.method != "executemany":
            engine.inspector.check_aggregates(statement, call.parameters)
        if LISTING in words and verb not in DEFINITIONS:
            statement = self._with_listing(statement)
        if statement.head[:2] == ("drop", "schema"):
            check_schema_unused(keeper.watchlist.catalog, statement)
        keeper.before_read(concern.reads)
        try:
            sets = call.parameter_sets
            if concern and (done := intercept(engine, keeper.watchlist, statement, sets)):
                result, rowcount = self._present(done, call)
            else:
                result, rowcount = self._pass_on(statement, call), None
        finally:
            if (verb in DEFINITIONS and concern) or moves_databases(statement):
                keeper.schema_changed()
        if concern.feeds and (verb in DEFINITIONS or statement.writes):
            result = engine.finished(result)
            if concern.indirect or not words.isdisjoint(REMOVALS | DEFINITIONS):
                keeper.after_change(concern.feeds, in_transaction)
            else:
                keeper.after_append(concern.feeds, LOG_BOUND)
        return result, rowcount

    def _run_prepared(self, statement: Statement, call: Call) -> Result:
        engine, prepared = self.engine, self._prepared
        if statement.verb == "deallocate":
            prepared.forget(statement)
        elif statement.verb == "prepare" and (body := prepared.body_of(statement)):
            result = (
                self._present(Outcome(), call)
                if engine_refuses(engine, self.keeper.watchlist, body)
                else (self._pass_on(statement, call), None)
            )
            prepared.remember(statement, body)
            return result
        elif (body := prepared.named_by(statement)) and classify(
            self.engine, self.keeper, body.text
        ) is not PLAIN:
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
