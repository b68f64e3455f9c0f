"""A session on SQLite."""

import secrets
import sqlite3
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from types import FrameType
from typing import Any

from ..._sketch.mixed import to_values
from ..._sql.lexer import fold_case
from ..._sql.parameters import Values
from ...errors import StatementError
from ..base import Chunk, Chunks, Engine
from ..model import Feed, Located, Name, Outcome
from ..roles import ROW
from ..settings import CASE_SENSITIVE_LIKE, reading
from . import functions
from .capture import LiteCapture, width_error
from .inspector import LiteInspector
from .results import FinishedCursor
from .streams import LiteStreams, facade_error
from .values import key_column, number_column

_READ_FOLD_WAIT_MS = 50
# sqlite3 registers these itself, and no column that `rows` reads has such a type.
_DATE_CONVERTERS = {"DATE", "TIMESTAMP"}
_TALLY = "SELECT last_insert_rowid(), changes()"


class LiteEngine(Engine):
    dialect = "sqlite"
    Error = sqlite3.Error
    cursors_are_sessions = False
    shared_between_processes = True
    runs_scripts = False
    default_schema = ""

    def __init__(self, raw: sqlite3.Connection) -> None:
        self.raw = raw
        self.capture = LiteCapture(self)
        self.inspector = LiteInspector(self)
        self.streams = LiteStreams(self)
        # Cursors share the transaction, and sqlite3 can deadlock if one thread is in a function.
        self.mutex = threading.RLock()
        self._changes_at_boundary, self._was_in_transaction = raw.total_changes, False
        self._last_rowid = self._changes = 0
        self.steps = {}
        functions.register(raw)

    def cursor(self, *arguments: Any) -> tuple[Engine, Any]:
        return self, self.raw.cursor(*arguments)

    def run(self, handle: Any, method: str, sql: Any, parameters: Any, caller: FrameType) -> Any:
        if method == "executemany":
            return handle.executemany(sql, parameters)
        return handle.execute(sql, () if parameters is None else parameters)

    def finished(self, result: Any) -> Any:
        return FinishedCursor(result, result.fetchall()) if result.description else result

    def present(self, handle: Any, method: str, outcome: Outcome) -> Any:
        return handle.execute("")

    def translated(self, error: Exception) -> BaseException:
        hidden = functions.take_last_error()
        if hidden is not None and "user-defined" in str(error):
            return hidden
        return facade_error(error) or width_error(error) or super().translated(error)

    def is_complete(self, sql: str) -> bool:
        return sqlite3.complete_statement(sql)

    def quote(self, name: str) -> str:
        # A name in double quotes silently becomes a string if no column has it.
        return "`" + name.replace("`", "``") + "`"

    def equal(self, left: str, right: str) -> str:
        return f"{left} IS {right}"

    def among(self, alias: str, columns: Sequence[str], query: str) -> str:
        # Column by column, since SQLite has no null-safe join that is sure to use an index.
        return " AND ".join(
            f"({alias}.{name} IN (SELECT {name} FROM ({query})) OR {alias}.{name} IS NULL)"
            for name in columns[:32]  # more would narrow little, and SQLite limits a test's depth
        )

    def only_if(self, aggregation: str, condition: str) -> str:
        # HAVING without GROUP BY in a view would break older clients, and their ALTER TABLE.
        return f"SELECT * FROM ({aggregation}) WHERE {condition}"

    def weight(self, expression: str) -> str:
        return f"({expression})"

    def sketch(self, statistic: str, options: str, keys: Sequence[str], weight: str | None) -> str:
        return functions.build_call(statistic, options, keys, weight)

    @contextmanager
    def _own_cursor(self) -> Iterator[sqlite3.Cursor]:
        """A cursor that gives plain values, whatever factories the user has set."""
        text_factory, self.raw.text_factory = self.raw.text_factory, str
        cursor = self.raw.cursor()
        cursor.row_factory = None
        try:
            yield cursor
        finally:
            cursor.close()
            self.raw.text_factory = text_factory

    def rows(self, sql: str, values: Values | None = None) -> list[tuple[Any, ...]]:
        with self._own_cursor() as cursor:
            if sql.startswith("SELECT") and not _DATE_CONVERTERS.issuperset(sqlite3.converters):
                return _unconverted(cursor, sql, values).fetchall()
            return cursor.execute(sql, values or {}).fetchall()

    def explain(self, sql: str, parameters: Any = None) -> list[tuple[str, str]]:
        """The opcode and fourth operand of each instruction."""
        with self._own_cursor() as cursor:
            self.raw.text_factory = partial(str, errors="replace")  # an operand can be a BLOB
            return [
                (row[1], row[5] or "") for row in cursor.execute(f"EXPLAIN {sql}", parameters or {})
            ]

    def write(self, sql: str, parameter_sets: Sequence[Any]) -> int:
        with self._own_cursor() as cursor:
            cursor.executemany(sql, (() if given is None else given for given in parameter_sets))
            return max(cursor.rowcount, 0)

    def chunks(self, sql: str, numbers: int, values: Values | None = None) -> Chunks:
        with self._own_cursor() as cursor:
            width = len(_unconverted(cursor, sql, values).description)
            readers = [key_column] * (width - numbers) + [number_column] * numbers
            while rows := cursor.fetchmany(functions.CHUNK_ROWS):
                yield [read([row[place] for row in rows]) for place, read in enumerate(readers)]

    @contextmanager
    def scratch(self, purpose: str, columns_sql: str) -> Iterator[str]:
        """An empty temporary table. It is kept for reuse: DROP fails while any query is open."""
        table = f"temp._rs_{purpose}_{zlib.crc32(columns_sql.encode()):08x}"
        self.rows(f"CREATE TABLE IF NOT EXISTS {table} ({columns_sql})")
        yield table
        # After a failure the rollback empties it.
        self.rows(f"DELETE FROM {table}")

    @contextmanager
    def uploaded(self, columns: dict[str, str], chunks: Sequence[Chunk]) -> Iterator[str]:
        listed = ", ".join(f"{self.quote(name)} {kind}" for name, kind in columns.items())
        listed = listed.replace(f"`{ROW}` INTEGER", f"{ROW} INTEGER PRIMARY KEY", 1)
        with self.scratch("upload", listed) as table, self._own_cursor() as cursor:
            insert = f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})"
            for chunk in chunks:
                cursor.executemany(insert, zip(*map(to_values, chunk), strict=True))
            yield table

    def update_rows(self, table: Name, columns: dict[str, str], rows: list[list[Any]]) -> None:
        changes = ", ".join(f"{name} = ?{place + 2}" for place, name in enumerate(columns))
        self.write(f"UPDATE {self.qualified(table)} SET {changes} WHERE id = ?1", rows)

    def _bind(self, sql: str, values: Values | None) -> None:
        self.explain(sql, values)

    def describe(self, sql: str, values: Values | None = None) -> list[tuple[str, str]]:
        table = f"_rs_described_{secrets.token_hex(4)}"
        self.rows(f"CREATE TEMP TABLE {table} AS SELECT * FROM ({sql}) LIMIT 0", values)
        columns = self.rows(f"SELECT name, type FROM pragma_table_info('{table}', 'temp')")
        with suppress(sqlite3.OperationalError):  # another query is open
            self.rows(f"DROP TABLE temp.{table}")
        return [(name, affinity) for name, affinity in columns]

    def databases(self) -> list[str]:
        """In the order that SQLite searches them."""
        names = [row[1] for row in self.rows("PRAGMA database_list")]
        return sorted(names, key=lambda name: name != "temp")

    def locate(self, parts: Sequence[str]) -> Located | None:
        *scope, wanted = parts
        for database in self.databases():
            if list(map(fold_case, scope)) not in ([], [fold_case(database)]):
                continue
            query = (
                f"SELECT name, type, sql FROM {self.quote(database)}.sqlite_master "
                "WHERE type IN ('table', 'view') AND name = $name COLLATE NOCASE"
            )
            for name, kind, sql in self.rows(query, {"name": wanted}):
                prefix = "virtual " if sql.startswith("CREATE VIRTUAL") else ""
                prefix = "temporary " if database == "temp" else prefix
                return Located(Name(database, "", name), prefix + kind)
        return None

    def place(self, parts: Sequence[str]) -> Name:
        *scope, name = parts
        for database in self.databases():
            if list(map(fold_case, scope or ["main"])) == [fold_case(database)]:
                return Name(database, "", name)
        raise StatementError(f"There is no database {'.'.join(scope)} for {name}. Attach it first.")

    def settings_bearing_on(self, expressions: Sequence[str], source: Name) -> dict[str, str]:
        # The program holds generated columns' expressions too.
        program = self.explain(f"SELECT {', '.join(expressions)} FROM {self.qualified(source)}")
        if not any(operand.startswith("like(") for _, operand in program):
            return {}
        return {CASE_SENSITIVE_LIKE: self.rows(f"SELECT {reading(CASE_SENSITIVE_LIKE)}")[0][0]}

    def tables_named(self, name: str) -> list[Name]:
        found = (self.locate([database, name]) for database in self.databases())
        return [located.name for located in found if located]

    def dependencies(self) -> Iterable[tuple[str, str]]:
        for database in self.databases():
            master = f"{self.quote(database)}.sqlite_master"
            yield from self.rows(
                f"SELECT tbl_name, sql FROM {master} WHERE type IN ('view', 'trigger') "
                "AND name NOT GLOB '_rs_*' "
                f"UNION ALL SELECT k.`table`, m.name FROM {master} AS m, "
                "pragma_foreign_key_list(m.name, $database) AS k WHERE m.type = 'table'",
                {"database": database},
            )

    def schema_stamp(self) -> object:
        shared = (name for name in self.databases() if name != "temp")
        return [(name, self.rows(f"PRAGMA {self.quote(name)}.schema_version")) for name in shared]

    def replace_view(self, name: Name, query: str) -> None:
        self.rows(f"DROP VIEW IF EXISTS {self.qualified(name)}")
        self.rows(f"CREATE VIEW {self.qualified(name)} AS {query}")

    def create_keyed_table(self, name: Name, columns: dict[str, str], lookup: list[str]) -> None:
        listed = ", ".join(f"{column} {affinity}" for column, affinity in columns.items())
        self.rows(f"CREATE TABLE {self.qualified(name)} (id INTEGER PRIMARY KEY, {listed})")
        if lookup:
            index = self.qualified(name.beside(f"{name.name}_groups"))
            self.rows(f"CREATE INDEX {index} ON {self.local(name)} ({', '.join(lookup)})")

    def in_transaction(self) -> bool:
        return bool(self.raw.in_transaction)

    def note_boundary(self) -> None:
        if not (self._was_in_transaction and self.in_transaction()):
            self._changes_at_boundary = self.raw.total_changes
        self._was_in_transaction = self.in_transaction()

    def recoverable(self) -> AbstractContextManager[None]:
        return self.atomic()

    @property
    def _begins_implicitly(self) -> bool:
        return self.raw.isolation_level is not None and getattr(self.raw, "autocommit", -1) == -1

    @contextmanager
    def scripting(self) -> Iterator[None]:
        self.raw.executescript("")  # commits, where the connection's mode says so
        if not self._begins_implicitly:
            yield
            return
        level, self.raw.isolation_level = self.raw.isolation_level, None
        try:
            yield
        finally:
            self.raw.isolation_level = level

    @contextmanager
    def atomic(self, user_write: bool = False) -> Iterator[None]:
        if user_write and self._begins_implicitly and not self.in_transaction():
            self.rows("BEGIN IMMEDIATE")
        nested = self.in_transaction()
        if not nested:
            # Fails while a write of the user's is unfinished, which our ROLLBACK would undo.
            self.raw.executescript("SAVEPOINT _rs; RELEASE _rs")
        self.rows("SAVEPOINT _rs" if nested else "BEGIN IMMEDIATE")
        try:
            [(self._last_rowid, self._changes)] = self.rows(_TALLY)
            yield
            self._restore_tally()
            self.rows("RELEASE _rs" if nested else "COMMIT")
        except BaseException:
            # Some errors have already rolled the whole transaction back.
            if self.in_transaction():
                for undo in ("ROLLBACK TO _rs", "RELEASE _rs") if nested else ("ROLLBACK",):
                    self.rows(undo)
            raise
        finally:
            if not nested:
                self.steps.clear()
        if not nested:
            self.note_boundary()

    def count_as_written(self, rows: int) -> None:
        # Emptying a table of staged rows then leaves the right count at no cost.
        self._changes = 1
        self._restore_tally()
        self._changes = rows

    def _restore_tally(self) -> None:
        """Our writes must not change what last_insert_rowid() and changes() give the user."""
        if self.rows(_TALLY) == [(self._last_rowid, self._changes)]:
            return
        self.rows("CREATE TABLE IF NOT EXISTS temp._rs_tally (id INTEGER PRIMARY KEY)")
        self.rows(
            "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n WHERE i < $count) "
            "REPLACE INTO temp._rs_tally SELECT $id FROM n",
            {"id": self._last_rowid, "count": self._changes},
        )
        if not self._changes:
            self.rows("DELETE FROM temp._rs_tally WHERE 0")

    @contextmanager
    def paused(self) -> Iterator[None]:
        if not (self.in_transaction() and self._holds_nothing()):
            yield
            return
        self.rows("COMMIT")
        try:
            yield
        finally:
            self._changes_at_boundary = self.raw.total_changes
            self.raw.execute("BEGIN")

    def _holds_nothing(self) -> bool:
        """SQLite refuses a checkpoint once the transaction has read or written."""
        try:
            self.rows("PRAGMA wal_checkpoint")
        except sqlite3.OperationalError:
            return False
        return True

    def can_fold_here(self, catalog: Name, feed: Feed) -> bool:
        # A fold would give a transaction that has only read the write lock.
        return bool(self.raw.total_changes != self._changes_at_boundary)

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

    @contextmanager
    def impatient(self) -> Iterator[None]:
        [(patience,)] = self.rows("PRAGMA busy_timeout")
        self.rows(f"PRAGMA busy_timeout = {min(patience, _READ_FOLD_WAIT_MS)}")
        try:
            yield
        finally:
            self.rows(f"PRAGMA busy_timeout = {patience}")


def _unconverted(cursor: sqlite3.Cursor, sql: str, values: Values | None) -> sqlite3.Cursor:
    """Run a query. The unary plus hides declared types from the user's converters."""
    cursor.execute(f"SELECT * FROM ({sql}) LIMIT 0", values or {})
    names = [f"c{place}" for place in range(len(cursor.description))]
    plain = ", ".join(f"+{name}" for name in names)
    query = f"WITH _rs_rows({', '.join(names)}) AS ({sql}) SELECT {plain} FROM _rs_rows"
    return cursor.execute(query, values or {})
