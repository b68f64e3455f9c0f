"""The engine's own connection beside a wrapper. Both have the table t, and the wrapper a view."""

import re
import sqlite3
from collections.abc import Iterator

import duckdb
import numpy as np
import pyarrow as pa

import resettable_sql as rs

TABLE = "CREATE TABLE t (id INTEGER PRIMARY KEY, k INTEGER, b BLOB)"
FILL = "INSERT INTO t VALUES (1, 10, ?), (2, 20, NULL), (3, 20, NULL)"
VIEW = "CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t"
ROWS = "SELECT id, k FROM t ORDER BY id"
_RANDOM_NAME = re.compile(r"(?<=_)[0-9a-f]{16}\b")
# Only the wrapper's database has private tables, and their random names can be the nearest.
_NEAREST_TABLE = re.compile(r'(Table with name .*)\nDid you mean ".*"\?')


class Twins:
    def __init__(self, open_raw):
        self.raw, self.wrapped = open_raw(), rs.connect(open_raw())
        for con in self:
            con.execute(TABLE)
        self.wrapped.execute(VIEW)
        self.refill()

    def __iter__(self):
        return iter((self.raw, self.wrapped))

    def refill(self):
        for con in self:
            con.execute("DELETE FROM t")
            con.execute(FILL, [b"abc"])
            con.commit()

    def close(self):
        for con in self:
            con.close()

    def agree(self, call):
        """What the call gives on both, be it an error."""
        expected, found = (outcome(call, con) for con in self)
        assert found == expected, f"{found!r:.500} on the wrapper, and raw {expected!r:.500}"
        return found

    def check_tables(self):
        """The tables are equal, and the view right."""
        self.agree(lambda con: con.execute("SELECT * FROM t ORDER BY id").fetchall())
        exact = self.raw.execute("SELECT count(DISTINCT k) FROM t").fetchone()[0]
        assert self.wrapped.execute("SELECT robust_estimate(s) FROM v").fetchone()[0] == exact

    def stored(self):
        """The stored estimate, which is None while changes wait to be folded."""
        return self.wrapped.raw.execute("SELECT s_estimate FROM v_estimates").fetchall()[0][0]


class Failure(tuple):
    """The class and text of an error."""


def outcome(call, con):
    try:
        return comparable(call(con), con)
    except Exception as error:
        return Failure((type(error), _RANDOM_NAME.sub("", _NEAREST_TABLE.sub(r"\1", str(error)))))


def comparable(value, con):
    if value is con:
        return "the connection"
    if isinstance(value, str):
        # DuckDB gives the count another name on a table with triggers. One test is about that.
        return _RANDOM_NAME.sub("", value).replace("count_star()", "Count")
    if isinstance(value, duckdb.DuckDBPyRelation):
        # A plain relation from a wrapper would print samples, and write round the router.
        assert (type(value) is duckdb.DuckDBPyRelation) != isinstance(con, rs.Connection)
        return "relation", comparable(value.description, con), sorted(map(repr, value.fetchall()))
    if isinstance(value, sqlite3.Cursor):
        rows = comparable(value.fetchall(), con)
        return "cursor", value.connection is con, value.description, rows, value.rowcount
    if isinstance(value, pa.RecordBatchReader):
        return value.read_all()
    if isinstance(value, dict):
        return {key: comparable(member, con) for key, member in value.items()}
    if isinstance(value, np.ndarray):
        return value.dtype, value.tolist()
    if isinstance(value, list | tuple | Iterator | sqlite3.Row):
        return type(value).__name__, [comparable(member, con) for member in value]
    if hasattr(value, "to_numpy"):
        return type(value), repr(value)
    return value


def public(*kinds):
    return {name for kind in kinds for name in dir(kind) if not name.startswith("_")}
