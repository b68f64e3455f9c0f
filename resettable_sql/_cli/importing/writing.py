"""One INSERT of a query's rows, so that all of them arrive or none."""

import sqlite3
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import duckdb

from ..._connection.connection import Connection
from ..._engines.model import Row
from ...errors import InputError
from .source import NUMBER, Source
from .values import for_sqlite

# Left alone, DuckDB keeps what it has read or written until it holds most of the machine's memory.
_MEMORY = "256MB"
_TICK, _TICK_ROWS = "_rs_tick", 50_000


@dataclass
class Writer:
    connection: Connection
    reader: duckdb.DuckDBPyConnection
    source: Source
    # The statement up to its rows. The query gives the columns v0, v1 and so on, then NUMBER.
    insert: str
    query: str
    is_stream: bool
    advance: Callable[[int], None]
    _latest: int = 0

    def write(self) -> int:
        run = self._into_duckdb if self.reader is self.connection.raw else self._into_sqlite
        self.reader.create_function(_TICK, self._tick, side_effects=True)
        self.reader.execute("SET enable_external_file_cache = false")
        try:
            self.reader.execute(f"SET memory_limit = '{_MEMORY}'")
            count = run()
        except duckdb.OutOfMemoryException:  # an index, for one, cannot go to disk
            self.connection.rollback()
            self.reader.execute("RESET memory_limit")
            count = run()
        self.reader.execute("RESET memory_limit")
        self.connection.commit()
        return count

    def _tick(self, _: int) -> bool:
        self.advance(_TICK_ROWS)
        return True

    def _selecting(self, items: str) -> str:
        ticking = f"CASE WHEN {NUMBER} % {_TICK_ROWS} = 0 THEN {_TICK}({NUMBER}) ELSE true END"
        return f"SELECT {items} FROM ({self.query}) WHERE {ticking}"

    def _into_duckdb(self) -> int:
        # No failure may follow a table's commit. A stream would stage its rows in a transaction.
        if not self.is_stream:
            self.connection.begin()
        rows = self._selecting(f"* EXCLUDE ({NUMBER})")
        [(count,)] = self.connection.execute(f"{self.insert} {rows}").fetchall()
        return int(count)

    def _into_sqlite(self) -> int:
        *kinds, _ = (row[1] for row in self.reader.execute(f"DESCRIBE {self.query}").fetchall())
        labels, connection = [f"v{place}" for place in range(len(kinds))], self.connection
        rows = self._rows(", ".join(map(for_sqlite, labels, kinds)))
        marks = f"VALUES ({', '.join('?' * len(labels))})"
        connection.execute("PRAGMA temp_store = FILE; BEGIN IMMEDIATE")
        try:
            if not self.is_stream:
                return int(connection.executemany(f"{self.insert} {marks}", rows).rowcount)
            # A stream would hold all of an `executemany` in memory.
            connection.raw.execute(f"CREATE TEMP TABLE _rs_import ({', '.join(labels)})")
            connection.raw.executemany(f"INSERT INTO temp._rs_import {marks}", rows)
            return int(connection.execute(f"{self.insert} SELECT * FROM temp._rs_import").rowcount)
        except sqlite3.IntegrityError as error:
            source = self.source
            row = f"A row of {source.origin}" if self.is_stream else source.place_of(self._latest)
            raise InputError(f"{row} is refused: {error}. Correct or remove it.") from None

    def _rows(self, items: str) -> Iterator[Row]:
        for row in self.reader.sql(self._selecting(f"{items}, {NUMBER}")).iter_rows():
            self._latest = row[-1]
            yield row[:-1]
