"""Upserts, REPLACE, MERGE, foreign keys and users' triggers leave a view right."""

import sqlite3
from contextlib import suppress

import pandas as pd
import pytest
from support import ENGINE_ERRORS
from tracking import KEYED, VIEW, check, exact, stored

import resettable_sql as rs
from resettable_sql._tables import folding

NEW = "VALUES (1, 7, 'b', 3), (9, 2, 'a', 5)"
UPSERTS = [
    f"INSERT OR REPLACE INTO @ {NEW}",
    f"INSERT OR IGNORE INTO @ {NEW}",
    f"INSERT INTO @ {NEW} ON CONFLICT DO NOTHING",
    f"INSERT INTO @ {NEW} ON CONFLICT DO UPDATE SET w = excluded.w",
    f"INSERT INTO @ AS x {NEW} ON CONFLICT (id) DO UPDATE SET w = x.w + excluded.w, g = NULL",
    f"INSERT INTO @ {NEW} ON CONFLICT (id) DO UPDATE SET k = 5 WHERE excluded.w > 100",
    f"INSERT INTO @ {NEW} ON CONFLICT (id) DO UPDATE SET k = excluded.k RETURNING id, k",
    "INSERT OR REPLACE INTO @ (w, id) VALUES (6, '3')",
    "WITH n AS (SELECT * FROM @) INSERT OR REPLACE INTO @ SELECT id + 1, k, g, w FROM n",
]
ON_DUCKDB = [
    "INSERT OR REPLACE INTO @ BY NAME SELECT 2 AS id, 'c' AS g, 4 AS k",
    "INSERT OR REPLACE INTO @ VALUES (1, DEFAULT, 'a', 1)",
    f"MERGE INTO @ USING ({NEW}) n(i, a, b, c) ON id = i WHEN MATCHED THEN UPDATE SET k = a "
    "WHEN NOT MATCHED THEN INSERT VALUES (i, a, b, c) WHEN NOT MATCHED BY SOURCE THEN DELETE",
    "UPDATE @ SET k = n.a, w = 5 FROM (VALUES (1, 7), (1, 7), (3, 8)) n(i, a) WHERE id = i",
    "DELETE FROM @ USING (VALUES (1), (1)) n(i) WHERE id = i",
    "TRUNCATE @",
]
ON_SQLITE = [
    f"REPLACE INTO @ {NEW}",
    "UPDATE OR REPLACE @ SET id = 3 WHERE id = 1",
    "UPDATE OR IGNORE @ SET id = 3, k = 9",
    f"INSERT INTO @ {NEW} ON CONFLICT (id) DO UPDATE SET id = 20",
]


def same_as_on_a_twin(db, statement):
    db(KEYED.replace(" t ", " twin "))
    ours, theirs = db(statement.replace("@", "t")), db(statement.replace("@", "twin"))
    # DuckDB counts a row that a join matches twice in another way when the table has a trigger.
    assert ours == theirs or "n(i) WHERE" in statement or "n(i, a) WHERE" in statement
    assert db("SELECT * FROM t ORDER BY id") == db("SELECT * FROM twin ORDER BY id")
    check(db)
    db("UPDATE t SET w = w + 1")
    assert stored(db) == exact(db)


@pytest.mark.parametrize("statement", UPSERTS)
def test_upserts(keyed, statement):
    same_as_on_a_twin(keyed, statement)


@pytest.mark.parametrize("statement", ON_DUCKDB)
def test_duckdb_forms(duck, statement):
    duck(f"{KEYED}; {VIEW}")
    same_as_on_a_twin(duck, statement)


@pytest.mark.parametrize("statement", ON_SQLITE)
def test_sqlite_forms(lite, statement):
    lite(f"{KEYED}; {VIEW}")
    same_as_on_a_twin(lite, statement)


def test_a_keyed_upsert_costs_no_rebuild(keyed, monkeypatch):
    monkeypatch.setattr(folding, "rebuild", None)
    keyed("INSERT OR REPLACE INTO t VALUES (?, ?, 'a', ?)", [1, 7, 3])
    upsert = "INSERT INTO t VALUES (?, 3, 'a', 1) ON CONFLICT (id) DO UPDATE SET w = t.w + 1"
    keyed.con.executemany(upsert, [[2], [8], [8]])
    assert stored(keyed) == exact(keyed)


