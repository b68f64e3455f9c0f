"""SQLite's triggers find the row that changed, and no other."""

import random
import sqlite3
from contextlib import closing, suppress

import pytest
from tracking import VIEW, check, stored

COLUMNS = "k INTEGER, g TEXT, w DOUBLE"
KEYS = [
    "name TEXT COLLATE NOCASE, PRIMARY KEY (name COLLATE BINARY)) WITHOUT ROWID",
    "name TEXT, PRIMARY KEY (name COLLATE NOCASE)) WITHOUT ROWID",
    "name TEXT COLLATE RTRIM, PRIMARY KEY (g, name COLLATE NOCASE DESC)) WITHOUT ROWID",
    "name TEXT COLLATE NOCASE, PRIMARY KEY (name, name COLLATE BINARY)) WITHOUT ROWID",
    "name TEXT COLLATE NOCASE, PRIMARY KEY (name COLLATE RTRIM))",
    "name TEXT NOT NULL DEFAULT 'a', UNIQUE (name COLLATE NOCASE))",
    "name TEXT NOT NULL DEFAULT a, UNIQUE (name))",
]


@pytest.mark.parametrize("key", KEYS)
def test_a_key_with_its_own_collation_or_default(lite, key):
    table, coins = f"CREATE TABLE t ({COLUMNS}, {key}", random.Random(1)
    lite(f"PRAGMA synchronous = OFF; {table}; {VIEW}")
    with closing(sqlite3.connect(":memory:")) as plain:
        plain.execute(table)
        for step in range(24):
            name, k = coins.choice(["'a'", "'A'", "'a '", "'A '", "NULL"]), coins.randrange(4)
            write = coins.choice(
                [
                    *[f"INSERT OR REPLACE INTO t VALUES ({k}, 'g', {2**step}, {name})"] * 3,
                    f"UPDATE OR REPLACE t SET name = {name}, w = w + 1 WHERE k = {k}",
                    f"DELETE FROM t WHERE k = {k}",
                ]
            )
            for run in plain.execute, lite:
                with suppress(sqlite3.IntegrityError):
                    run(write)
            assert lite("SELECT * FROM t") == plain.execute("SELECT * FROM t").fetchall()
            check(lite)


def test_a_row_that_a_users_trigger_inserts_and_the_write_replaces(lite):
    lite(f"""
        CREATE TABLE t (id INTEGER PRIMARY KEY, {COLUMNS});
        CREATE TRIGGER mine BEFORE INSERT ON t WHEN NEW.k = 1
            BEGIN INSERT INTO t VALUES (NEW.id, 2, 'a', 8); END;
        {VIEW};
        INSERT OR REPLACE INTO t VALUES (1, 1, 'a', 1)
    """)
    check(lite)
    assert stored(lite) == {"a": (1, 1)}


def test_a_new_column_that_hides_the_rowid(lite):
    lite(f"CREATE TABLE t ({COLUMNS}); {VIEW}")
    with closing(lite.foreign()) as other:
        try:
            other.execute("ALTER TABLE t ADD rowid")
        except sqlite3.OperationalError as error:
            if "rowid alias" not in str(error):
                raise
            pytest.skip("this SQLite refuses such a column")
        other.execute("INSERT INTO t VALUES (1, 'a', 1, NULL)")
    check(lite)
    assert stored(lite) == {"a": (1, 1)}


def test_stored_triggers_that_compared_in_the_columns_collation_are_replaced(lite):
    lite(f"CREATE TABLE t ({COLUMNS}, {KEYS[0]}; {VIEW}")
    with closing(lite.foreign()) as other:
        query = "SELECT name, sql FROM sqlite_master WHERE type = 'trigger'"
        for name, sql in other.execute(query).fetchall():
            first = sql.replace(" AS _rs_row", "").replace("_rs_row.", "t.")
            other.executescript(f"DROP TRIGGER {name}; {first.replace(' COLLATE `BINARY`', '')}")
        other.execute("INSERT INTO t VALUES (1, 'a', 1, 'a'), (2, 'a', 2, 'A')")
    lite.reopen()
    assert lite("SELECT robust_estimate(s) FROM v") == [(3,)]
    lite("INSERT INTO t VALUES (3, 'a', 4, 'b'), (4, 'a', 8, 'B')")
    check(lite)


def test_another_clients_copy_and_rename(lite):
    lite(f"CREATE TABLE t ({COLUMNS}); {VIEW}")
    with closing(lite.foreign()) as other:
        other.executescript(f"""
            PRAGMA legacy_alter_table = ON;
            CREATE TABLE copy ({COLUMNS} NOT NULL); INSERT INTO copy VALUES (1, 'a', 2);
            DROP TABLE t; ALTER TABLE copy RENAME TO t
        """)
    check(lite)
    lite("INSERT INTO t VALUES (2, 'a', 4)")
    check(lite)
    assert stored(lite) == {"a": (2, 6)}
