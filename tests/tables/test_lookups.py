"""The tables that a view joins to: every way to change one, and the joins that are refused."""

from contextlib import closing

import pytest
from support import ENGINE_ERRORS

import resettable_sql as rs

TABLES = """
    CREATE {} t (k INTEGER, c TEXT, w DOUBLE);
    CREATE TABLE r (c TEXT PRIMARY KEY, region TEXT, rate DOUBLE, note TEXT);
    INSERT INTO r (c, region, rate) VALUES ('de', 'EU', 1), ('fr', 'EU', 1), ('us', 'NA', 1)
"""
VIEW = """CREATE MATERIALIZED VIEW v AS SELECT region, robust_sum_sketch(k, w * rate) AS s
    FROM t LEFT JOIN r USING (c) GROUP BY region"""
ROWS = "INSERT INTO t VALUES (1, 'de', 1), (2, 'fr', 2), (3, 'us', 4), (4, 'jp', 8)"


@pytest.fixture
def joined(db):
    db(f"{TABLES.format('TABLE')}; {ROWS}; {VIEW}")
    return db


def check(db, lookup="r"):
    exact = f"SELECT region, coalesce(sum(w * rate), 0) FROM t LEFT JOIN {lookup} USING (c)"
    truth, read = set(db.raw(f"{exact} GROUP BY 1")), "SELECT region, robust_estimate(s) FROM v"
    assert set(db.raw(read)) == set(db(read)) == truth
    assert set(db.raw("SELECT region, s_estimate FROM v_estimates")) == truth


@pytest.mark.parametrize(
    "write",
    [
        "INSERT INTO r (c, region, rate) VALUES ('jp', 'Asia', 2)",
        "INSERT OR REPLACE INTO r (c, region, rate) VALUES ('fr', 'south', 2)",
        "INSERT INTO r (c) VALUES ('us') ON CONFLICT (c) DO UPDATE SET rate = 3",
        "UPDATE r SET rate = 2",
        "DELETE FROM r",
        "ALTER TABLE r DROP COLUMN note; UPDATE r SET rate = 2",
        "ALTER TABLE r ADD COLUMN w INTEGER; ALTER TABLE t ADD COLUMN region TEXT; "
        "INSERT INTO t (k, c, w) VALUES (9, 'de', 1); ALTER TABLE r DROP COLUMN w; "
        "ALTER TABLE t DROP COLUMN region",
        "BEGIN; UPDATE r SET rate = 2; SELECT * FROM v_estimates; ROLLBACK",
    ],
)
def test_writes_through_the_wrapper(joined, write):
    joined(write)
    check(joined)


def test_another_client_changes_a_lookup_and_then_replaces_it(joined):
    for script in (
        ["UPDATE r SET region = 'all'"],
        ["CREATE TABLE n AS SELECT c, c AS region, 5 AS rate FROM r", "DROP TABLE r",
         "INSERT INTO t VALUES (5, 'de', 16)", "CREATE TABLE r AS SELECT * FROM n"],
    ):  # fmt: skip
        joined.con.close()
        with closing(joined.foreign()) as other:
            for statement in script:
                other.execute(statement)
            assert all(p for (p,) in other.execute("SELECT pending FROM v_estimates").fetchall())
        joined.con = joined.connect()
        check(joined)


def test_a_row_that_arrives_while_the_lookup_changes(duck):
    duck(f"{TABLES.format('TABLE')}; {VIEW}")
    writer = duck.con.cursor()
    writer.execute(f"BEGIN; {ROWS}")
    duck("UPDATE r SET region = 'moved'")
    check(duck)
    writer.execute("COMMIT")
    check(duck)


def test_a_renamed_lookup_is_followed(joined):
    joined("ALTER TABLE r RENAME TO places; UPDATE places SET rate = 2")
    check(joined, "places")
    if not joined.is_duck:
        joined.raw("ALTER TABLE places RENAME TO again")
        joined.raw("UPDATE again SET rate = 3")
        check(joined, "again")


def test_a_replaced_or_hidden_lookup(duck):
    duck(f"{TABLES.format('TABLE')}; {ROWS}; {VIEW}")
    duck("CREATE OR REPLACE TABLE r AS SELECT 'jp' AS c, 7 AS region, 2 AS rate")
    check(duck)
    duck("CREATE TEMP TABLE r AS SELECT 'de' AS c, 1 AS region, 1 AS rate")
    duck.raw("INSERT INTO t VALUES (7, 'jp', 1)")
    with pytest.raises(ENGINE_ERRORS, match="temporary table hides"):
        duck.raw("FROM v")
    duck("DROP TABLE temp.r")
    assert dict(duck("SELECT region, s_estimate FROM v_estimates")) == {7: 18, None: 0}


@pytest.mark.parametrize("source", ["TABLE", "STREAM"])
def test_what_a_view_reads_of_a_lookup_stays(db, source):
    db(f"{TABLES.format(source)}; {VIEW}; {ROWS}")
    for change in ("DROP TABLE r", "ALTER TABLE r RENAME COLUMN rate TO price"):
        with pytest.raises(rs.StatementError, match=r"r is a table of v|column rate of r"):
            db(change)
    db("ALTER TABLE r RENAME TO places; INSERT INTO t VALUES (5, 'us', 16)")
    assert dict(db("SELECT region, s_estimate FROM v_estimates")) == {"EU": 3, "NA": 20, None: 0}
    db("DROP TABLE places CASCADE; INSERT INTO t VALUES (5, 'us', 16)")
    assert db.private_tables("_state") == []


def test_a_stream_joins_rows_as_they_arrive(db):
    db(f"{TABLES.format('STREAM')}; {VIEW}; {ROWS}")
    db("UPDATE r SET region = 'moved'; INSERT INTO t SELECT 1, 'de', 32")
    expected = {"EU": 3, "NA": 4, None: 0, "moved": 32}
    assert dict(db("SELECT region, s_estimate FROM v_estimates")) == expected


