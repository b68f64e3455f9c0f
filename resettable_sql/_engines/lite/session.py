"""Running statements on SQLite."""

import re
import sqlite3
import threading
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import cast

from ..._sketch.mixed import to_values
from ..._sql.parameters import Parameters, Values
from ...errors import Error, StatementError
from ..messages import recovered
from ..model import ROW, Chunk, Chunks, Name, Outcome, Row, Sketches
from ..session import Call, Session
from . import functions
from .dialect import SQL
from .results import FinishedCursor
from .values import key_column, number_column

# sqlite3 registers these itself, and no column that `rows` reads has such a type.
_DATE_CONVERTERS = {"DATE", "TIMESTAMP"}


class LiteSession(Session):
    Error, uploads_by_row = sqlite3.Error, True
    raw: sqlite3.Connection

    def __init__(self, raw: sqlite3.Connection) -> None:
        # Cursors share the transaction, and sqlite3 can deadlock if one thread is in a function.
        self.raw, self.mutex = raw, threading.RLock()

    def run(self, call: Call) -> object:
        handle, method, sql, parameters, _ = call
        absent = parameters is None and method == "execute"
        return getattr(handle, method)(sql, () if absent else parameters)

    def finished(self, result: object) -> object:
        cursor = cast(sqlite3.Cursor, result)
        return FinishedCursor(cursor) if cursor.description else cursor

    def present(self, call: Call, outcome: Outcome) -> object:
        return call.handle.execute("")

    def translated(self, error: Exception) -> BaseException:
        hidden = functions.take_last_error()
        if hidden is not None and "user-defined" in str(error):
            return hidden
        return _path_error(error) or _width_error(error) or recovered(str(error)) or error

    @contextmanager
    def _own_cursor(self) -> Iterator[sqlite3.Cursor]:
        """A cursor that gives plain values, whatever factories the user has set."""
        cursor, text_factory = self.raw.cursor(), self.raw.text_factory
        try:
            cursor.row_factory, self.raw.text_factory = None, str
            yield cursor
        finally:
            self.raw.text_factory = text_factory
            cursor.close()

    def rows(self, sql: str, values: Values | None = None) -> list[Row]:
        with self._own_cursor() as cursor:
            if sql.startswith("SELECT") and not _DATE_CONVERTERS.issuperset(sqlite3.converters):
                return _unconverted(cursor, sql, values).fetchall()
            return cursor.execute(sql, values or {}).fetchall()

    def explain(self, sql: str, parameters: Parameters = None) -> list[tuple[str, str]]:
        """The opcode and fourth operand of each instruction."""
        return [(row[1], row[5] or "") for row in self.program(sql, parameters)]

    def program(self, sql: str, parameters: Parameters = None) -> list[Row]:
        with self._own_cursor() as cursor:
            self.raw.text_factory = partial(str, errors="replace")  # an operand can be a BLOB
            return [row[:7] for row in cursor.execute(f"EXPLAIN {sql}", parameters or {})]

    def write(self, sql: str, parameter_sets: Iterable[Parameters]) -> int:
        sets = (() if given is None else given for given in parameter_sets)
        with self._own_cursor() as cursor:
            if self.rows("PRAGMA count_changes") == [(1,)]:  # executemany cannot take its rows
                return sum(n for given in sets for (n,) in cursor.execute(sql, given).fetchall())
            return max(cursor.executemany(sql, sets).rowcount, 0)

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
        listed = ", ".join(f"{SQL.quote(name)} {kind}" for name, kind in columns.items())
        listed = listed.replace(f"`{ROW}` INTEGER", f"{ROW} INTEGER PRIMARY KEY", 1)
        with self.scratch("upload", listed) as table:
            insert = f"INSERT INTO {table} VALUES ({', '.join('?' * len(columns))})"
            for chunk in chunks:
                self.write(insert, zip(*map(to_values, chunk), strict=True))
            yield table

    def update_rows(self, table: Name, rows: Sketches, is_whole: bool = False) -> None:
        changes = ", ".join(f"{name} = ?" for name in rows.columns)
        values = [(*figures, *blobs, row_id) for figures, blobs, row_id in rows.as_values()]
        self.write(f"UPDATE {SQL.qualified(table)} SET {changes} WHERE id = ?", values)


def _unconverted(cursor: sqlite3.Cursor, sql: str, values: Values | None) -> sqlite3.Cursor:
    """Run a query. The unary plus hides declared types from the user's converters."""
    cursor.execute(f"SELECT * FROM ({sql}) LIMIT 0", values or {})
    names = [f"c{place}" for place in range(len(cursor.description))]
    plain = ", ".join(f"+{name}" for name in names)
    query = f"WITH _rs_rows({', '.join(names)}) AS ({sql}) SELECT {plain} FROM _rs_rows"
    return cursor.execute(query, values or {})


def _path_error(error: Exception) -> Error | None:
    quoted = re.fullmatch(r"[^']*JSON path[^']*'(.*)'", str(error), re.DOTALL)
    return recovered(quoted[1].replace("''", "'")) if quoted else None


def _width_error(error: Exception) -> StatementError | None:
    if not str(error).startswith("too many columns on _rs_"):
        return None
    return StatementError(
        "This view needs more columns in one table than SQLite allows, which is 2,000 by default. "
        "Each sketch takes five, and each member of each key takes one. Split the view in several."
    )
