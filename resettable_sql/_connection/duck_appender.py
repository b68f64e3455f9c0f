"""DuckDB's appenders. Their writes run inside the engine, where a table's triggers see them."""

import re
import sys
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from types import FrameType
from typing import NoReturn, Self, TypeVar

import duckdb

from .._engines.duck.frames import call_from
from ..errors import StatementError
from .surface import Surface, raise_translated

T = TypeVar("T")


class Appender:
    def __init__(
        self,
        connection: Surface,
        make: "Callable[[], duckdb.Appender]",
        target: str,
        removes: bool,
        caller: FrameType,
    ) -> None:
        """`target` is the table's name or the statement. `removes` is whether keys can leave."""
        self._connection, self._target, self._removes = connection, target, removes
        connection._guarded(connection._router.before_reading, target)
        self._plain = self._call(make, caller)

    def append_row(self, *values: object) -> None:
        try:
            self._plain.append_row(*values)
        except duckdb.Error as error:
            self._refuse(error)

    def append_rows(self, rows: Iterable[Sequence[object]]) -> None:
        self._call(partial(self._plain.append_rows, rows), sys._getframe(1))

    def clear(self) -> None:
        self._plain.clear()

    def flush(self) -> None:
        self._apply(self._plain.flush, sys._getframe(1))

    def __enter__(self) -> Self:
        self._plain.__enter__()
        return self

    def __exit__(self, kind: object, error: object, traceback: object) -> None:
        leave = partial(self._plain.__exit__, kind, error, traceback)
        if kind is None:
            self._apply(leave, sys._getframe(1))
        else:
            self._call(leave, sys._getframe(1))

    def _apply(self, flush: Callable[[], None], caller: FrameType) -> None:
        connection, router = self._connection, self._connection._router
        with router.engine.session.mutex:
            mentions = connection._router.mentions(self._target)
            if mentions.by_name:
                connection._guarded(router.before_reading, self._target)
            self._call(flush, caller)
            # New rows can wait for a read, unless they set off a trigger of the user's.
            if mentions.by_source and (self._removes or mentions.indirect):
                router.engine.transactions.began = router.engine.transactions.is_open()
                router.folds.after_change(mentions.by_source)

    def _call(self, call: Callable[[], T], caller: FrameType) -> T:
        try:
            with self._connection._router.engine.session.mutex:
                return call_from(caller, call)
        except duckdb.Error as error:
            self._refuse(error)

    def _refuse(self, error: Exception) -> NoReturn:
        mentions, text = self._connection._router.mentions(self._target), str(error)
        # The engine's words for an upsert beside triggers, and for a log in another database.
        is_tracking = mentions.by_source and re.search("REFERENCING|_log does not exist", text)
        if is_tracking or (mentions.any_stream and "is not an table" in text):
            raise StatementError(
                f"An appender cannot run {self._target!r:.200}. It cannot write to a stream, and "
                "on a table with a view it cannot upsert or reach another database. "
                "Use execute, executemany or append."
            ) from error
        raise_translated(self._connection._router.engine, error)
