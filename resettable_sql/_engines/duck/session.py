"""Running statements on DuckDB."""

import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import lru_cache, partial
from types import FrameType
from typing import TypeVar

import duckdb
import pyarrow as pa

from ..._sketch.keys import contiguous
from ..._sql.lexer import literal
from ..._sql.parameters import Parameters, Values, used_by
from ..._sql.statements import Statement
from ..messages import recovered
from ..model import Chunk, Chunks, Name, Outcome, Routine, Row, Sketches
from ..session import Call, Query, Session
from . import reading, settings
from .dialect import SQL
from .frames import call_from
from .parcels import PARCEL, parcels
from .standing import Standing

T = TypeVar("T")
_FEW_ROWS, _PARSED_ROUTINES = 4, 256


class DuckSession(Session):
    Error, uploads_by_row = duckdb.Error, False
    raw: duckdb.DuckDBPyConnection

    def __init__(self, raw: duckdb.DuckDBPyConnection, is_side: bool = False) -> None:
        self.raw, self.is_side, self.mutex = raw, is_side, threading.RLock()
        self.last_written = 0  # the rows of the latest `write`
        self.has_failed = False  # since `atomic` last began a transaction
        self.standing = Standing(raw)
        self._caller: FrameType | None = None
        self._side: DuckSession | None = None
        self._settings: dict[str, str] = {}
        self._presented: object = None
        self._parse = lru_cache(_PARSED_ROUTINES)(raw.extract_statements)

    def run(self, call: Call) -> object:
        _, method, sql, parameters, caller = call
        if method == "sql":
            return call_from(caller, partial(self.raw.sql, sql, params=parameters))
        return call_from(caller, partial(getattr(self.raw, method), sql, parameters))

    def present(self, call: Call, outcome: Outcome) -> object:
        # A relation's query can read its rows for as long as it lives.
        relation = self._presented = outcome.returned
        count = outcome.rowcount
        query = f'SELECT {count}::BIGINT AS "Count"' + " WHERE false" * (count < 0)
        if call.method == "sql":
            return self.raw.sql(query) if relation is None else relation
        # Like a write and unlike a SELECT, a CALL runs to its end, and so blocks no other work.
        query = query if relation is None else relation.sql_query()
        query = f"CALL system.main.query({literal(query)})"
        recurs = relation is None and count <= 1
        return self.raw.execute(self.parsed(Routine(query)) if recurs else query)

    @contextmanager
    def acting_for(self, caller: FrameType) -> Iterator[None]:
        previous, self._caller = self._caller, caller
        try:
            yield
        except RuntimeError as error:
            # DuckDB's word for a Ctrl-C that it heard before Python did.
            if str(error) != "Query interrupted":
                raise
            raise KeyboardInterrupt from None
        finally:
            self._caller = previous

    def steady(self) -> AbstractContextManager[None]:
        return self.standing.steady()

    def place(self) -> tuple[str, ...]:
        """The current database and schema."""
        query = Routine("SELECT current_database(), current_schema()")
        return self.standing.fact("place", lambda: self.rows(query)[0])

    def translated(self, error: Exception) -> BaseException:
        return recovered(str(error)) or error

    def _ask(self, call: Callable[[], T]) -> T:
        try:
            return call_from(self._caller, call)
        except BaseException:
            self.has_failed = True
            raise

    def rows(self, sql: str, values: Values | None = None) -> list[Row]:
        given = used_by(sql, SQL.name, values)
        return self._ask(self._ask(partial(self.raw.execute, self.parsed(sql), given)).fetchall)

    def parsed(self, sql: str) -> Query:
        return self._parse(sql)[0] if isinstance(sql, Routine) else sql

    def write(self, sql: str, parameter_sets: Sequence[Parameters]) -> int:
        if len(parameter_sets) == 1:
            call = partial(self.raw.execute, sql, parameter_sets[0])
        else:
            call = partial(self.raw.executemany, sql, parameter_sets)
        self.last_written = int(self._ask(call).rowcount) if parameter_sets else 0
        return self.last_written

    def run_to_end(self, statement: Statement, parameter_sets: Sequence[Parameters]) -> Outcome:
        """Run a write as typed, and keep its result where later statements leave it alone."""
        if not (statement.gives_rows and parameter_sets):
            return Outcome(self.write(statement.text, parameter_sets))
        self.raw.complete()
        calls = (partial(self.raw.sql, statement.text, params=given) for given in parameter_sets)
        return Outcome(returned=[self._ask(call) for call in calls][-1])

    def relation(self, sql: str, values: Values | None = None) -> duckdb.DuckDBPyRelation:
        self.raw.complete()
        call = partial(self.raw.sql, sql, params=used_by(sql, SQL.name, values))
        return self._ask(call)

    def chunks(self, sql: str, numbers: int, values: Values | None = None) -> Chunks:
        self.raw.complete()
        # A relation binds its query twice, which uses up a pipe, and execute() holds every row
        # before it gives any as Arrow. This is what a relation calls, and has no public name.
        given = used_by(sql, SQL.name, values)
        submit = partial(self.raw._submit, sql, given, "stream", reading.BATCH_ROWS)
        result = self._ask(submit)
        types = [column[1] for column in result.description]
        return reading.read_chunks(self.raw, result.arrow_reader(), types, numbers)

    @contextmanager
    def uploaded(self, columns: dict[str, str], chunks: Sequence[Chunk]) -> Iterator[str]:
        name = f"_rs_upload_{secrets.token_hex(4)}"
        labels = [f"c{i}" for i in range(len(columns))]
        parts = [chunk for chunk in chunks if len(chunk[0])] or [[pa.nulls(0)] * len(columns)]
        arrays = [contiguous(pa.chunked_array(part)) for part in zip(*parts, strict=True)]
        casts = (
            f"CAST({label} AS {sql_type}) AS {SQL.quote(column)}"
            for label, (column, sql_type) in zip(labels, columns.items(), strict=True)
        )
        self.raw.complete()
        try:
            self.raw.register(name, pa.table(arrays, labels))
            yield f"(SELECT {', '.join(casts)} FROM {name})"
        finally:
            with suppress(duckdb.Error):
                self.raw.unregister(name)

    def update_rows(self, table: Name, rows: Sketches, is_whole: bool = False) -> None:
        target, columns = SQL.qualified(table), rows.columns
        if len(rows.ids) > _FEW_ROWS:
            with self.uploaded({"id": "BIGINT", **columns}, [rows.as_chunk()]) as new:
                changes = ", ".join(f"{name} = new.{name}" for name in columns)
                self.rows(f"UPDATE {target} t SET {changes} FROM {new} AS new WHERE t.id = new.id")
            return
        # One row at a time goes through the key's index, and so touches no other BLOB.
        changes = ", ".join(
            f"{name} = {PARCEL}(?)" if kind == "BLOB" else f"{name} = ?"
            for name, kind in columns.items()
        )
        where = "" if is_whole else " WHERE id = ?"
        update = self.parsed(Routine(f"UPDATE {target} SET {changes}{where}"))
        for figures, blobs, row_id in rows.as_values():
            with_id = [] if is_whole else [row_id]
            with parcels(blobs) as tickets:
                self.raw.execute(update, figures + tickets + with_id).fetchall()

    def note_settings(self) -> None:
        self._settings = settings.current(self.rows)

    def side(self) -> "DuckSession":
        """A session on committed data whose statements leave this one's result alone."""
        side = self._side = self._side or DuckSession(self.raw.cursor(), is_side=True)
        if side._settings != self._settings:
            # A cursor starts from the global values. If the configuration is locked this fails.
            for name, value in self._settings.items() - settings.current(side.rows).items():
                side.rows(f"SET SESSION {name} = {literal(value)}")
            side._settings = self._settings
        return side
