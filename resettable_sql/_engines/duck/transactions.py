"""Transactions on DuckDB, which has no savepoints, and which any failed statement aborts."""

import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import duckdb

from ..._sql.lexer import literal
from ..interrupts import let_go
from ..model import Busy, Name, Routine, Sketches
from ..projection import Projection
from ..transactions import Transactions
from . import functions
from .dialect import SQL
from .reclaiming import FIRST_UNCOMMITTED_ROWID, ReplacedBlobs
from .schema import DuckSchema
from .session import DuckSession

_MOST_KEPT = 16
# Only one process can write to a DuckDB file, so this orders every attempt on a lock row.
_locking = threading.Lock()
# SQL for a text that no other transaction, in this process or an earlier one, has.
_HOLDER = f"('{secrets.token_hex(8)}:' || txid_current())"


class DuckTransactions(Transactions):
    def __init__(self, schema: DuckSchema, is_users: bool) -> None:
        self._session, self.steps, self._is_atomic = schema.session, {}, False
        self._replaced = ReplacedBlobs(schema)
        self._is_own = False  # whether the open transaction is one that `atomic` began
        self._last_lock: tuple[Name, str, str] | None = None
        self._kept: dict[tuple[Name, str], tuple[str, object]] = {}
        self._unrestored: list[str] = []
        # Macros made inside a transaction go if it rolls back.
        self._macros_at_risk = is_users and self.is_open()

    def is_open(self) -> bool:
        if self._is_atomic or self._session.is_side:
            return self._is_atomic
        return self._session.standing.fact("in a transaction", self._has_one_transaction_id)

    def _has_one_transaction_id(self) -> bool:
        try:
            return self._transaction_id() == self._transaction_id()
        except duckdb.TransactionException:
            return True  # open, and aborted

    def _transaction_id(self) -> int:
        query = self._session.parsed(Routine("SELECT txid_current()"))
        return int(self._session.raw.execute(query).fetchall()[0][0])

    def note_boundary(self) -> None:
        self._replaced.end_transaction()
        if (self._macros_at_risk or self._unrestored) and not self.is_open():
            functions.create_macros(self._session.raw)
            self._macros_at_risk = False
            while self._unrestored:
                self._session.rows(self._unrestored.pop(0))

    def restore_later(self, setting: str) -> None:
        """Run a SET now or, since an aborted transaction refuses it, when the transaction ends."""
        try:
            self._session.rows(setting)
        except duckdb.TransactionException:
            self._unrestored.append(setting)

    @contextmanager
    def atomic(self, user_write: bool = False, asked: bool = False) -> Iterator[None]:
        nested, was_atomic = self.began if user_write or asked else self.is_open(), self._is_atomic
        try:
            if not nested:
                self._session.raw.begin()
                self._session.has_failed, self._is_own = False, True
            self._is_atomic = True
            yield
            if not nested:
                if self._session.has_failed:
                    self._transaction_id()  # commit() would roll an aborted one back without a word
                self._session.raw.commit()
        except BaseException as error:
            let_go(error)
            if nested:
                self.fail()
            else:
                self._is_atomic = False
                with suppress(duckdb.Error):
                    self._session.raw.rollback()
                    self.note_boundary()
            raise
        finally:
            self._is_atomic = was_atomic
            if not nested:
                self._is_own = False
                self.steps.clear()
        if not nested:
            self._replaced.checkpoint()

    def fail(self) -> None:
        with suppress(duckdb.Error):
            self._session.raw.execute("SELECT error('the statement failed')").fetchall()

    def lock(self, catalog: Name, entry: str, subject: str) -> object:
        last_holder, kept = self._kept.pop((catalog, entry), ("", None))
        # In a transaction of our own, each taking of a lock leaves a mark that no other does.
        holder = secrets.token_hex(12) if self._is_own else None
        self._last_lock = (catalog, entry, holder) if holder else None
        with _locking, self.conflicts_as_busy(subject):
            if kept and holder:
                update = f"UPDATE {SQL.qualified(catalog)} SET holder = ? WHERE holder = ?"
                query = self._session.parsed(Routine(update))
                if self._session.raw.execute(query, [holder, last_holder]).fetchall() == [(1,)]:
                    return kept
            _take(self._session, catalog, entry, holder)
        return None

    def keep(self, value: object) -> None:
        if self._last_lock:
            catalog, entry, holder = self._last_lock
            self._kept[catalog, entry] = holder, value
            if len(self._kept) > _MOST_KEPT:
                del self._kept[next(iter(self._kept))]

    def can_fold_here(self, catalog: Name, view: Projection) -> bool:
        # Until it has written here, the transaction may be read-only or for another database.
        wrote = f"SELECT max(rowid) >= {FIRST_UNCOMMITTED_ROWID} FROM {SQL.qualified(view.log)}"
        entry = f"FROM {SQL.qualified(catalog)} WHERE id = $id"
        question = f"SELECT ({wrote}), holder, holder = {_HOLDER} {entry}"
        [(has_written, last_holder, held)] = self._session.rows(question, {"id": view.id})
        if held or not has_written:
            return bool(held)
        # A conflict would abort the user's transaction, so another session tries the lock first.
        other = self._session.side()
        with _locking:
            other.raw.begin()
            try:
                free = other.rows(f"SELECT holder {entry}", {"id": view.id}) == [(last_holder,)]
                _take(other, catalog, view.id)
            except duckdb.Error:
                free = False
            finally:
                other.raw.rollback()
            if free:
                _take(self._session, catalog, view.id)
        return free

    @contextmanager
    def conflicts_as_busy(self, subject: str) -> Iterator[None]:
        try:
            yield
        except duckdb.TransactionException as error:
            if "conflict" not in str(error).lower():
                raise
            raise Busy(subject) from error

    def note_replaced(self, table: Name, rows: Sketches) -> None:
        size = sum(sum(map(len, column)) for column in rows.blobs)
        if self._replaced.note(table, size, self.began):
            with self.atomic(asked=True):
                self._replaced.rewrite(table, list(rows.columns)[-len(rows.blobs) :])


def _take(session: DuckSession, catalog: Name, entry: str, holder: str | None = None) -> None:
    value = "$holder" if holder else _HOLDER
    update = f"UPDATE {SQL.qualified(catalog)} SET holder = {value} WHERE id = {literal(entry)}"
    session.rows(Routine(update), {"holder": holder} if holder else None)
