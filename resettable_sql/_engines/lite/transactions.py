"""Transactions on SQLite, where ours are savepoints within the user's."""

import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from ...errors import StatementError
from ..interrupts import changed, let_go
from ..model import Name
from ..projection import Projection
from ..transactions import Transactions
from .session import LiteSession

_READ_FOLD_WAIT_MS = 50
_TALLY = "SELECT last_insert_rowid(), changes()"


class LiteTransactions(Transactions):
    def __init__(self, session: LiteSession) -> None:
        self._raw, self._rows, self.steps = session.raw, session.rows, {}
        self._changes_at_boundary, self._was_in_transaction = self._raw.total_changes, False
        self._last_rowid = self._changes = self._depth = 0

    def is_open(self) -> bool:
        return bool(self._raw.in_transaction)

    def note_boundary(self) -> None:
        if not (self._was_in_transaction and self.is_open()):
            self._changes_at_boundary = self._raw.total_changes
        self._was_in_transaction = self.is_open()

    @property
    def _begins_implicitly(self) -> bool:
        return self._raw.isolation_level is not None and getattr(self._raw, "autocommit", -1) == -1

    @contextmanager
    def scripting(self) -> Iterator[None]:
        """Inside, no statement opens a transaction unless it says so."""
        self._raw.executescript("")  # commits, where the connection's mode says so
        if not self._begins_implicitly:
            yield
            return
        level, self._raw.isolation_level = self._raw.isolation_level, None
        try:
            yield
        finally:
            self._raw.isolation_level = level

    @contextmanager
    def atomic(self, user_write: bool = False, asked: bool = False) -> Iterator[None]:
        if user_write and self._begins_implicitly and not self.is_open():
            self._rows("BEGIN IMMEDIATE")
        nested = self.is_open()
        if not nested:
            # Fails while a write of the user's is unfinished, which our ROLLBACK would undo.
            self._raw.executescript("SAVEPOINT _rs; RELEASE _rs")
        # After an interrupt only SQLite knows whether this one is open, so each has its own name.
        savepoint, self._depth = f"_rs{self._depth}", self._depth + 1
        try:
            self._rows(f"SAVEPOINT {savepoint}" if nested else "BEGIN IMMEDIATE")
            [(self._last_rowid, self._changes)] = self._rows(_TALLY)
            yield
            self._restore_tally()
            self._rows(f"RELEASE {savepoint}" if nested else "COMMIT")
        except BaseException as error:
            let_go(error)
            # Some errors have already rolled the whole transaction back.
            if self.is_open():
                if nested:
                    self._roll_back_to(savepoint)
                else:
                    self._rows("ROLLBACK")
            raise
        finally:
            self._depth -= 1
            if not nested:
                self.steps.clear()
        if not nested:
            self.note_boundary()

    recoverable = atomic

    def _roll_back_to(self, savepoint: str) -> None:
        try:
            self._rows(f"ROLLBACK TO {savepoint}")
        except sqlite3.OperationalError as error:
            if "no such savepoint" not in str(error):
                raise
        else:
            self._rows(f"RELEASE {savepoint}")

    def count_as_written(self, rows: int) -> None:
        # Emptying a table of staged rows then leaves the right count at no cost.
        self._changes = 1
        self._restore_tally()
        self._changes = rows

    def _restore_tally(self) -> None:
        """Our writes must not change what last_insert_rowid() and changes() give the user."""
        if self._rows(_TALLY) == [(self._last_rowid, self._changes)]:
            return
        self._rows("CREATE TABLE IF NOT EXISTS temp._rs_tally (id INTEGER PRIMARY KEY)")
        self._rows(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $count) "
            "REPLACE INTO temp._rs_tally SELECT $id FROM n",
            {"id": self._last_rowid, "count": self._changes},
        )
        if not self._changes:
            self._rows("DELETE FROM temp._rs_tally WHERE 0")

    @contextmanager
    def paused(self) -> Iterator[None]:
        if not (self.untouched and self.is_open() and self._holds_nothing()):
            yield
            return
        with changed(lambda: self._rows("COMMIT"), self._resume):
            yield

    def _resume(self) -> None:
        self._changes_at_boundary = self._raw.total_changes
        if not self.is_open():
            self._raw.execute("BEGIN")

    def _holds_nothing(self) -> bool:
        """SQLite refuses a checkpoint once the transaction has read or written."""
        try:
            self._rows("PRAGMA wal_checkpoint")
        except sqlite3.OperationalError:
            return False
        return True

    def can_fold_here(self, catalog: Name, view: Projection) -> bool:
        # A fold would give a transaction that has only read the write lock.
        return bool(self._raw.total_changes != self._changes_at_boundary)

    @contextmanager
    def conflicts_as_busy(self, subject: str) -> Iterator[None]:
        try:
            yield
        except sqlite3.OperationalError as error:
            if "table is locked" not in str(error):
                raise
            raise StatementError(
                f"SQLite cannot change {subject} while a query on this connection is half read. "
                "Fetch the rest of its rows, or close its cursor."
            ) from None

    def short_timeout(self) -> AbstractContextManager[None]:
        [(patience,)] = self._rows("PRAGMA busy_timeout")
        return changed(
            lambda: self._rows(f"PRAGMA busy_timeout = {min(patience, _READ_FOLD_WAIT_MS)}"),
            lambda: self._rows(f"PRAGMA busy_timeout = {patience}"),
        )
