"""A session on DuckDB."""

import secrets
import threading
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from functools import partial
from types import FrameType
from typing import Any

import duckdb
import pyarrow as pa

from ..._sketch.keys import contiguous
from ..._sketch.statistics import Statistic
from ..._sql.lexer import literal
from ..._sql.parameters import Parameters, Values, used_by
from ..._sql.statements import Statement
from ..base import Chunk, Chunks, Engine
from ..model import Busy, Feed, Located, Name, Outcome
from . import functions, names, reading, settings
from .capture import DuckCapture
from .frames import call_from
from .inspector import DuckInspector
from .streams import DuckStreams
from .types import quoted

_FEW_ROWS = 4
# Rows that a transaction has inserted and not yet committed have row ids from here up.
_FIRST_UNCOMMITTED_ROWID = 36_028_797_018_960_000
_CHECKPOINT_BYTES = 32 << 20
# Only one process can write to a DuckDB file, so this orders every attempt on a lock row.
_locking = threading.Lock()
# SQL for a text that no other transaction, in this process or an earlier one, has.
_HOLDER = f"('{secrets.token_hex(8)}:' || txid_current())"


class DuckEngine(Engine):
    dialect = "duckdb"
    Error = duckdb.Error
    cursors_are_sessions = True
    shared_between_processes = False
    runs_scripts = True
    default_schema = "main"

    def __init__(self, raw: Any, register: Callable[[Any], None] | None = functions.register):
        self.raw = raw
        self.capture = DuckCapture(self)
        self.inspector = DuckInspector(self)
        self.streams = DuckStreams(self)
        self.mutex = threading.RLock()
        self._caller: FrameType | None = None
        self._aside: DuckEngine | None = None
        self._settings: dict[str, str] = {}
        self.steps = {}
        self._replaced = Counter[str]()
        self._is_atomic = False
        self._presented: object = None
        if register:
            register(raw)
        # Macros made inside a transaction go if it rolls back.
        self._macros_at_risk = register is functions.register and self.in_transaction()
        self._unrestored: list[str] = []

    def cursor(self, *arguments: Any) -> tuple[Engine, Any]:
        session = DuckEngine(self.raw.cursor(*arguments), functions.create_macros)
        return session, session.raw

    def run(self, handle: Any, method: str, sql: Any, parameters: Any, caller: FrameType) -> Any:
        if method != "sql":
            return call_from(caller, partial(getattr(handle, method), sql, parameters))
        return call_from(caller, partial(handle.sql, sql, params=parameters))

    def present(self, handle: Any, method: str, outcome: Outcome) -> Any:
        # A relation's query can read its rows for as long as it lives.
        relation = self._presented = outcome.returned
        query = f"SELECT {outcome.rowcount}::BIGINT AS Count WHERE {outcome.rowcount >= 0}"
        if method == "sql":
            return handle.sql(query) if relation is None else relation
        # Like a write and unlike a SELECT, a CALL runs to its end, and so blocks no other work.
        query = query if relation is None else relation.sql_query()
        return handle.execute(f"CALL system.main.query({literal(query)})")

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

    def quote(self, name: str) -> str:
        return quoted(name)

    def equal(self, left: str, right: str) -> str:
        return f"{left} IS NOT DISTINCT FROM {right}"

    def among(self, alias: str, columns: Sequence[str], query: str) -> str:
        tests = " AND ".join(self.equal(f"_rs_q.{name}", f"{alias}.{name}") for name in columns)
        return f"EXISTS (SELECT 1 FROM ({query}) AS _rs_q WHERE {tests})"

    def grouping(self, columns: Sequence[str]) -> str:
        bytewise = "CASE WHEN typeof({0}) = 'VARCHAR' THEN encode({0}::VARCHAR) END"
        return ", ".join([*columns, *map(bytewise.format, columns)])

    def only_if(self, aggregation: str, condition: str) -> str:
        return f"{aggregation} HAVING {condition}"

    def weight(self, expression: str) -> str:
        return f"CAST(({expression}) AS DOUBLE)"

    def sketch(self, statistic: str, options: str, keys: Sequence[str], weight: str | None) -> str:
        key = keys[0] if len(keys) == 1 else f"row({', '.join(keys)})"
        row = f"{{'key': {key}, 'weight': {weight}}}" if weight else f"{{'key': {key}}}"
        kind = Statistic.parse(statistic).kind
        settings = literal(statistic), literal(options)
        return functions.build_call(
            f"list({row})", f"typeof(first({key}))", "NULL", kind, *settings
        )

    def rows(self, sql: str, values: Values | None = None) -> list[tuple[Any, ...]]:
        call = partial(self.raw.execute, sql, used_by(sql, self.dialect, values))
        return list(call_from(self._caller, call).fetchall())

    def write(self, sql: str, parameter_sets: Sequence[Any]) -> int:
        if len(parameter_sets) == 1:
            call = partial(self.raw.execute, sql, parameter_sets[0])
        else:
            call = partial(self.raw.executemany, sql, parameter_sets)
        return int(call_from(self._caller, call).rowcount) if parameter_sets else 0

    def run_to_end(self, statement: Statement, parameter_sets: Sequence[Parameters]) -> Outcome:
        """Run a write as typed, and keep its result where later statements leave it alone."""
        if not (statement.gives_rows and parameter_sets):
            return Outcome(self.write(statement.text, parameter_sets))
        self.raw.complete()
        calls = (partial(self.raw.sql, statement.text, params=given) for given in parameter_sets)
        return Outcome(returned=[call_from(self._caller, call) for call in calls][-1])

    def relation(self, sql: str, values: Values | None = None) -> Any:
        self.raw.complete()
        call = partial(self.raw.sql, sql, params=used_by(sql, self.dialect, values))
        return call_from(self._caller, call)

    def chunks(self, sql: str, numbers: int, values: Values | None = None) -> Chunks:
        relation = self.relation(sql, values)
        return reading.read_chunks(
            self.raw, relation.to_arrow_reader(reading.BATCH_ROWS), relation.types, numbers
        )

    def chunks_once(self, sql: str, numbers: int, values: Values) -> Chunks:
        # A relation copies less, but binds its query twice.
        call = partial(self.raw.execute, sql, used_by(sql, self.dialect, values))
        types = [column[1] for column in call_from(self._caller, call).description]
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return reading.read_chunks(
                self.raw, self.raw.to_arrow_reader(reading.BATCH_ROWS), types, numbers
            )

    @contextmanager
    def uploaded(self, columns: dict[str, str], chunks: Sequence[Chunk]) -> Iterator[str]:
        name = f"_rs_upload_{secrets.token_hex(4)}"
        labels = [f"c{i}" for i in range(len(columns))]
        parts = [chunk for chunk in chunks if len(chunk[0])] or [[pa.nulls(0)] * len(columns)]
        arrays = [contiguous(pa.chunked_array(part)) for part in zip(*parts, strict=True)]
        casts = (
            f"CAST({label} AS {sql_type}) AS {self.quote(column)}"
            for label, (column, sql_type) in zip(labels, columns.items(), strict=True)
        )
        self.raw.complete()
        self.raw.register(name, pa.table(arrays, labels))
        try:
            yield f"(SELECT {', '.join(casts)} FROM {name})"
        finally:
            with suppress(duckdb.Error):
                self.raw.unregister(name)

    def update_rows(self, table: Name, columns: dict[str, str], rows: list[list[Any]]) -> None:
        target = self.qualified(table)
        self._replaced[table.database] += sum(
            len(v) for row in rows for v in row if type(v) is bytes
        )
        if len(rows) <= _FEW_ROWS:
            # One row at a time goes through the key's index, and so touches no other BLOB.
            changes = ", ".join(f"{name} = ${i + 2}" for i, name in enumerate(columns))
            for row in rows:
                self.raw.execute(f"UPDATE {target} SET {changes} WHERE id = $1", row).fetchall()
            return
        chunk = [pa.array(values) for values in zip(*rows, strict=True)]
        with self.uploaded({"id": "BIGINT", **columns}, [chunk]) as new:
            changes = ", ".join(f"{name} = new.{name}" for name in columns)
            self.rows(f"UPDATE {target} AS t SET {changes} FROM {new} AS new WHERE t.id = new.id")

    def check_syntax(self, sql: str) -> None:
        self.raw.extract_statements(sql)

    def _bind(self, sql: str, values: Values | None) -> None:
        # A syntax error aborts a transaction anywhere else, and a relation's binder error does not.
        self.check_syntax(f"DESCRIBE {sql}")
        self.relation(f"DESCRIBE {sql}", values)

    def describe(self, sql: str, values: Values | None = None) -> list[tuple[str, str]]:
        return [(row[0], row[1]) for row in self.rows(f"DESCRIBE {sql}", values)]

    def locate(self, parts: Sequence[str]) -> Located | None:
        return names.locate(self, parts)

    def resolve(self, parts: Sequence[str]) -> Name | None:
        return names.resolve(self, parts)

    def resolve_schema(self, parts: Sequence[str]) -> Name | None:
        return names.resolve_schema(self, parts)

    def place(self, parts: Sequence[str]) -> Name:
        return names.place(self, parts)

    def settings_bearing_on(self, expressions: Sequence[str], source: Name) -> dict[str, str]:
        return settings.bearing_on(self, expressions, self.qualified(source))

    def tables_named(self, name: str) -> list[Name]:
        query = (
            "SELECT database_name FROM duckdb_tables() WHERE schema_name = 'main' AND table_name"
        )
        found = self.rows(f"{query} = $name", {"name": name})
        return [Name(database, "main", name) for (database,) in found]

    def dependencies(self) -> Iterable[tuple[str, str]]:
        return self.rows(
            """
            SELECT view_name, sql FROM duckdb_views() WHERE NOT internal
            UNION ALL SELECT table_name, sql FROM duckdb_triggers()
                WHERE NOT starts_with(trigger_name, '_rs_')
            """
        )

    def macros(self) -> Iterable[tuple[str, str]]:
        return self.rows(
            "SELECT function_name, macro_definition FROM duckdb_functions() "
            "WHERE NOT internal AND NOT contains(macro_definition, '_rs_k')"
        )

    def replace_view(self, name: Name, query: str) -> None:
        self.rows(f"CREATE OR REPLACE VIEW {self.qualified(name)} AS {query}")

    def create_keyed_table(self, name: Name, columns: dict[str, str], lookup: list[str]) -> None:
        listed = ", ".join(f"{column} {sql_type}" for column, sql_type in columns.items())
        self.rows(f"CREATE TABLE {self.qualified(name)} (id BIGINT PRIMARY KEY, {listed})")

    def in_transaction(self) -> bool:
        try:
            return self._is_atomic or self._transaction_id() == self._transaction_id()
        except duckdb.TransactionException:
            return True  # open, and aborted

    def _transaction_id(self) -> int:
        return int(self.raw.execute("SELECT txid_current()").fetchall()[0][0])

    def note_boundary(self) -> None:
        if (self._macros_at_risk or self._unrestored) and not self.in_transaction():
            functions.create_macros(self.raw)
            self._macros_at_risk = False
            while self._unrestored:
                self.rows(self._unrestored.pop(0))

    def restore_later(self, setting: str) -> None:
        """Run a SET now or, since an aborted transaction refuses it, when the transaction ends."""
        try:
            self.rows(setting)
        except duckdb.TransactionException:
            self._unrestored.append(setting)

    def atomic(self, user_write: bool = False) -> AbstractContextManager[None]:
        return self._atomic(nested=self.in_transaction())

    def new_transaction(self) -> AbstractContextManager[None]:
        return self._atomic(nested=False)

    @contextmanager
    def _atomic(self, nested: bool) -> Iterator[None]:
        was_atomic = self._is_atomic
        try:
            if not nested:
                self.raw.begin()
            try:
                self._is_atomic = True
                yield
            finally:
                self._is_atomic = was_atomic
            if not nested:
                # commit() would roll an aborted transaction back without a word.
                self._transaction_id()
                self.raw.commit()
        except BaseException:
            if nested:
                self.fail_transaction()
            else:
                with suppress(duckdb.Error):
                    self.raw.rollback()
                    self.note_boundary()
            raise
        finally:
            if not nested:
                self.steps.clear()
        if not nested:
            self._free_replaced_blobs()

    def fail_transaction(self) -> None:
        with suppress(duckdb.Error):
            self.raw.execute("SELECT error('the statement failed')").fetchall()

    def lock(self, catalog: Name, entry: str, subject: str) -> None:
        with _locking, self.conflicts_as_busy(subject):
            self._take(catalog, entry)

    def _take(self, catalog: Name, entry: str) -> None:
        update = f"UPDATE {self.qualified(catalog)} SET holder = {_HOLDER} WHERE id = $id"
        self.rows(update, {"id": entry})

    def can_fold_here(self, catalog: Name, feed: Feed) -> bool:
        # Until it has written here, the transaction may be read-only or for another database.
        wrote = f"SELECT max(rowid) >= {_FIRST_UNCOMMITTED_ROWID} FROM {self.qualified(feed.log)}"
        entry = f"FROM {self.qualified(catalog)} WHERE id = $id"
        question = f"SELECT ({wrote}), holder, holder = {_HOLDER} {entry}"
        [(has_written, last_holder, held)] = self.rows(question, {"id": feed.id})
        if held or not has_written:
            return bool(held)
        # A conflict would abort the user's transaction, so another session tries the lock first.
        other = self.aside()
        with _locking:
            other.raw.begin()
            try:
                free = other.rows(f"SELECT holder {entry}", {"id": feed.id}) == [(last_holder,)]
                other._take(catalog, feed.id)
            except duckdb.Error:
                free = False
            finally:
                other.raw.rollback()
            if free:
                self._take(catalog, feed.id)
        return free

    @contextmanager
    def conflicts_as_busy(self, subject: str) -> Iterator[None]:
        try:
            yield
        except duckdb.TransactionException as error:
            if "conflict" not in str(error).lower():
                raise
            raise Busy(subject) from error

    def note_settings(self) -> None:
        self._settings = settings.current(self)

    def aside(self) -> "DuckEngine":
        if self._aside is None:
            self._aside = DuckEngine(self.raw.cursor(), register=None)
        side = self._aside
        if side._settings != self._settings:
            # A cursor starts from the global values. If the configuration is locked this fails.
            for name, value in self._settings.items() - settings.current(side).items():
                side.rows(f"SET SESSION {name} = {literal(value)}")
            side._settings = self._settings
        return side

    def _free_replaced_blobs(self) -> None:
        """An in-memory database keeps every replaced BLOB until a checkpoint, and makes none."""
        in_memory = "SELECT 1 FROM duckdb_databases() WHERE database_name = $name AND path IS NULL"
        for database in [d for d, size in self._replaced.items() if size > _CHECKPOINT_BYTES]:
            del self._replaced[database]
            with suppress(duckdb.Error):  # other transactions are writing; a later call will do
                if self.rows(in_memory, {"name": database}):
                    self.rows(f"CHECKPOINT {self.quote(database)}")

    def close(self) -> None:
        if self._aside is not None:
            self._aside.close()
        self.raw.close()
