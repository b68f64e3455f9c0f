"""SQLite's cursors: a subclass of the engine's, which can also be mixed with the user's own."""

import sqlite3
import sys
import weakref
from functools import lru_cache
from types import FrameType, FunctionType
from typing import Any, Self, cast

from .._engines.lite.results import FinishedCursor
from .._engines.lite.transactions import LiteTransactions
from .._engines.session import Call, ParameterSets, Query
from .._sql.parameters import Parameters
from .surface import Cursor, Row, Surface, raise_translated


class _Unrouted:
    """The cursor as the router must see it, without the methods that lead back to the router."""

    __slots__ = ("_cursor",)

    def __init__(self, cursor: "LiteCursor") -> None:
        # A cycle would keep a forgotten connection, and its locks, until the next collection.
        self._cursor = weakref.ref(cursor)

    def execute(self, *arguments: object) -> Self:
        self.__getattr__("execute")(*arguments)
        return self

    def executemany(self, *arguments: object) -> Self:
        self.__getattr__("executemany")(*arguments)
        return self

    def __getattr__(self, name: str) -> Any:
        return getattr(super(LiteCursor, self._cursor()), name)


class LiteCursor(sqlite3.Cursor, Cursor):
    # The prefix keeps these apart from the attributes of a user's subclass.
    _rs_connection: Surface
    # The last statement's rows and row count, where the engine's cursor does not have them.
    _rs_result: FinishedCursor | None = None
    _rs_rowcount: int | None = None

    def execute(self, query: str, parameters: Parameters = None) -> Self:  # type: ignore[override]
        return self._rs_run("execute", query, parameters, sys._getframe(1))

    def executemany(self, query: str, parameters: ParameterSets = None) -> Self:  # type: ignore[override]
        return self._rs_run("executemany", query, parameters, sys._getframe(1))

    def executescript(self, script: str) -> Self:
        if not isinstance(script, str):
            super().executescript(script)  # for the engine's own refusal
        connection = self._rs_connection
        connection._guarded(self._rs_run_script, script, sys._getframe(1))
        return self

    def _rs_run_script(self, script: str, caller: FrameType) -> None:
        router = self._rs_connection._router
        with cast(LiteTransactions, router.engine.transactions).scripting():
            router.after_boundary(ended=not router.engine.transactions.is_open())
            self._rs_run("execute", script, None, caller)
            if self._rs_result is None:
                self._rs_result = FinishedCursor(cast(sqlite3.Cursor, _Unrouted(self)))

    def _rs_run(self, method: str, query: Query, parameters: object, caller: FrameType) -> Self:
        # Every statement passes here, so `_guarded` is written out.
        router, handle = self._rs_connection._router, _Unrouted(self)
        engine, call = router.engine, Call(handle, method, query, parameters, caller)
        try:
            with engine.session.mutex:
                self._rs_result = self._rs_rowcount = None
                result, self._rs_rowcount = router.run(call)
        except engine.session.Error as error:
            raise_translated(engine, error)
        if result is not handle:
            self._rs_result = cast(FinishedCursor, result)
        return self

    def _rs_fetch(self, method: str, *arguments: int) -> Any:
        engine = self._rs_connection._router.engine
        try:
            with engine.session.mutex:
                return getattr(self._rs_result or super(), method)(*arguments)
        except engine.session.Error as error:
            raise_translated(engine, error)

    def __next__(self) -> Row:
        return self._rs_fetch("__next__")

    def fetchone(self) -> Row:
        return self._rs_fetch("fetchone")

    def fetchmany(self, size: int | None = None) -> list[Row]:
        return list(self._rs_fetch("fetchmany", self.arraysize if size is None else size))

    def fetchall(self) -> list[Row]:
        return list(self._rs_fetch("fetchall"))

    def close(self) -> None:
        self._rs_connection._guarded(super().close)

    @property
    def connection(self) -> Surface:  # type: ignore[override]
        return self._rs_connection

    @property
    def rowcount(self) -> int:
        return super().rowcount if self._rs_rowcount is None else self._rs_rowcount


def routed(cursor: sqlite3.Cursor, connection: Surface) -> LiteCursor:
    """The cursor that the engine made, or one like it, with its statements sent to the router."""
    kind = _mixed(type(cursor))
    if hasattr(cursor, "__dict__"):
        cursor.__class__ = kind
    else:  # such an object cannot change its class
        made, cursor = cursor, kind(cursor.connection)
        cursor.row_factory, cursor.arraysize = made.row_factory, made.arraysize
    assert isinstance(cursor, LiteCursor)
    cursor._rs_connection = connection
    return cursor


@lru_cache(maxsize=64)
def _mixed(kind: type[sqlite3.Cursor]) -> type[LiteCursor]:
    """The user's methods come first, unless one would reach the engine without `super()`."""
    if kind is sqlite3.Cursor:
        return LiteCursor
    overrides = (getattr(kind, name) for name in ("execute", "executemany", "executescript"))
    cooperates = all("super" in f.__code__.co_names for f in overrides if type(f) is FunctionType)
    return type(kind.__name__, (kind, LiteCursor) if cooperates else (LiteCursor, kind), {})
