"""Totals, filters and joins, against the same query with count(DISTINCT)."""

import random

import pytest
from dashboards import LOOKUPS, VISITS, Dashboard, load, random_dashboard, random_write

import resettable_sql as rs

KPI = Dashboard(
    "visits AS v LEFT JOIN regions AS r USING (country)",
    ["r.region", "v.day"],
    "ROLLUP (r.region, v.day)",
    [[0, 1], [0], []],
    [("v.user_id", None, None), ("v.user_id", None, "v.paid")],
)
WEEK = Dashboard(
    "visits v JOIN calendar c ON v.day BETWEEN c.day - 6 AND c.day",
    ["c.day"],
    "c.day",
    [[0]],
    [("user_id", None, None), ("user_id", "cost", None)],
)


@pytest.mark.parametrize("source", ["TABLE", "STREAM"])
@pytest.mark.parametrize("board", [KPI, WEEK], ids=["kpi", "week"])
def test_from_no_rows_on(db, source, board):
    db(f"CREATE {source} visits {VISITS}; CREATE TABLE kept {VISITS}; {LOOKUPS}")
    db(board.create())
    board.check(db, "kept")
    for start in (0, 40):
        for table in ("visits", "kept"):
            assert load(db, table, random.Random(start), 40) == 40
        board.check(db, "kept")
    for table in ("visits", "kept"):
        db(f"DELETE FROM {table}")
    board.check(db, "kept")


@pytest.mark.parametrize("seed", range(8))
def test_random_views_and_writes(db, seed):
    choose = random.Random(seed)
    db(f"CREATE TABLE visits {VISITS}; {LOOKUPS}")
    load(db, "visits", choose, 30)
    db((board := random_dashboard(choose, db.is_duck)).create())
    for _ in range(8):
        for _ in range(choose.randint(1, 2)):
            choose.choice([db, db.raw])(random_write(choose))
        board.check(db)


@pytest.mark.parametrize("seed", range(8, 12))
def test_random_views_on_a_stream(db, seed):
    choose = random.Random(seed)
    db(f"CREATE STREAM visits {VISITS}; CREATE TABLE kept {VISITS}; {LOOKUPS}")
    db((board := random_dashboard(choose, db.is_duck)).create())
    for _ in range(3):
        db("CREATE TABLE batch AS SELECT * FROM kept LIMIT 0")
        load(db, "batch", choose, 15)
        db("INSERT INTO visits SELECT * FROM batch; INSERT INTO kept SELECT * FROM batch")
        db("DROP TABLE batch")
        board.check(db, "kept")


def test_a_null_group_is_not_the_total(db):
    db("CREATE TABLE t (k INTEGER, g TEXT); INSERT INTO t VALUES (1, NULL), (2, 'a'), (3, 'a')")
    db(
        "CREATE MATERIALIZED VIEW v AS SELECT CASE WHEN grouping(g) = 1 THEN 'all' ELSE g END "
        "AS g, robust_card_sketch(k) AS s FROM t GROUP BY ROLLUP (t.g)"
    )
    assert dict(db("SELECT g, s_estimate FROM v_estimates")) == {None: 1, "a": 2, "all": 3}


def test_sampled_totals_follow_deletes(db):
    """Seeded. With fresh coins the interval would miss in at most 1% of runs for each group."""
    db(f"CREATE TABLE t AS SELECT i AS k, i % 3 AS g FROM {db.numbers(30_000)}")
    sketch = "robust_card_sketch(k, 'capacity=4096, seed=3')"
    db(
        f"CREATE MATERIALIZED VIEW v AS SELECT g, {sketch} AS s, {sketch} FILTER (WHERE k % 2 = 0) "
        "AS even FROM t GROUP BY ROLLUP (g)"
    )
    for cut in (30_000, 24_000, 300):
        db(f"DELETE FROM t WHERE k >= {cut}")
        rows = db("SELECT g, s_lower, s_upper, even_lower, even_upper FROM v_estimates")
        assert len(rows) == 4
        for g, lower, upper, even_lower, even_upper in rows:
            truth = cut if g is None else cut // 3
            assert lower <= truth <= upper
            assert even_lower <= truth // 2 <= even_upper
            assert lower == upper or cut > 300


@pytest.mark.parametrize(
    "query",
    [
        "SELECT upper(lower(b)) || '!', (a + c) * 2, {n} FROM t GROUP BY lower(b), a + c",
        "SELECT a + c * 2, a + c, {n} FROM t GROUP BY a + c, a, c",
        "SELECT coalesce(t.a % 2, -1) AS odd, {n} + a % 2 AS n FROM t GROUP BY A % 2",
    ],
)
def test_expressions_over_the_groups(db, query):
    db("CREATE TABLE t (a INTEGER, b TEXT, c INTEGER)")
    db("INSERT INTO t VALUES (1, 'x', 5), (2, 'X', 4), (3, NULL, 7), (NULL, 'y', 1)")
    db(f"CREATE MATERIALIZED VIEW v AS {query.format(n='robust_estimate(robust_card_sketch(c))')}")
    assert set(db("SELECT * FROM v")) == set(db(query.format(n="count(DISTINCT c)")))


