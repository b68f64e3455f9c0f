"""A write to a tracked table does what it does to an untracked one, and the engine reads names."""

import sqlite3

import duckdb
import pytest
from tracking import KEYED, VIEW, check, exact, stored

import resettable_sql as rs

UPSERT = "INSERT OR REPLACE INTO t"
SCRIPTS = [
    f"SET default_order = 'DESC'; {UPSERT} VALUES (1, 50, 'z', 6)",
    f"{UPSERT} (`id`, `k`) VALUES (1, 20)",
    f"{UPSERT} VALUES (1, 2, 'one'\n'text', 3)",
    f"SET VARIABLE x = 7; {UPSERT} VALUES (1, $x, 'a', $X)",
    f"{UPSERT} (k, id) SELECT 1, 1 -- a comment\nRETURNING k, k, id",
    f"CREATE TABLE relation AS SELECT 1 AS other; {UPSERT} VALUES (1, 2, 'a', 3) RETURNING *",
    f"SET enable_external_access = false; {UPSERT} VALUES (1, 2, 'a', 3) RETURNING g",
    "INSERT INTO t (id, k) VALUES (1, 1) ON CONFLICT (id) DO UPDATE SET (id, k) = (70, 7)",
    "WITH d AS (DELETE FROM t WHERE id = 1 RETURNING *) INSERT INTO t SELECT 8, 5, g, w FROM d",
    "WITH d AS (DELETE FROM t WHERE k = 1 RETURNING id) SELECT id FROM d ORDER BY id",
    "CREATE SEQUENCE q START 20; PREPARE p AS INSERT INTO t SELECT i + 9, $1, 'a', $1 "
    "FROM range(3) r(i); EXECUTE p(nextval('q'))",
    f"CREATE SEQUENCE q START 20; PREPARE p AS {UPSERT} SELECT i, $N, $g, $n FROM range(3) r(i);"
    "EXECUTE p(n := nextval('q'), G := upper('it''s'))",
    "PREPARE p AS UPDATE t SET w = $1 WHERE id = $2; EXECUTE p(sqrt(2), 1)",
]


@pytest.mark.parametrize("script", SCRIPTS)
def test_duckdb_scripts(duck, script):
    duck(f"{KEYED}; {VIEW}")
    with duckdb.connect() as plain:
        plain.execute(KEYED)
        for sql in (script, "FROM t ORDER BY id"):
            assert duck(sql) == plain.execute(sql).fetchall()
    check(duck)


@pytest.mark.parametrize(
    "sql",
    [f"{UPSERT} VALUES (1, 2)", f"{UPSERT} (id, id) VALUES (1, 2)", f"{UPSERT} (no) VALUES (1)"],
)
def test_an_upsert_that_is_wrong_fails_in_the_engines_way(duck, sql):
    duck(f"{KEYED}; {VIEW}")
    with pytest.raises((duckdb.BinderException, duckdb.CatalogException)) as caught:
        duck(sql)
    assert "_rs_" not in str(caught.value)
    check(duck)


def test_parameters_that_differ_in_case_on_sqlite(lite):
    lite("CREATE STREAM s (k INTEGER)")
    lite("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS n FROM s")
    lite("INSERT INTO s VALUES (1), (2), (3)")
    lite("DELETE FROM s WHERE k IN (:a, :A)", {"a": 1, "A": 2})
    assert lite.value("SELECT n_estimate FROM v_estimates") == 1


@pytest.mark.parametrize("path", ["a,b,main", "b,main", "a,main,b", "other.main,memory.main"])
def test_a_name_means_what_the_search_path_says(path):
    con = rs.connect()
    con.execute("""
        CREATE STREAM t (k INTEGER);
        CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t;
        INSERT INTO t FROM range(5); ATTACH ':memory:' AS other; CREATE SCHEMA a; CREATE SCHEMA b;
        CREATE TABLE b.t AS SELECT 1 AS k; CREATE TABLE other.t AS SELECT 1 AS k
    """)
    con.execute(f"SET search_path = '{path}'; DELETE FROM t")
    left = "SELECT s_estimate, (SELECT count(*) FROM memory.b.t), (SELECT count(*) FROM other.t)"
    expected = {"a,main,b": (0, 1, 1), "other.main,memory.main": (5, 1, 0)}.get(path, (5, 0, 1))
    assert con.execute(f"{left} FROM memory.main.v_estimates").fetchall() == [expected]


