"""Handing each request to the one handler of its kind."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress

from .._engines.engine import Engine
from .._engines.interrupts import let_go
from .._engines.messages import recovered
from .._engines.model import Outcome
from .._engines.session import Call
from .._sql.commands import parse_command
from .._sql.lexer import word_for, words_in
from .._sql.parameters import Parameters
from .._sql.statements import DEFINITIONS, Statement, split_script
from .._tables.schedule import FoldSchedule
from .._views.blame import blame_triggers
from .._views.catalog import Catalog
from .._views.definition import View
from .._views.listing import LATER_COLUMNS, LISTING
from .._views.objects import widen_listings
from .._views.rollbacks import ShownReleases
from .._views.stand_ins import from_state, with_figures, with_listing
from ..errors import Error, StatementError
from .commands import advise, carry_out
from .prepared import Prepared, body_of, with_arguments
from .requests import ENDINGS, REMOVALS, SKETCHES, Kind, Request, read_request
from .watcher import Watcher
from .watchlist import Mentions, Watchlist
from .writes import engine_refuses, intercept

_MAX_REMEMBERED, _MAX_REMEMBERED_LENGTH = 1024, 4096
# The engine's result, and the row count if the result's own is not the statement's.
Result = tuple[object, int | None]


class Router:
    def __init__(self, engine: Engine, parent: Watcher | None = None) -> None:
        self.engine, self._session, self._transactions = engine, engine.session, engine.transactions
        self.watcher = Watcher(engine, parent)
        self.folds = FoldSchedule(engine, self.watcher.known_catalog)
        self._shown = ShownReleases(engine)
        self._prepared: dict[str, Prepared] = {}
        self._remembered: dict[str, Request] = {}
        self._remembered_for: Watchlist | None = None

    def run(self, call: Call) -> Result:
        try:
            return self._route(call)
        except KeyboardInterrupt as interrupt:
            let_go(interrupt)
            raise

    def _route(self, call: Call) -> Result:
        text = call.sql if type(call.sql) is str else getattr(call.sql, "query", call.sql)
        if not isinstance(text, str):
            return self._pass_on(call)
        self.watcher.refresh()
        request, transactions = self._read(text), self._transactions
        kind, views = request.kind, request.mentions.by_name
        if transactions.untouched and kind is not Kind.SCRIPT:
            if views and (transactions.began or self.engine.schema.is_shared):
                self.folds.before_read_outside(views)
            transactions.untouched = False
        if request.needs_catalog or (views and (transactions.began or self.watcher.is_provisional)):
            self.watcher.verify()
            if not transactions.began:  # one may have ended without a word to the wrapper
                self._shown.carry_over()
            request = self._read(text)
        # The parameter sets of an executemany can come from any code.
        if request.is_steady and call.method != "executemany":
            with self._session.steady():
                return self._handle(request, call)
        return self._handle(request, call)

    def _handle(self, request: Request, call: Call) -> Result:
        if (kind := request.kind) in _QUICK:
            return _HANDLERS[kind](self, request, call)
        try:
            with self._session.acting_for(call.caller):
                return _HANDLERS[kind](self, request, call)
        except Error:
            self._transactions.fail()
            raise

    def mentions(self, text: str) -> Mentions:
        return self.watcher.watchlist.mentions(words_in(text))

    def before_reading(self, text: str) -> None:
        """For a read that is no statement, and that leaves the session's pending result alone."""
        engine, mentions = self.engine, self.mentions(text)
        if self.watcher.is_stale and not mentions:
            with suppress(engine.session.Error):
                catalog = Catalog.read(engine.side())
                mentions = Watchlist(catalog, [], set()).mentions(words_in(text))
        if mentions.by_name and engine.transactions.began and not engine.transactions.untouched:
            self.watcher.verify()
            self.folds.before_read(self.mentions(text).by_name)
        elif mentions.by_name:
            self.folds.before_read_outside(mentions.by_name)
        if mentions.any_view:
            self._shown.note_read(lazily=True)

    def after_boundary(self, ended: bool, whole: bool = True) -> None:
        """After what began, or may have ended, a transaction or, unless `whole`, a savepoint."""
        self._transactions.note_boundary()
        self._transactions.began, self._transactions.untouched = not ended, whole
        if ended:
            self.watcher.after_ending()
            self._shown.carry_over(whole)
            self.folds.after_change()

    def before_close(self, is_last: bool) -> None:
        with suppress(Error, self._session.Error):  # already closed, or unreadable
            if self._transactions.is_open():
                self._session.raw.rollback()
            self.after_boundary(ended=True)
            self.folds.before_close(is_last)

    def _read(self, sql: str) -> Request:
        if self._remembered_for is self.watcher.watchlist and (known := self._remembered.get(sql)):
            return known
        watchlist = self.watcher.watchlist_for(sql)
        if self._remembered_for is not watchlist or len(self._remembered) >= _MAX_REMEMBERED:
            self._remembered, self._remembered_for = {}, watchlist
        request = read_request(self.engine, watchlist, sql)
        if len(sql) < _MAX_REMEMBERED_LENGTH:
            self._remembered[sql] = request
        return request

    def _pass_on(self, call: Call) -> Result:
        return self._session.run(call), None

    def _present(self, outcome: Outcome, call: Call) -> Result:
        return self._session.present(call, outcome), outcome.rowcount

    def _run_plain(self, request: Request, call: Call) -> Result:
        if not self.engine.schema.is_shared:
            return self._pass_on(call)
        if call.method == "executemany" and isinstance(call.parameters, Iterator):
            call = call._replace(parameters=_Resumable(call.parameters))
        try:
            return self._session.run(call), None
        except self._session.Error as error:
            # It may have failed on a stream that another process has just created.
            if not isinstance(recovered(str(error)), StatementError):
                raise
            self.watcher.reload()
            if self._read(request.statement.text).kind is not Kind.CHANGE:
                raise
        return self.run(call)

    def _run_append(self, request: Request, call: Call) -> Result:
        try:
            result = self._run_plain(request, call)
        except self._session.Error as error:
            blame_triggers(error, request.mentions.by_source)
            raise
        rows = call.handle.rowcount if call.method != "sql" else -1
        self.folds.after_append(request.mentions.by_source, rows)
        return result

    def _run_script(self, request: Request, call: Call) -> Result:
        """Parameters belong to the last statement, whose result is the script's."""
        parts = split_script(request.statement.text, self.engine.sql.name)
        *earlier, last = [part.text for part in parts] or [""]
        for text in earlier:
            self.run(call._replace(method="execute", sql=text, parameters=None))
            call.handle.fetchall()
        return self.run(call._replace(sql=last))

    def _before_running(self, request: Request, call: Call) -> tuple[Statement, list[View]]:
        """Check the statement and fold what it reads. Gives it as it must run, and the views that
        were found current."""
        self.watcher.watchlist.refuse_miscounts(request.words)
        current = self.folds.before_read(request.mentions.by_name)
        if request.mentions.any_view:
            self._shown.note_read(lazily=call.method == "sql")
        if LISTING in request.words and request.words & LATER_COLUMNS:
            widen_listings(self.engine, self.watcher.watchlist.catalog)
        statement = with_listing(self.engine, request.statement, request.words)
        if request.words & SKETCHES and call.method != "executemany":
            is_run_now = call.method != "sql"
            statement = self.engine.with_aggregates(statement, call.parameters, is_run_now)
        return statement, current

    def _run_query(self, request: Request, call: Call) -> Result:
        (statement, current), mentions = self._before_running(request, call), request.mentions
        views = [v for v in mentions.by_name if self._transactions.began and v not in current]
        named = (view for view in views if word_for(view.estimates.name) in request.words)
        for view in self.folds.behind(named):
            statement = with_figures(self.engine, statement, view)
        is_alone = call.method == "execute" and not (self._transactions.began or mentions.indirect)
        if is_alone and (quick := from_state(self.engine, statement, current)):
            try:
                return self._pass_on(call._replace(sql=quick.text))
            except self._session.Error:
                # The error should quote the query as typed, unless the transaction is lost.
                if self._transactions.is_open():
                    raise
        return self._pass_on(call._replace(sql=statement.text))

    def _run_change(self, request: Request, call: Call) -> Result:
        (statement, _), mentions = self._before_running(request, call), request.mentions
        defines = statement.verb in DEFINITIONS
        written = mentions.by_source if defines or statement.writes else ()
        sets: Iterable[Parameters] = [call.parameters]
        if call.method == "executemany":
            sets = () if call.parameters is None else call.parameters
        try:
            if done := intercept(self.engine, self.watcher.watchlist, statement, sets):
                result, rowcount = self._present(done, call)
            else:
                result, rowcount = self._pass_on(call._replace(sql=statement.text))
        except Exception as error:
            blame_triggers(error, () if defines else written)
            # Its earlier rows, or its earlier parameter sets, may have been committed.
            self.folds.after_change(written)
            raise
        finally:
            if defines and mentions:
                self.engine.schema.note_change()
        if written:
            result = self._session.finished(result)
            may_remove = mentions.indirect or request.words & (REMOVALS | DEFINITIONS)
            (self.folds.after_change if may_remove else self.folds.after_append)(written)
        return result, rowcount

    def _run_command(self, request: Request, call: Call) -> Result:
        command, began = parse_command(request.statement, call.parameters), self._transactions.began
        try:
            created = self._transactions.run(lambda: carry_out(self.engine, command))
        finally:
            self.engine.schema.note_change()
        # Outside a transaction the command has committed, and the next statement can reload.
        with suppress(*[] if began else [self._session.Error]):
            self.watcher.reload()
            self.folds.after_change(self.watcher.watchlist.mentions(request.words).by_name)
            if created:
                advise(self.engine, self.watcher.watchlist.catalog, created, call.caller)
        return self._present(Outcome(), call)

    def _run_boundary(self, request: Request, call: Call) -> Result:
        verb = request.statement.verb
        try:
            result = self._pass_on(call)
        except self._session.Error:
            if verb in ENDINGS:  # a failed COMMIT rolls back
                with suppress(self._session.Error):
                    self.after_boundary(ended=not self._transactions.is_open(), whole=False)
            raise
        whole = verb not in ("savepoint", "release") and "to" not in request.statement.head
        self.after_boundary(ended=verb in ENDINGS, whole=whole)
        return result

    def _run_session(self, request: Request, call: Call) -> Result:
        is_own = request.statement.verb in ("set", "reset", "use")
        try:
            return self._pass_on(call)
        finally:
            (self.watcher.forget if is_own else self.engine.schema.note_change)()

    def _run_prepared(self, request: Request, call: Call) -> Result:
        """What a prepared statement does to views is decided each time that it runs."""
        engine, statement = self.engine, request.statement
        name = statement.lexemes[: 3 if statement.verb == "deallocate" else 2][-1]
        if statement.verb == "deallocate":
            self._prepared.pop(name.folded, None)
        elif statement.verb == "prepare" and (body := body_of(statement)):
            refused = engine_refuses(engine, self.watcher.watchlist, body)
            result = self._present(Outcome(), call) if refused else self._pass_on(call)
            self._prepared[name.folded] = Prepared(body, in_engine=not refused)
            return result
        elif statement.verb == "execute" and (prepared := self._prepared.get(name.folded)):
            inner = self._read(prepared.body.text)
            if prepared.in_engine and inner.kind in _QUICK:
                return _HANDLERS[inner.kind](self, inner, call)
            return self.run(call._replace(sql=with_arguments(engine, prepared.body, statement)))
        return self._pass_on(call)


# These send no query of ours before the user's own, which runs as typed.
_QUICK = (Kind.PLAIN, Kind.APPEND)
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