def test_an_upsert_reads_its_source_once(duck):
    duck(f"{KEYED}; {VIEW}; CREATE SEQUENCE ids")
    duck("INSERT OR REPLACE INTO t SELECT nextval('ids'), 9, 'once', 1 FROM range(2)")
    assert duck("SELECT id FROM t WHERE g = 'once' ORDER BY id") == [(1,), (2,)]
    frame = pd.DataFrame({"id": [3], "k": [3], "g": ["frame"], "w": [3.0]})  # noqa: F841
    duck.con.execute("INSERT OR REPLACE INTO t FROM frame")
    check(duck)


@pytest.mark.parametrize(
    "statement",
    [
        "INSERT OR REPLACE INTO t VALUES (2, 1, 'a', 1), (1, 1, 'a', -1)",
        "INSERT INTO t VALUES (1, 1, 'a', 1) ON CONFLICT (id) DO UPDATE SET w = -1",
        "INSERT INTO t VALUES (1, 1, 'a', 1) ON CONFLICT (id) DO UPDATE SET missing = 1",
        "MERGE INTO t USING (SELECT 1 AS i) ON id = i WHEN MATCHED THEN UPDATE SET w = -1",
    ],
)
def test_a_failed_upsert_changes_nothing_and_keeps_the_triggers(keyed, statement):
    before = keyed("SELECT * FROM t")
    with pytest.raises((rs.InputError, *ENGINE_ERRORS)):
        keyed(statement)
    assert keyed("SELECT * FROM t") == before
    assert keyed.raw("SELECT DISTINCT state FROM robust_views") == [("current",)]
    check(keyed)


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
def test_upserts_in_a_transaction(keyed, end):
    keyed(f"BEGIN; INSERT INTO t VALUES (8, 8, 'a', 8); INSERT OR REPLACE INTO t {NEW}")
    keyed("INSERT OR REPLACE INTO t VALUES (8, 1, 'c', 1); DELETE FROM t WHERE id = 2")
    check(keyed)
    keyed(end)
    check(keyed)


def test_a_row_that_a_foreign_key_references(keyed):
    keyed("CREATE TABLE child (parent INTEGER REFERENCES t (id)); INSERT INTO child VALUES (1)")
    if not keyed.is_duck:
        keyed("PRAGMA foreign_keys = ON")
    keyed("UPDATE t SET k = 9, w = 3 WHERE id = 1")
    check(keyed)
    with pytest.raises(ENGINE_ERRORS, match=r"(?i)foreign key"):
        keyed("DELETE FROM t WHERE id = 1")
    check(keyed)


def test_a_cascade_from_another_table(lite):
    lite("PRAGMA foreign_keys = ON; CREATE TABLE people (k INTEGER PRIMARY KEY)")
    lite("INSERT INTO people VALUES (1), (2)")
    lite(KEYED.replace("k INTEGER", "k INTEGER REFERENCES people ON DELETE CASCADE"))
    lite(f"{VIEW}; DELETE FROM people WHERE k = 1")
    assert stored(lite) == exact(lite) == {"a": (1, 4), "n": (0, 0)}


def test_a_users_trigger_that_writes_to_the_table(keyed):
    body = "DELETE FROM t WHERE k IN (SELECT k FROM requests)"
    body = f"FOR EACH STATEMENT {body}" if keyed.is_duck else f"BEGIN {body}; END"
    keyed(
        f"CREATE TABLE requests (k INTEGER); CREATE TRIGGER erase AFTER INSERT ON requests {body}"
    )
    keyed("INSERT INTO requests VALUES (1)")
    assert stored(keyed) == exact(keyed) == {"a": (1, 4), "n": (0, 0)}


