"""A database file on either engine, with the few shortcuts that SQL tests share."""

import json
import sqlite3

import duckdb

import resettable_sql as rs

ENGINE_ERRORS = (duckdb.Error, sqlite3.Error)


class Database:
    def __init__(self, engine, folder, name="data"):
        self.engine, self.folder = engine, folder
        self.path = folder / f"{name}.{engine}"
        self.is_duck = engine == "duckdb"
        self.con = self.connect()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.con.close()

    def connect(self, **options):
        return rs.connect(self.path, engine=self.engine, **options)

    def reopen(self, **options):
        self.con.close()
        self.con = self.connect(**options)

    def foreign(self):
        """A client that knows nothing of the package. On DuckDB, close the others first."""
        if self.is_duck:
            return duckdb.connect(self.path)
        return sqlite3.connect(self.path, isolation_level=None)

    def __call__(self, sql, parameters=None):
        """The rows of a statement or script run through the wrapper."""
        return self.con.execute(sql, parameters).fetchall()

    def raw(self, sql, parameters=()):
        """The rows of a statement run around the wrapper."""
        return self.con.raw.execute(sql, parameters).fetchall()

    def value(self, sql, parameters=None):
        [(value,)] = self(sql, parameters)
        return value

    def numbers(self, stop, start=0):
        """A relation whose column i runs from start up to stop."""
        if self.is_duck:
            return f"range({start}, {stop}) AS numbers(i)"
        steps = f"SELECT {start} UNION ALL SELECT i + 1 FROM n WHERE i + 1 < {stop}"
        return f"(WITH RECURSIVE n(i) AS ({steps}) SELECT i FROM n) AS numbers"

    def list(self, values):
        """A parameter that the engine's functions take as a list."""
        return values if self.is_duck else json.dumps(values)

    def private_tables(self, suffix=""):
        names = self.raw("SELECT name FROM sqlite_master WHERE type = 'table'")
        return [name for (name,) in names if name.startswith("_rs_") and name.endswith(suffix)]

    def logged(self):
        """The number of rows waiting in all change logs."""
        counts = (self.raw(f"SELECT count(*) FROM {log}") for log in self.private_tables("_log"))
        return sum(count for [(count,)] in counts)
