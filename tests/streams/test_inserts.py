"""Every way into a stream gives what the same statement gives on a table."""

import sqlite3

import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from streams.support import ERRORS, Twins, counting, counts, rolled_back
from support import ENGINE_ERRORS

import resettable_sql as rs

COLUMNS = "k INTEGER, g TEXT DEFAULT 'none', w DOUBLE DEFAULT 2"
EVERYWHERE = [
    ("INSERT INTO @@ VALUES (1, 'a', 1), (1, 'a', 2), (2, NULL, 3), (NULL, 'b', 1)", None),
    ("INSERT INTO @@ VALUES ('3', 7, '1.5'), (3.0, '7', NULL)", None),
    ("INSERT INTO @@ VALUES (?, ?, ?)", [4, "it's; ?", 1]),
    ("INSERT INTO @@ VALUES ($k, $g, $k)", {"k": 5, "g": "a"}),
    ("INSERT INTO @@ (w, K) SELECT ?, i FROM source WHERE i < ?", [0.5, 9]),
    ("INSERT INTO @@ (k) SELECT $k", {"k": "6"}),
    ("INSERT INTO @@ SELECT CAST(i AS TEXT), i % 3, i FROM source", None),
    ("INSERT INTO @@ SELECT i, 'none', 1 FROM source WHERE i < 0", None),
    ("INSERT INTO @@ (k) SELECT 40 UNION ALL SELECT 41 ORDER BY 1 LIMIT 1", None),
    ("INSERT INTO @@ DEFAULT VALUES", None),
    ("INSERT INTO @@ AS x (k) SELECT 42", None),
    ("/* first */ insert -- into t\n into main.@@ (k) select 43; -- last", None),
    ("WITH c AS (SELECT i + ? AS j FROM source) INSERT INTO @@ (k) SELECT j FROM c", [50]),
    ("INSERT INTO @@ (k) WITH c AS (SELECT 99 AS j) SELECT j FROM c", None),
    ("WITH c AS (SELECT 1 j) INSERT INTO @@ (k) WITH d AS (SELECT 98 j) SELECT j FROM d", None),
]
ONLY = {
    "duckdb": [
        ("INSERT INTO @@ BY NAME SELECT 'b' AS G, i AS k FROM source", None),
        ("INSERT INTO @@ BY POSITION FROM source SELECT i / 2, 'half', 1", None),
        ("INSERT INTO @@ (SELECT 100.5, DATE '2026-01-01', true)", None),
        ("INSERT INTO @@ VALUES (101, DEFAULT, DEFAULT), ('102', 1.50, 1)", None),
        ("INSERT INTO @@ SELECT $2, $1, $2", ["c", 103]),
        ("INSERT INTO @@ (k) SELECT unnest(?)", [[104, 105]]),
        ("INSERT INTO @@ SELECT 106, 'x' COLLATE NOCASE, 1 UNION ALL SELECT 106, 'X', 1", None),
        ("PREPARE p AS INSERT INTO @@ VALUES (?, ?, 1); EXECUTE p(107, 'p')", None),
        ("PREPARE q AS INSERT INTO @@ (k) SELECT $n + i FROM source; EXECUTE q(n := 200)", None),
    ],
    "sqlite": [
        ("INSERT INTO @@ VALUES (:k, @g, :k)", {"k": 100, "g": "b"}),
        ("INSERT INTO @@ VALUES (?2, ?1, ?2)", ["c", 101]),
        ("INSERT INTO @@ VALUES ('text', x'00', 1), (1.5, 1.5, 1)", None),
        ("REPLACE INTO @@ (k) VALUES (102)", None),
        ("INSERT OR IGNORE INTO @@ (k) VALUES (103)", None),
    ],
}


def test_each_form_of_insert(db, mode):
    twins = Twins(db, COLUMNS)
    db(f"CREATE TABLE source AS SELECT i FROM {db.numbers(20)}")
    with mode(db):
        for statement, parameters in EVERYWHERE + ONLY[db.engine]:
            twins.both(statement, parameters)
            assert twins.stream() == twins.table(), statement


