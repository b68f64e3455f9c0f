"""A DuckDB connection as SQLAlchemy expects one, whose cursors share its transaction."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice
from types import SimpleNamespace
from typing import Any

import duckdb

import resettable_sql as rs

DBAPI = SimpleNamespace(
    **{name: getattr(duckdb, name) for name in dir(duckdb) if name.endswith("Error")},
    paramstyle="numeric_dollar",
    Binary=bytes,
)


class Connection:
    def __init__(self, wrapper: rs.Connection) -> None:
        self.wrapper, self.autocommit, self._began = wrapper, False, False
        self._failure: Exception | None = None  # the transaction's first error

    def cursor(self) -> "Cursor":
        return Cursor(self)

    @contextmanager
    def in_transaction(self) -> Iterator[rs.Connection]:
        if not (self._began or self.autocommit):
            self.wrapper.begin()
            self._began = True
        try:
            yield self.wrapper
        except Exception as error:
            # A tool that tidies up after an error would report only that the tidying failed.
            if self._failure and isinstance(error, duckdb.TransactionException):
                raise duckdb.TransactionException(f"{error}, after: {self._failure}") from None
            if self._began:
                self._failure = self._failure or error
            raise

    def commit(self) -> None:
        try:
            # DuckDB would roll back, and call that a commit.
            if self._failure and self._is_aborted():
                raise self._failure
            if self._began:
                self.wrapper.commit()
        except BaseException:
            self.rollback()  # SQLAlchemy takes a failed commit to have ended the transaction
            raise
        self._began, self._failure = False, None

    def _is_aborted(self) -> bool:
        try:
            self.wrapper.execute("SELECT 1").fetchall()
        except duckdb.TransactionException:
            return True
        return False

    def rollback(self) -> None:
        self._began, self._failure = False, None
        with suppress(duckdb.TransactionException):  # there was none
            self.wrapper.rollback()

    def close(self) -> None:
        self.wrapper.close()


class Cursor:
    """A session has one result at a time, so each is fetched whole."""

    arraysize = 1

    def __init__(self, connection: Connection) -> None:
        self.connection, self.description, self.rowcount = connection, None, -1
        self._rows: Iterator[Any] = iter(())

    def execute(self, sql: str, parameters: Sequence[Any] | None = None) -> None:
        with self.connection.in_transaction() as wrapper:
            self._keep(wrapper.execute(sql, parameters))

    def executemany(self, sql: str, parameters: Sequence[Sequence[Any]]) -> None:
        with self.connection.in_transaction() as wrapper:
            self._keep(wrapper.executemany(sql, parameters))

    def _keep(self, result: rs.Cursor) -> None:
        self.description, self.rowcount = result.description, result.rowcount
        self._rows = iter(result.fetchall())

    def fetchone(self) -> Any:
        return next(self._rows, None)

    def fetchmany(self, size: int | None = None) -> list[Any]:
        return list(islice(self._rows, self.arraysize if size is None else size))

    def fetchall(self) -> list[Any]:
        return list(self._rows)

    def close(self) -> None:
        self._rows = iter(())
