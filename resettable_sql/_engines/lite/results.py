"""A statement's rows, read at once: the statement is not over until they are."""

import sqlite3
from itertools import islice
from typing import Self


class FinishedCursor:
    """Each fetch asks the spent cursor first, which fails if it or its connection is closed."""

    def __init__(self, cursor: sqlite3.Cursor) -> None:
        self._cursor, self._rows = cursor, iter(cursor.fetchall())

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> object:
        self._cursor.fetchone()
        return next(self._rows)

    def fetchone(self) -> object:
        return next(self, None)

    def fetchmany(self, size: int) -> list[object]:
        self._cursor.fetchmany(size)
        # Some Pythons take a size below one to mean every row.
        is_all = size < 1 and self._cursor.connection.execute("SELECT 1").fetchmany(size)
        return list(islice(self._rows, None if is_all else size))

    def fetchall(self) -> list[object]:
        self._cursor.fetchall()
        return list(self._rows)