def test_executemany_and_row_counts(db, mode):
    twins = Twins(db, COLUMNS)
    with mode(db):
        for name in "ts":
            rows = ((i % 7, "ab"[i % 2], i) for i in range(30))
            many = db.con.executemany(f"INSERT INTO {name} VALUES (?, ?, ?)", rows)
        assert many.rowcount == 30
        assert db.con.executemany("INSERT INTO s VALUES (?, ?, ?)", []).rowcount == 0
        assert db.con.execute("INSERT INTO s (k) SELECT NULL UNION ALL SELECT NULL").rowcount == 2
    twins.check()


def test_a_stream_without_views_counts_its_rows_and_a_new_view_starts_empty(db, mode):
    db("CREATE STREAM s (k INTEGER)")
    with mode(db):
        assert db.con.execute(f"INSERT INTO s SELECT i FROM {db.numbers(5)}").rowcount == 5
        db("DELETE FROM s WHERE k = 1")
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS n FROM s")
    assert db.value("SELECT robust_estimate(n) FROM v") == 0


@pytest.mark.parametrize("make", [pd.DataFrame, pl.DataFrame, pa.table])
def test_data_frames_by_name(duck, mode, make):
    counting(duck)
    rows = make({"g": ["a", "a", "b"], "k": [1, 2, 2]})  # noqa: F841
    gone = make({"id": [1]})  # noqa: F841
    with mode(duck):
        duck.con.execute("INSERT INTO s BY NAME FROM rows")
        assert counts(duck) == {"a": 2, "b": 1}
        duck.con.execute("DELETE FROM s USING gone WHERE k = gone.id")
    assert counts(duck) == {"a": 1, "b": 1}


def test_a_source_that_can_be_read_only_once(duck, mode):
    counting(duck)
    reader = pa.table({"k": range(5000), "g": ["a"] * 5000}).to_reader(100)  # noqa: F841
    with mode(duck):
        duck.con.execute("INSERT INTO s FROM reader")
    assert counts(duck) == {"a": 5000}


def test_files(duck, mode, tmp_path):
    twins, csv, parquet = Twins(duck, COLUMNS), tmp_path / "a.csv", tmp_path / "a.parquet"
    csv.write_text("g|k\n007|1\n|2\n")
    duck(f"COPY (SELECT i, 'p', i FROM range(50) r(i)) TO '{parquet}'")
    with mode(duck):
        twins.both(f"COPY @@ (g, k) FROM '{csv}' (DELIMITER '|', HEADER)")
        twins.both(f"COPY @@ FROM '{parquet}'")
        twins.both(f"INSERT INTO @@ FROM '{parquet}'")
        twins.both("INSERT INTO @@ BY NAME FROM read_csv(?)", [str(csv)])
    twins.check()


def test_constraints_and_generated_columns(db, mode):
    columns = "k INTEGER NOT NULL, w DOUBLE CHECK (w < 10), g INTEGER GENERATED ALWAYS AS (k % 2)"
    twins = Twins(db, columns)
    with mode(db):
        twins.both(f"INSERT INTO @@ SELECT i, i FROM {db.numbers(10)}")
    for rows, message in (("NULL, 1", r"NOT NULL .* s\.k"), ("77, 10", "CHECK")):
        with pytest.raises(ENGINE_ERRORS, match=message) as caught, mode(db):
            db(f"INSERT INTO s SELECT 50, 1 UNION ALL SELECT {rows}")
        assert "_rs_" not in str(caught.value)
    twins.check()


def test_sequences_and_types_of_the_users_own(duck, mode):
    duck("CREATE SEQUENCE ids; CREATE TYPE mood AS ENUM ('up', 'it''s')")
    counting(duck, "k INTEGER DEFAULT nextval('ids'), g mood")
    with mode(duck):
        duck("INSERT INTO s (g) SELECT 'up' FROM range(5)")
        duck("INSERT INTO s (g) VALUES ('it''s')")
        duck("DELETE FROM s WHERE k = 2 AND g = 'up'")
    assert counts(duck) == {"up": 4, "it's": 1}
    assert duck.value("SELECT nextval('ids')") == 7