def test_nested_schemas(duck):
    duck("CREATE SCHEMA a; CREATE SCHEMA a.b; CREATE SCHEMA b; CREATE TABLE b.t (other TEXT)")
    duck(KEYED.replace(" t ", " a.b.t "))
    duck(VIEW.replace(" v ", " a.b.v ").replace(" t ", " a.b.t "))
    duck("CREATE STREAM a.b.s (k INTEGER)")
    duck("CREATE MATERIALIZED VIEW w AS SELECT robust_card_sketch(k) AS n FROM a.b.s")
    duck.reopen()
    duck("INSERT OR REPLACE INTO a.b.t VALUES (1, 7, 'a', 1); DELETE FROM A.B.T WHERE id = 2")
    duck("INSERT INTO a.b.s FROM range(3); DELETE FROM a.b.s WHERE k = 1")
    check(duck, "a.b.t", "a.b.v")
    assert duck.value("SELECT n_estimate FROM w_estimates") == 2
    assert duck("SELECT DISTINCT schema_name FROM robust_views WHERE name = 'v'") == [("a.b",)]
    with pytest.raises(rs.StatementError, match="in use by"):
        duck("DROP SCHEMA a CASCADE")
    duck("DROP SCHEMA b CASCADE; DROP STREAM a.b.s CASCADE; DROP TABLE a.b.t CASCADE")


@pytest.mark.parametrize("through", ["wrapper", "raw"])
def test_rows_from_a_users_row_trigger_count_once(duck, through):
    duck(f"{KEYED}; {VIEW}; CREATE TABLE inbox (id INTEGER)")
    insert = "INSERT INTO t VALUES (NEW.id, NEW.id % 3, 'a', 2)"
    duck(f"CREATE TRIGGER mine AFTER INSERT ON inbox FOR EACH ROW {insert}")
    (duck if through == "wrapper" else duck.raw)("INSERT INTO inbox FROM range(10, 30)")
    duck.raw("DROP TRIGGER mine ON inbox")
    check(duck)


def test_a_failed_executemany_still_erases_what_it_deleted(lite):
    lite(f"{KEYED}; {VIEW}")
    with pytest.raises(sqlite3.ProgrammingError):
        lite.con.executemany("DELETE FROM t WHERE k = ?", [[1], [2, 3]])
    assert stored(lite) == exact(lite) == {"a": (1, 4), "n": (0, 0)}


@pytest.mark.parametrize(
    ("sql", "count"),
    [
        ("UPDATE t SET w = 2 WHERE k = 1", 3),
        ("DELETE FROM t WHERE id = 99", 0),
        ("INSERT INTO t VALUES (9, 9, 'a', 1); SELECT * FROM v_estimates", 1),
        ("INSERT INTO s SELECT k FROM t", 5),
        ("INSERT INTO s SELECT k FROM t WHERE 0", 0),
        ("DELETE FROM s WHERE k = 1", 0),
        ("DELETE FROM t WHERE k = 1; DROP MATERIALIZED VIEW w", 3),
    ],
)
def test_changes_and_the_last_rowid_are_the_users(lite, sql, count):
    lite(f"{KEYED}; {VIEW}; CREATE STREAM s (k INTEGER)")
    lite("CREATE MATERIALIZED VIEW w AS SELECT k, robust_card_sketch(k) AS n FROM s GROUP BY k")
    lite(sql)
    assert lite("SELECT changes(), last_insert_rowid()") == [(count, 9 if "9, 9" in sql else 5)]


def test_a_write_that_fails_on_a_view_names_it(db):
    failing = "CAST(u AS INTEGER)" if db.is_duck else "json_extract(u, '$')"
    for source, kind in (("s", "STREAM"), ("t", "TABLE")):
        db(f"CREATE {kind} {source} (u TEXT, w DOUBLE)")
        for name, sketch in [
            ("plain", "robust_card_sketch(u)"),
            ("parsed", f"robust_card_sketch({failing})"),
            ("weighed", "robust_sum_sketch(u, w)"),
        ]:
            db(f"CREATE MATERIALIZED VIEW {name}_{source} AS SELECT {sketch} AS n FROM {source}")
        for form in ("VALUES ({})", "SELECT {}"):
            for row, culprit in (("'x', 1", "parsed"), ("'1', -1", "weighed")):
                with pytest.raises(Exception, match=f"{culprit}_{source}") as caught:
                    db(f"INSERT INTO {source} {form.format(row)}")
                assert "plain" not in str(caught.value)