def test_grouping_in_a_select_list(db):
    db("CREATE TABLE t (k INTEGER, g TEXT); INSERT INTO t VALUES (1, 'a')")
    db("CREATE TABLE r AS SELECT g FROM t")
    db(
        "CREATE MATERIALIZED VIEW v AS SELECT r.g AS x, grouping(x) + 1 bits, grouping(r.g), "
        "robust_card_sketch(k) s FROM t JOIN r USING (g) GROUP BY ROLLUP (x,)"
    )
    rows = db('SELECT x, bits, "grouping(r.g)" FROM v_estimates ORDER BY bits')
    assert rows == [("a", 1, 0), (None, 2, 1)]


def test_a_part_that_only_looks_like_a_group_is_refused(db):
    db("CREATE TABLE t (a INTEGER, c INTEGER)")
    with pytest.raises(rs.StatementError, match="what GROUP BY names"):
        db(
            "CREATE MATERIALIZED VIEW v AS SELECT a + c * 2, robust_card_sketch(a) FROM t "
            "GROUP BY a + c"
        )


def test_time_bucket_needs_a_named_zone(duck):
    duck("CREATE TABLE t (k INTEGER, ts TIMESTAMPTZ); SET TimeZone = 'Asia/Tokyo'")
    query = "SELECT epoch(time_bucket(INTERVAL 1 DAY, ts{0})), {1} FROM t GROUP BY time_bucket("
    query += "INTERVAL 1 DAY, ts{0})"
    create, zone = "CREATE MATERIALIZED VIEW v AS ", ", 'Europe/Berlin'"
    with pytest.raises(rs.StatementError, match="time zone"):
        duck(create + query.format("", "robust_card_sketch(k)"))
    duck(create + query.format(zone, "robust_estimate(robust_card_sketch(k))"))
    duck("INSERT INTO t SELECT i, to_timestamp(1774600000 + i * 3600) FROM range(50) r(i)")
    duck("SET TimeZone = 'America/Lima'; DELETE FROM t WHERE k % 5 = 0")
    assert set(duck("FROM v")) == set(duck(query.format(zone, "count(DISTINCT k)")))


def test_the_limit_of_grouping_sets(db):
    db("CREATE TABLE t (k INTEGER); INSERT INTO t VALUES (1), (2)")
    create = "CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) s FROM t GROUP BY "
    for groups in (7, 40):
        with pytest.raises(rs.StatementError, match="more than 64 grouping sets"):
            db(create + f"CUBE ({', '.join(f'k + {i}' for i in range(groups))})")
    db(create + f"CUBE ({', '.join(f'k + {i}' for i in range(6))})")
    assert db("SELECT count(*), sum(s_estimate) FROM v_estimates") == [(127, 128)]


@pytest.mark.parametrize("source", ["TABLE", "STREAM"])
@pytest.mark.parametrize(
    "query",
    [
        "SELECT country, count(*), {n} AS n FROM visits GROUP BY country",
        "SELECT sum(cost) AS spend, count(day) seen, count(*) FILTER (WHERE paid), {n} FROM visits",
        "SELECT country, count(DISTINCT user_id) FROM visits GROUP BY 1",
        "SELECT count(*) FROM visits",
        "SELECT v.country, {n} AS n FROM visits v GROUP BY v.country HAVING n > 6",
        "SELECT country, {n} n FROM visits GROUP BY country, day % 2 "
        "HAVING count(*) > 4 AND day % 2 = 1",
    ],
)
def test_a_refusal_gives_statements_that_work(db, source, query):
    db(f"CREATE {source} visits {VISITS}; CREATE TABLE kept {VISITS}")
    sketch = "robust_estimate(robust_card_sketch(user_id))"
    with pytest.raises(rs.StatementError, match="Run:\n") as refused:
        db(f"CREATE MATERIALIZED VIEW v AS {query.format(n=sketch)}")
    create, *reading = str(refused.value).split("Run:\n")[1].strip().rstrip(";").split(";")
    db(create)
    load(db, "kept", random.Random(1), 60)
    db("DELETE FROM kept WHERE user_id IS NULL; INSERT INTO visits SELECT * FROM kept")
    expected = db(query.format(n="count(DISTINCT user_id)").replace("visits", "kept"))
    found = db(reading[0] if reading else "SELECT * FROM v")
    assert expected
    assert {row[: len(expected[0])] for row in found} == set(expected)


@pytest.mark.parametrize("source", ["TABLE", "STREAM"])
def test_rename(db, source):
    db(f"CREATE {source} t (k INTEGER, w DOUBLE); CREATE TABLE taken_estimates (a INTEGER)")
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_sum_sketch(k, w) s FROM t")
    db("INSERT INTO t VALUES (1, 2)")
    for name in ("t", "taken"):
        with pytest.raises(rs.StatementError, match="already exists"):
            db(f"ALTER MATERIALIZED VIEW v RENAME TO {name}")
    db('ALTER MATERIALIZED VIEW v RENAME TO "w w"; ALTER MATERIALIZED VIEW IF EXISTS v RENAME TO x')
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) s FROM t")
    db.reopen()
    db("INSERT INTO t VALUES (2, 3)")
    assert db.value('SELECT s_estimate FROM "w w_estimates"') == 5
    assert sorted(db("SELECT name FROM robust_views WHERE kind = 'view'")) == [("v",), ("w w",)]
    with pytest.raises(rs.InputError, match="view w w"):
        db("INSERT INTO t VALUES (2, -3)")