@pytest.mark.parametrize(("own", "offered"), [("COLLATE NOCASE", ""), ("", "COLLATE NOCASE")])
def test_a_filter_compares_in_the_collation_of_the_streams_column(db, mode, own, offered):
    twins = Twins(db, f"{COLUMNS}, tag TEXT {own}", where="tag = 'x'")
    db(f"CREATE TABLE source (k INTEGER, tag TEXT {offered})")
    db("INSERT INTO source VALUES (1, 'x'), (2, 'X')")
    with mode(db):
        twins.both("INSERT INTO @@ (k, tag) SELECT * FROM source")
    twins.check()


def test_several_views_each_take_their_own_rows(db, mode):
    columns = "k INTEGER, u TEXT, g TEXT, w DOUBLE"
    db(f"CREATE STREAM s ({columns}); CREATE TABLE t ({columns})")
    views = [
        ("g", "k", "w >= 0"),
        ("k % 3", "upper(u)", "g IS NOT NULL"),
        ("g", "CAST(u AS INTEGER)", "u < 'a'"),  # the filter keeps the cast from failing
        ("w > 0", "k", "k < 0"),
    ]
    for number, (group, key, where) in enumerate(views):
        select = f"{group} AS g, robust_card_sketch({key}) AS n FROM s WHERE {where} GROUP BY 1"
        db(f"CREATE MATERIALIZED VIEW v{number} AS SELECT {select}")
    total = "robust_concave_sketch((k, u), w, 'cap(5)') AS n FROM s WHERE w >= 0"
    db(f"CREATE MATERIALIZED VIEW capped AS SELECT {total}")
    rows = (
        "i % 11, CASE WHEN i % 4 = 0 THEN 'x' || (i % 5) WHEN i % 4 < 3 THEN '' || (i % 9) END, "
        "CASE WHEN i % 3 > 0 THEN 'g' || (i % 3) END, i % 7 - 1"
    )
    with mode(db):
        for name in "stst":
            db(f"INSERT INTO {name} SELECT {rows} FROM {db.numbers(300)}")
    for number, (group, key, where) in enumerate(views):
        exact = f"SELECT {group}, count(DISTINCT {key}) FROM t WHERE {where} GROUP BY 1"
        assert counts(db, f"v{number}") == dict(db(exact))
    totals = db("SELECT sum(w) FROM t WHERE w >= 0 GROUP BY k, u")
    assert db.value("SELECT n_estimate FROM capped_estimates") == sum(min(w, 5) for (w,) in totals)


def test_each_view_sees_the_same_draw_of_a_volatile_source(db, mode):
    db("CREATE STREAM s (k DOUBLE, g INTEGER)")
    for name, where in (("low", "k < 0"), ("high", "k >= 0")):
        select = f"SELECT robust_sum_sketch(k, g) AS n FROM s WHERE {where}"
        db(f"CREATE MATERIALIZED VIEW {name} AS {select}")
    with mode(db):
        db(f"INSERT INTO s SELECT random() - 0.5, 1 FROM {db.numbers(5000)}")
    assert (
        db.value("SELECT l.n_estimate + h.n_estimate FROM low_estimates l, high_estimates h")
        == 5000
    )


def test_a_bad_row_anywhere_changes_nothing(db, mode):
    twins = Twins(db, f"{COLUMNS}, unread INTEGER")
    twins.both("INSERT INTO @@ (k) VALUES (1)")
    weights = ["-1", "'inf'::DOUBLE", "'nan'::DOUBLE"] if db.is_duck else ["-1", "9e999", "'x'"]
    late = "INSERT INTO s (k, {}) SELECT i, CASE WHEN i < 2999 THEN {} ELSE {} END FROM "
    for weight in weights:
        with pytest.raises(rs.InputError, match="weight"), mode(db):
            db(late.format("w", 1, weight) + db.numbers(3000))
    if db.is_duck:
        with pytest.raises(ENGINE_ERRORS, match="Could not convert"), mode(db):
            db(late.format("unread", "'1'", "'x'") + db.numbers(3000))
    with pytest.raises(rs.InputError, match="weight"), mode(db):
        db.con.executemany("INSERT INTO s (k, w) VALUES (?, ?)", [(7, 1), (8, -1)])
    twins.check()


