"""`connect`, `register`, and the wrappers that feel like the connection inside them."""

import os
import sys
from collections.abc import Callable, Iterator
from types import FrameType, TracebackType
from typing import Any, NoReturn, Self

from .._engines.opening import open_engine, register_functions
from .router import Router

_METHOD_TYPES = ("method", "builtin_function_or_method", "nb_bound_method")
# These must not wait for the running statement.
_FOR_OTHER_THREADS = ("interrupt", "query_progress")


class Cursor:
    """Runs statements and gives their rows. Other attributes are those of the engine's cursor."""

    def __init__(self, router: Router, handle: Any) -> None:
        self.__dict__.update(_router=router, _handle=handle, _result=handle, _rowcount=None)

    _is_connection = False
    _router: Router
    _handle: Any
    _result: Any
    _rowcount: int | None

    def execute(self, query: Any, parameters: Any = None) -> Any:
        return self._run("execute", query, parameters, sys._getframe(1))

    def executemany(self, query: Any, parameters: Any = None) -> Any:
        return self._run("executemany", query, parameters, sys._getframe(1))

    def executescript(self, script: str) -> Any:
        engine = self._router.engine
        with engine.mutex, engine.scripting():
            self._router.keeper.after_boundary(ended=False)
            return self._run("execute", script, None, sys._getframe(1))

    def _run(self, method: str, query: Any, parameters: Any, caller: FrameType) -> Any:
        # Every statement passes here, so `_guarded` is written out.
        state, router, engine = self.__dict__, self._router, self._router.engine
        if self._is_connection and not engine.cursors_are_sessions:
            return Cursor(router, self._handle.cursor())._run(method, query, parameters, caller)
        try:
            with engine.mutex:
                result, state["_rowcount"] = router.run(
                    self._handle, method, query, parameters, caller
                )
        except engine.Error as error:
            self._raise_translated(error)
        if method == "sql":
            return result
        state["_result"] = self._handle if result is None else result
        return self

    def _guarded(self, call: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
        engine = self._router.engine
        try:
            with engine.mutex:
                return call(*arguments, **options)
        except engine.Error as error:
            self._raise_translated(error)

    def _raise_translated(self, error: Exception) -> NoReturn:
        if (ours := self._router.engine.translated(error)) is error:
            raise error
        raise ours from None

    def fetchone(self) -> Any:
        return self._guarded(self._result.fetchone)

    def fetchall(self) -> Any:
        return self._guarded(self._result.fetchall)

    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        if (row := self.fetchone()) is None:
            raise StopIteration
        return row

    @property
    def rowcount(self) -> int:
        return int(self._result.rowcount if self._rowcount is None else self._rowcount)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._result, name)
        if type(found).__name__ not in _METHOD_TYPES or name in _FOR_OTHER_THREADS:
            return found

        def method(*arguments: Any, **options: Any) -> Any:
            if name in ("table", "view"):
                self._guarded(self._router.before_reading, repr((arguments, options)))
            value = self._guarded(found, *arguments, **options)
            return self if value is self._handle else value

        return method

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self._handle, name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self._handle)})


class Connection(Cursor):
    """A DuckDB or SQLite connection that also understands materialized views and streams."""

    _is_connection = True
    _is_cursor: bool

    def __init__(self, router: Router, is_cursor: bool = False) -> None:
        super().__init__(router, router.engine.raw)
        vars(self)["_is_cursor"] = is_cursor

    @property
    def raw(self) -> Any:
        """The engine's own connection."""
        return self._handle

    def sql(self, query: Any, *, params: Any = None, alias: str = "") -> Any:
        """A relation on DuckDB, and a cursor on SQLite."""
        method = "sql" if self._router.engine.cursors_are_sessions else "execute"
        result = self._run(method, query, params, sys._getframe(1))
        return result.set_alias(alias) if alias else result

    query = sql

    def append(self, table_name: str, df: Any, *, by_name: bool = False) -> Self:
        """DuckDB's `append`, which here also feeds a stream."""
        append, engine = self._handle.append, self._router.engine
        located = self._guarded(engine.locate, [table_name])
        if located and located.kind == "view":
            order = "BY NAME" if by_name else ""
            _rs_frame = df  # found by its name, which no table of the user's hides
            self.execute(f"INSERT INTO {engine.qualified(located.name)} {order} FROM _rs_frame")
        else:
            self._guarded(append, table_name, df, by_name=by_name)
        return self

    def cursor(self, *arguments: Any) -> Any:
        router = self._router
        session, handle = router.engine.cursor(*arguments)
        if session is router.engine:
            return Cursor(router, handle)
        return Connection(Router(session, router.keeper), is_cursor=True)

    duplicate = cursor

    def sync(self) -> None:
        """Bring every view's stored sketches up to date now, and repair lost triggers."""
        self._guarded(self._router.keeper.sync)

    def begin(self) -> Self:
        self.execute("BEGIN")
        return self

    def commit(self) -> Self:
        return self._end_transaction(self._handle.commit)

    def rollback(self) -> Self:
        return self._end_transaction(self._handle.rollback)

    def _end_transaction(self, end: Callable[..., Any], *arguments: Any) -> Self:
        self._guarded(end, *arguments)
        self._guarded(self._router.keeper.after_boundary, ended=True)
        return self

    def close(self) -> None:
        """Roll back an open transaction, fold what is pending, and close the connection."""
        router = self._router
        try:
            self._guarded(router.keeper.before_close, every_view=not self._is_cursor)
        finally:
            router.engine.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        """As the engine does: DuckDB closes, and SQLite commits or rolls back."""
        if self._router.engine.cursors_are_sessions:
            self.close()
        else:
            self._end_transaction(self._handle.__exit__, kind, error, traceback)

    def __repr__(self) -> str:
        return f"<resettable_sql.Connection on {self._router.engine.dialect}>"


def connect(
    database: str | os.PathLike[str] | Any = ":memory:",
    *,
    engine: str | None = None,
    read_only: bool = False,
) -> Connection:
    """Open a database, or wrap an open duckdb or sqlite3 connection.

    `engine` is "duckdb" or "sqlite". By default it is SQLite for a SQLite file, and else DuckDB.
    """
    if isinstance(database, Connection):
        return database
    return Connection(Router(open_engine(database, engine, read_only)))


def register(raw: Any) -> None:
    """Add the SQL functions, and nothing else, to an open duckdb or sqlite3 connection."""
    register_functions(raw.raw if isinstance(raw, Connection) else raw)