@pytest.mark.parametrize(
    "body",
    [
        "AFTER INSERT ON t BEGIN UPDATE t SET k = k + 100 WHERE id = NEW.id; END",
        "AFTER INSERT ON t BEGIN UPDATE t SET w = w + 1 WHERE id = NEW.id; END",
        "AFTER INSERT ON t BEGIN DELETE FROM t WHERE id = NEW.id; END",
        "AFTER INSERT ON t BEGIN SELECT RAISE(IGNORE); END",
        "AFTER UPDATE ON t BEGIN SELECT RAISE(IGNORE); END",
        "AFTER INSERT ON t WHEN NEW.id = 20 BEGIN SELECT RAISE(FAIL, 'the row stays'); END",
        "BEFORE DELETE ON t BEGIN SELECT RAISE(IGNORE); END",
        "BEFORE UPDATE ON t BEGIN UPDATE t SET g = 'moved' WHERE id = OLD.id; END",
    ],
)
@pytest.mark.parametrize("first", [True, False])
def test_a_users_trigger_on_the_table_itself(lite, body, first):
    steps = [f"CREATE TRIGGER mine {body}", VIEW]
    lite("; ".join([KEYED, *(steps if first else reversed(steps))]))
    for write in (f"REPLACE INTO t {NEW}", "INSERT INTO t VALUES (20, 3, 'a', 2)",
                  "UPDATE t SET k = 4 WHERE id = 2", "DELETE FROM t WHERE id = 3"):  # fmt: skip
        with suppress(sqlite3.IntegrityError):
            lite(write)
        check(lite)
        lite.reopen()


@pytest.mark.parametrize(
    "schema",
    [
        "CREATE TABLE t (id INTEGER PRIMARY KEY, k, g, w)",
        "CREATE TABLE t (id TEXT PRIMARY KEY, k, g, w) WITHOUT ROWID",
        "CREATE TABLE t (id UNIQUE ON CONFLICT REPLACE, k, g, w)",
        "CREATE TABLE t (id, k, g, w, UNIQUE (g COLLATE NOCASE))",
        "CREATE TABLE t (id, k, g, w); CREATE UNIQUE INDEX i ON t (lower(g))",
        "CREATE TABLE t (id, k, g, w); CREATE UNIQUE INDEX i ON t (id) WHERE w > 0",
    ],
)
@pytest.mark.parametrize("recursive", ["ON", "OFF"])
def test_a_replace_from_a_client_that_knows_nothing(lite, schema, recursive):
    lite(f"{schema}; INSERT INTO t VALUES (1, 1, 'a', 1), (2, 2, 'b', 2); {VIEW}")
    client = lite.foreign()
    client.execute(f"PRAGMA recursive_triggers = {recursive}")
    client.execute("REPLACE INTO t VALUES (1, 5, 'A', 7)")
    client.close()
    assert exact(lite) == {"A": (1, 7), "b": (1, 2)}
    check(lite)


def test_a_unique_index_that_another_client_adds_later(lite):
    lite(f"{KEYED}; {VIEW}")
    client = lite.foreign()
    client.executescript("CREATE UNIQUE INDEX i ON t (g, w); REPLACE INTO t VALUES (9, 9, 'a', 4)")
    client.close()
    check(lite)


def test_copy(duck, tmp_path):
    duck(f"{KEYED}; {VIEW}")
    (tmp_path / "rows.csv").write_text("id,k,g,w\n10,7,a,1\n11,7,q,2\n")
    duck(f"COPY t FROM '{tmp_path / 'rows.csv'}'")
    check(duck)


def test_a_raw_duckdb_client_is_refused_an_upsert(duck):
    """The README lists this among the limits."""
    duck(f"{KEYED}; {VIEW}")
    for statement in (UPSERTS[0], UPSERTS[3], ON_DUCKDB[2], "ALTER TABLE t RENAME TO u"):
        with pytest.raises(ENGINE_ERRORS, match=r"(?i)trigger|depend"):
            duck.raw(statement.replace("@", "t"))
    check(duck)


@pytest.mark.parametrize(
    "statement",
    ["INSERT INTO v VALUES (1)", "DELETE FROM v", "DROP VIEW v_estimates", "DROP TABLE v"],
)
def test_the_view_itself_takes_no_write(keyed, statement):
    with pytest.raises(rs.StatementError, match="DROP MATERIALIZED VIEW v"):
        keyed(statement)
    check(keyed)