@pytest.mark.parametrize(
    "statement",
    [
        "INSERT INTO s SELECT 1",
        "INSERT INTO s (k) SELECT 1, 2",
        "INSERT INTO s (nothing) SELECT 1",
        "INSERT INTO s BY NAME SELECT 1 AS k, 2 AS k",
        "INSERT INTO s BY CHANCE SELECT 1, 'a'",
        "INSERT INTO s (SELECT 1) AS a CROSS JOIN (SELECT 'a') AS b",
        "INSERT OR NOT INTO s SELECT 1, 'a'",
        "INSERT INTO s SELECT 1, 'a') AS a(b, c), (SELECT 1",
        "INSERT INTO s SELECT ?, 'a'",
    ],
)
def test_an_insert_that_a_table_refuses(db, statement):
    counting(db)
    with pytest.raises(ERRORS):
        db(statement)
    assert counts(db) == {}


def test_rollback_takes_inserts_deletes_and_truncates_with_it(db):
    counting(db)
    db("CREATE TABLE audit (n INTEGER); INSERT INTO s VALUES (1, 'a'), (2, 'a')")
    with rolled_back(db):
        db("INSERT INTO audit VALUES (3)")
        db("INSERT INTO s SELECT n, 'b' FROM audit")
        db("DELETE FROM s WHERE k IN (SELECT n - 2 FROM audit)")
        assert counts(db) == {"a": 1, "b": 1}
        db("TRUNCATE s")
        assert counts(db) == {}
    db.reopen()
    assert counts(db) == {"a": 2}


def test_the_implicit_transactions_of_sqlite3(lite):
    counting(lite)
    con = rs.connect(sqlite3.connect(lite.path))
    for statement, before, after in (
        ("INSERT INTO s VALUES (1, 'a'), (2, 'a')", {}, {"a": 2}),
        ("DELETE FROM s WHERE k = 1", {"a": 2}, {"a": 1}),
    ):
        for end, expected in ((con.rollback, before), (con.commit, after)):
            con.execute(statement)
            assert con.in_transaction
            assert counts(lite) == before
            end()
            assert counts(lite) == expected
    con.execute("INSERT INTO s VALUES (3, 'a')")
    with pytest.raises(sqlite3.OperationalError):
        con.execute("INSERT INTO s VALUES (4)")
    con.commit()
    con.close()
    assert counts(lite) == {"a": 2}


def test_writes_while_a_sqlite_query_is_open(lite):
    counting(lite)
    lite(f"CREATE TABLE source AS SELECT i FROM {lite.numbers(4)}")
    for (i,) in lite.con.execute("SELECT i FROM source"):
        lite("INSERT INTO s VALUES (?, 'a')", [i])
        lite("DELETE FROM s WHERE k = ? - 2", [i])
    assert counts(lite) == {"a": 2}


def test_a_sampled_view_covers_the_truth_after_adds_and_deletes(db, mode):
    """Each interval fails with probability under 1e-6."""
    counting(db, options="capacity=8192, seed=3")
    interval = "SELECT robust_lower_bound(n, 1e-6), robust_upper_bound(n, 1e-6) FROM v"
    with mode(db):
        for statement, truth in (
            (f"INSERT INTO s SELECT i, 'a' FROM {db.numbers(40_000)}", 40_000),
            (f"INSERT INTO s SELECT i, 'a' FROM {db.numbers(60_000, 20_000)}", 60_000),
            ("DELETE FROM s WHERE k % 3 > 0", 20_000),
        ):
            db(statement)
            [(lower, upper)] = db(interval)
            assert truth / 3 < lower < truth < upper < truth * 2.5
