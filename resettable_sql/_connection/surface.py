"""What the wrapper of a connection does alike on both engines."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from types import FrameType
from typing import TYPE_CHECKING, Any, NoReturn, ParamSpec, Self, TypeVar

from .._engines.engine import Engine
from .._engines.interrupts import let_go
from .._engines.session import ParameterSets, Query
from .._sql.parameters import Parameters
from .router import Router

P = ParamSpec("P")
T = TypeVar("T")
# A tuple, or whatever the user's row factory makes.
Row = Any

# These must not wait for the running statement.
_FOR_OTHER_THREADS = ("interrupt", "query_progress")


class Cursor:
    """Runs statements and gives their rows. Other attributes are those of the engine's cursor."""

    __slots__ = ()

    if TYPE_CHECKING:

        def execute(self, query: str, parameters: Parameters = None) -> "Cursor": ...
        def executemany(self, query: str, parameters: ParameterSets = None) -> "Cursor": ...
        def fetchone(self) -> Row: ...
        def fetchall(self) -> list[Row]: ...
        def __iter__(self) -> Iterator[Row]: ...
        def __next__(self) -> Row: ...
        def __getattr__(self, name: str) -> Any: ...


def raise_translated(engine: Engine, error: Exception) -> NoReturn:
    if (ours := engine.session.translated(error)) is error:
        raise error
    raise ours from None


class Surface:
    """A member that is not defined here, or in a subclass, is the raw connection's."""

    _router: Router
    _is_cursor: bool

    def __init__(self, router: Router, is_cursor: bool = False) -> None:
        vars(self).update(_router=router, _raw=router.engine.session.raw, _is_cursor=is_cursor)

    @property
    def raw(self) -> Any:
        """The engine's own connection."""
        return self._router.engine.session.raw

    def execute(self, query: Query, parameters: Parameters = None) -> Cursor:
        return self._run("execute", query, parameters, sys._getframe(1))

    def executemany(self, query: Query, parameters: ParameterSets = None) -> Cursor:
        return self._run("executemany", query, parameters, sys._getframe(1))

    def executescript(self, script: str) -> Cursor:
        return self._run("executescript", script, None, sys._getframe(1))

    def sql(self, query: Query, *, params: Parameters = None, alias: str = "") -> Any:
        """A relation on DuckDB, and a cursor on SQLite."""
        return self._run("execute", query, params, sys._getframe(1))

    query = sql

    def cursor(self, *arguments: Any, **options: Any) -> Cursor:
        raise NotImplementedError

    def duplicate(self, *arguments: object) -> Cursor:
        return self.cursor(*arguments)

    def sync(self) -> None:
        """Bring every view's stored sketches up to date now, and repair lost triggers."""
        self._guarded(self._router.folds.sync)

    def begin(self) -> Self:
        self.execute("BEGIN")
        return self

    def commit(self) -> Self:
        with self._at_boundary():
            self._guarded(self.raw.commit)
        return self

    def rollback(self) -> Self:
        with self._at_boundary():
            self._guarded(self.raw.rollback)
        return self

    def close(self) -> None:
        """Roll back an open transaction, fold what is pending, and close the connection."""
        router = self._router
        try:
            self._guarded(router.before_close, is_last=not self._is_cursor)
        finally:
            self.raw.close()

    def __enter__(self) -> Self:
        self._guarded(self.raw.__enter__)
        return self

    def __exit__(self, *failure: Any) -> None:
        """As the engine does: DuckDB closes, and SQLite commits or rolls back."""
        self.close()

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self.raw, name)
        # Asking the class tells a method from a callable that is stored, such as a row factory.
        if name in _FOR_OTHER_THREADS or not callable(getattr(type(self.raw), name, None)):
            return found

        def method(*arguments: object, **options: object) -> object:
            value = self._call(name, arguments, options, sys._getframe(1))
            return self if value is self.raw else value

        method.__name__, method.__doc__ = name, found.__doc__
        return method

    def __setattr__(self, name: str, value: object) -> None:
        setattr(self.raw, name, value)

    def __dir__(self) -> list[str]:
        return sorted({*super().__dir__(), *dir(self.raw)})

    def __repr__(self) -> str:
        return f"<resettable_sql.Connection on {self._router.engine.sql.name}>"

    def _run(self, method: str, query: Query, parameters: object, caller: FrameType) -> Cursor:
        raise NotImplementedError

    def _call(
        self, name: str, arguments: Sequence[object], options: dict[str, object], caller: FrameType
    ) -> object:
        """Call a method of the raw connection."""
        return self._guarded(getattr(self.raw, name), *arguments, **options)

    def _guarded(self, call: Callable[P, T], /, *arguments: P.args, **options: P.kwargs) -> T:
        engine = self._router.engine
        try:
            with engine.session.mutex:
                return call(*arguments, **options)
        except engine.session.Error as error:
            raise_translated(engine, error)
        except KeyboardInterrupt as interrupt:
            let_go(interrupt)
            raise

    @contextmanager
    def _at_boundary(self, may_stay_open: bool = False) -> Iterator[None]:
        """Around a call that may begin or end a transaction, even by failing."""
        engine = self._router.engine

        def report() -> None:
            self._router.after_boundary(ended=not (may_stay_open and engine.transactions.is_open()))

        with engine.session.mutex:
            try:
                yield
            except BaseException:
                with suppress(engine.session.Error):  # the first error is the one to report
                    report()
                raise
            self._guarded(report)
