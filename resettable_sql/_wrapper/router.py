"""Handing each request to the one handler of its kind."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from types import FrameType
from typing import Any, NamedTuple

from .._engines.base import Engine
from .._engines.messages import recovered
from .._engines.model import Outcome
from .._sql.commands import parse_command
from .._sql.lexer import words_in
from .._sql.parameters import Parameters
from .._sql.statements import DEFINITIONS, Statement, split_script
from .._views.blame import blame_triggers
from .._views.lifecycle import carry_out
from .._views.stand_ins import with_figures, with_listing
from ..errors import Error, StatementError
from .keeper import LOG_BOUND, Keeper
from .prepared import Prepared, body_of, with_arguments
from .requests import ENDINGS, REMOVALS, SKETCHES, Kind, Request, read_request
from .writes import engine_refuses, intercept

_MAX_REMEMBERED, _MAX_REMEMBERED_LENGTH = 1024, 4096


class Call(NamedTuple):
    """How the user asked for some SQL to run."""

    handle: Any
    method: str  # execute, executemany or sql
    sql: Any
    parameters: Any
    caller: FrameType


# The engine's result, and the row count if the result's own is not the statement's.
Result = tuple[Any, int | None]


class Router:
    def __init__(self, engine: Engine, parent: Keeper | None = None) -> None:
        self.engine = engine
        self.keeper = Keeper(engine, parent)
        self._prepared: dict[str, Prepared] = {}
        self._remembered: dict[str, Request] = {}
        self._remembered_for: object = None

    def run(self, handle: Any, method: str, sql: Any, parameters: Any, caller: FrameType) -> Result:
        keeper, text = self.keeper, sql if type(sql) is str else getattr(sql, "query", sql)
        call = Call(handle, method, sql, parameters, caller)
        if not isinstance(text, str):
            return self._pass_on(call)
        keeper.refresh()
        request = self._read(text)
        if keeper.untouched and request.kind is not Kind.SCRIPT:
            keeper.before_first(request.mentions.reads)
        if request.needs_catalog or (request.mentions.reads and keeper.needs_verifying):
            keeper.verify(self.engine.in_transaction())
            request = self._read(text)
        if request.kind is Kind.PLAIN or request.kind is Kind.APPEND:
            return _HANDLERS[request.kind](self, request, call)
        try:
            with self.engine.acting_for(caller):
                return _HANDLERS[request.kind](self, request, call)
        except Error:
            self.engine.fail_transaction()
            raise

    def before_reading(self, text: str) -> None:
        """Fold the views that the text names, for a read that is no statement."""
        self.keeper.before_lazy_read(words_in(text))

    def _read(self, sql: str) -> Request:
        if self._remembered_for is self.keeper.watchlist and (known := self._remembered.get(sql)):
            return known
        watchlist = self.keeper.watchlist_for(sql)
        if self._remembered_for is not watchlist or len(self._remembered) >= _MAX_REMEMBERED:
            self._remembered, self._remembered_for = {}, watchlist
        request = read_request(self.engine, watchlist, sql)
        if len(sql) < _MAX_REMEMBERED_LENGTH:
            self._remembered[sql] = request
        return request

    def _pass_on(self, call: Call) -> Result:
        return self.engine.run(*call), None

    def _present(self, outcome: Outcome, call: Call) -> Result:
        return self.engine.present(call.handle, call.method, outcome), outcome.rowcount

    def _run_plain(self, request: Request, call: Call) -> Result:
        engine = self.engine
        if not engine.shared_between_processes:
            return engine.run(*call), None
        if call.method == "executemany" and isinstance(call.parameters, Iterator):
            call = call._replace(parameters=_Resumable(call.parameters))
        try:
            return engine.run(*call), None
        except engine.Error as error:
            # It may have failed on a stream that another process has just created.
            if not isinstance(recovered(str(error)), StatementError):
                raise
            self.keeper.reload()
            if self._read(request.statement.text).kind is not Kind.CHANGE:
                raise
        return self.run(*call)

    def _run_append(self, request: Request, call: Call) -> Result:
        try:
            result = self._run_plain(request, call)
        except self.engine.Error as error:
            blame_triggers(error, request.mentions.feeds)
            raise
        rows = call.handle.rowcount if call.method != "sql" else -1
        self.keeper.after_append(request.mentions.feeds, rows if rows >= 0 else LOG_BOUND // 100)
        return result

    def _run_script(self, request: Request, call: Call) -> Result:
        """Parameters belong to the last statement, whose result is the script's."""
        engine = self.engine
        parts = split_script(request.statement.text, engine.dialect, engine.is_complete)
        *earlier, last = [part.text for part in parts] or [""]
        for text in earlier:
            self.run(call.handle, "execute", text, None, call.caller)
            call.handle.fetchall()
        return self.run(*call._replace(sql=last))

    def _before_running(self, request: Request, call: Call) -> Statement:
        """Check the statement, fold what it reads, and give it as it must run."""
        statement = request.statement
        if request.words & SKETCHES and call.method != "executemany":
            self.engine.inspector.check_aggregates(statement, call.parameters)
        self.keeper.before_read(request.mentions, lazily=call.method == "sql")
        return with_listing(self.engine, statement, request.words)

    def _run_query(self, request: Request, call: Call) -> Result:
        statement = self._before_running(request, call)
        for view in self.keeper.without_figures(request.mentions.reads, request.words):
            statement = with_figures(self.engine, statement, view)
        return self._pass_on(call._replace(sql=statement.text))

    def _run_change(self, request: Request, call: Call) -> Result:
        engine, keeper, mentions = self.engine, self.keeper, request.mentions
        in_transaction, statement = keeper.began, self._before_running(request, call)
        defines = statement.verb in DEFINITIONS
        sets: Iterable[Parameters] = [call.parameters]
        if call.method == "executemany":
            sets = () if call.parameters is None else call.parameters
        try:
            if done := intercept(engine, keeper.watchlist, statement, sets):
                result, rowcount = self._present(done, call)
            else:
                result, rowcount = self._pass_on(call._replace(sql=statement.text))
        except Exception as error:
            blame_triggers(error, mentions.feeds if statement.writes and not defines else ())
            # Its earlier rows, or its earlier parameter sets, may have been committed.
            keeper.after_change(mentions.feeds, in_transaction)
            raise
        finally:
            if defines and mentions:
                keeper.schema_changed()
        if mentions.feeds and (defines or statement.writes):
            result = engine.finished(result)
            if mentions.indirect or request.words & (REMOVALS | DEFINITIONS):
                keeper.after_change(mentions.feeds, in_transaction)
            else:
                keeper.after_append(mentions.feeds, LOG_BOUND)
        return result, rowcount

    def _run_command(self, request: Request, call: Call) -> Result:
        engine, keeper, command = self.engine, self.keeper, parse_command(request.statement)
        in_transaction = keeper.began
        try:
            engine.transact(lambda: carry_out(engine, command, in_transaction))
        finally:
            keeper.schema_changed()
        keeper.after_command(request.words, in_transaction)
        return self._present(Outcome(), call)

    def _run_boundary(self, request: Request, call: Call) -> Result:
        verb = request.statement.verb
        try:
            result = self._pass_on(call)
        except self.engine.Error:
            if verb in ENDINGS:  # a failed COMMIT rolls back
                with suppress(self.engine.Error):
                    self.keeper.after_boundary(ended=not self.engine.in_transaction(), whole=False)
            raise
        whole = verb not in ("savepoint", "release") and "to" not in request.statement.head
        self.keeper.after_boundary(ended=verb in ENDINGS, whole=whole)
        return result

    def _run_session(self, request: Request, call: Call) -> Result:
        try:
            return self._pass_on(call)
        finally:
            self.keeper.schema_changed(shared=request.statement.verb not in ("set", "reset", "use"))

    def _run_prepared(self, request: Request, call: Call) -> Result:
        """What a prepared statement does to views is decided each time that it runs."""
        engine, statement = self.engine, request.statement
        name = statement.tokens[-1 if statement.verb == "deallocate" else 1 % len(statement.tokens)]
        if statement.verb == "deallocate":
            self._prepared.pop(name.folded, None)
        elif statement.verb == "prepare" and (body := body_of(statement)):
            refused = engine_refuses(engine, self.keeper.watchlist, body)
            result = self._present(Outcome(), call) if refused else self._pass_on(call)
            self._prepared[name.folded] = Prepared(body, in_engine=not refused)
            return result
        elif statement.verb == "execute" and (prepared := self._prepared.get(name.folded)):
            inner = self._read(prepared.body.text)
            if prepared.in_engine and inner.kind in (Kind.PLAIN, Kind.APPEND):
                return _HANDLERS[inner.kind](self, inner, call)
            return self.run(*call._replace(sql=with_arguments(engine, prepared.body, statement)))
        return self._pass_on(call)


_HANDLERS: dict[Kind, Callable[[Router, Request, Call], Result]] = {
    Kind.PLAIN: Router._run_plain,
    Kind.SCRIPT: Router._run_script,
    Kind.QUERY: Router._run_query,
    Kind.APPEND: Router._run_append,
    Kind.CHANGE: Router._run_change,
    Kind.COMMAND: Router._run_command,
    Kind.BOUNDARY: Router._run_boundary,
    Kind.SESSION: Router._run_session,
    Kind.PREPARED: Router._run_prepared,
}


class _Resumable(Iterable[Parameters]):
    """An iterator of parameter sets that, read again, starts with the one that failed."""

    def __init__(self, sets: Iterator[Parameters]) -> None:
        self._sets = sets
        self._last: Sequence[Parameters] = ()

    def __iter__(self) -> Iterator[Parameters]:
        yield from self._last
        for parameters in self._sets:
            self._last = (parameters,)
            yield parameters