@pytest.mark.parametrize("bad", ["-1", "abs(-9223372036854775807 - k)"])
@pytest.mark.parametrize("mend", ["DELETE FROM t WHERE w = 0", "UPDATE t SET w = 1"])
def test_a_row_that_fails_behind_a_join_is_an_error_until_it_is_mended(db, bad, mend):
    db(f"{TABLES.format('TABLE')}; {ROWS}")
    db(VIEW.replace("w * rate", f"CASE WHEN w = 0 THEN {bad} ELSE w * rate END"))
    db("INSERT INTO t VALUES (1, 'de', 0)")
    with pytest.raises((rs.InputError, *ENGINE_ERRORS), match=r"weight|(?i:overflow)"):
        db("SELECT robust_estimate(s) FROM v")
    assert {figure for (figure,) in db("SELECT s_estimate FROM v_estimates")} == {None}
    db(mend)
    assert db.logged() == 0
    check(db)


def test_the_log_compares_as_the_source_does(db):
    db(
        "CREATE TABLE t (k INTEGER, c TEXT COLLATE NOCASE, n INTEGER); CREATE TABLE r (c TEXT); "
        "INSERT INTO r VALUES ('de'); CREATE MATERIALIZED VIEW v AS "
        "SELECT robust_card_sketch(k) s FROM t JOIN r ON t.c = r.c AND t.n = '1'"
    )
    db("INSERT INTO t VALUES (1, 'DE', 1), (2, 'de', 1), (3, 'fr', 1)")
    assert db.value("SELECT s_estimate FROM v_estimates") == 2


@pytest.mark.parametrize(
    "tables",
    [
        "t NATURAL JOIN r",
        "t, r WHERE t.c = r.c",
        "t CROSS JOIN r",
        'main.t INNER JOIN main."r" ON main.t.c = main.r.c',
        't left outer join r as "left" on t.c isnull or "left".c = t.c || \'\'',
        "t JOIN r a USING (c) JOIN r b ON a.rate = b.rate",
    ],
)
def test_ways_to_write_a_join(db, tables):
    db(f"{TABLES.format('TABLE')}; {ROWS}")
    query = "SELECT t.c, {} FROM " + tables + " GROUP BY t.c"
    db(f"CREATE MATERIALIZED VIEW v AS {query.format('robust_estimate(robust_sum_sketch(k, w))')}")
    db("INSERT INTO t VALUES (1, 'de', 16), (7, NULL, 1); DELETE FROM t WHERE k = 2")
    assert set(db("SELECT * FROM v")) == set(db(query.format("sum(w)")))


def test_a_natural_join_keeps_the_columns_that_it_first_matched(db):
    view = VIEW.replace("LEFT JOIN r USING (c)", "NATURAL LEFT JOIN r")
    db(f"{TABLES.format('TABLE')}; {ROWS}; {view}")
    db("ALTER TABLE r ADD COLUMN k INTEGER; INSERT INTO t VALUES (5, 'de', 16)")
    check(db)


def test_joins_that_are_refused(db):
    db(f"{TABLES.format('TABLE')}; CREATE STREAM s (c TEXT); CREATE VIEW p AS SELECT * FROM r")
    cases = {
        "t RIGHT JOIN r USING (c)": "RIGHT JOIN r: a view takes inner and left",
        "t FULL OUTER JOIN r USING (c)": "FULL OUTER JOIN r: a view takes inner and left",
        "t ASOF JOIN r USING (c)": "inner and left",
        "t JOIN t AS u USING (c)": "to itself",
        "t JOIN s USING (c)": "a stream keeps no rows",
        "t JOIN p USING (c)": r"it is a view. Use a stored table\.",
        "t JOIN missing USING (c)": "no such table",
        "t JOIN (SELECT * FROM r) AS q USING (c)": "Store this in a table",
        "t JOIN r TABLESAMPLE (1 ROWS) USING (c)": "Store this in a table",
        "t JOIN r ON random() > 0": "the join on random",
        "t JOIN r ON t.c IN (SELECT c FROM r)": "subquery",
        "t JOIN r ON r.rowid = 1": "row ?id",
        "t JOIN r ON t.c = r.typo": "typo",
        "t JOIN r ON t.c = r.c WHERE c = 'de'": "(?i)ambiguous",
        "t JOIN r ON t.c = r.c GROUP BY c": "(?i)ambiguous",
        "t JOIN r AS t ON 1 = 1": "two tables are called t",
        "t, read_csv('x.csv')": "only to the engine's own unnest",
        "t, json_each(json_array(random()))": "random",
    }
    for tables, reason in cases.items():
        with pytest.raises(rs.StatementError, match=reason):
            db(f"CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) FROM {tables}")
    assert db.private_tables("_state") == []


def test_a_join_cannot_depend_on_the_session(duck):
    duck(
        "CREATE TABLE t (k INTEGER, at_ TIMESTAMPTZ); CREATE TABLE days (at_ DATE); "
        "CREATE TABLE ages (k INTEGER, born DATE, age AS (current_date() - born)); "
        "CREATE MACRO json_tree(x) AS TABLE SELECT random() AS value"
    )
    for tables, reason in {
        "t JOIN days USING (at_)": "time zone",
        "t NATURAL JOIN days": "time zone",
        "t, generate_series(at_, at_, INTERVAL 1 DAY)": "time zone",
        "t JOIN ages ON age = t.k": "changes with time",
        "t, json_tree(k)": "engine's own",
    }.items():
        with pytest.raises(rs.StatementError, match=reason):
            duck(f"CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(t.k) FROM {tables}")
