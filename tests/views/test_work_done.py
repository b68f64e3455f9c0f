"""Counts of the engine's work, which no clock disturbs."""

import re

import duckdb
import pytest

ROWS = 200_000


def rows_touched(db, query):
    """The largest row count in DuckDB's plan, or the number of SQLite's instructions."""
    if db.is_duck:
        [(_, plan)] = db(f"EXPLAIN ANALYZE {query}")
        return max(int(n.replace(",", "")) for n in re.findall(r"│ ([\d,]+) rows? ", plan))
    steps = []
    db.con.raw.set_progress_handler(lambda: steps.append(1), 100)
    db(query)
    return 100 * len(steps)


@pytest.mark.parametrize("read", ["v", "v_estimates"])
@pytest.mark.parametrize(
    "definition",
    [
        "robust_card_sketch(k) AS s FROM t",
        "robust_card_sketch(k) AS s, robust_sum_sketch((k, g), 2) AS u FROM t WHERE k > 5",
        "g, robust_card_sketch(k) AS s FROM t GROUP BY g",
        "k % 2 AS g, robust_card_sketch(k) AS s FROM t GROUP BY 1",
        "robust_card_sketch(k) AS s FROM t WHERE k % 2 = 1",
        "g, robust_card_sketch(k) FILTER (WHERE u > 1) AS s FROM t "
        "LEFT JOIN big ON u = k GROUP BY ROLLUP (g)",
    ],
)
def test_reading_a_current_view_does_not_scan_its_table(db, definition, read):
    db(f"CREATE TABLE t AS SELECT i AS k, i % 3 AS g FROM {db.numbers(ROWS)}")
    if "JOIN big" in definition:
        db("CREATE TABLE big AS SELECT k AS u FROM t")
    db(f"CREATE MATERIALIZED VIEW v AS SELECT {definition}")
    assert rows_touched(db, f"SELECT * FROM {read}") < ROWS / 10
    if "GROUP BY" in definition:
        assert rows_touched(db, f"SELECT * FROM {read} WHERE g = 1") < ROWS / 10
    assert rows_touched(db, "SELECT sum(k % 2) FROM t") >= ROWS


def test_the_quick_way_to_read_a_view_cannot_be_told_from_the_stored_one(duck):
    duck("CREATE TABLE t AS SELECT range AS k, range % 2 AS g FROM range(5)")
    duck("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS s FROM t GROUP BY g")

    def outcome(con, query):
        try:
            return con.execute(query).description, sorted(map(repr, con.fetchall()))
        except duckdb.Error as error:
            return type(error), str(error)

    queries = ["FROM V", "FROM v_estimates WHERE g = 1", "SELECT typo FROM v", "SELECT v FROM v"]
    queries += ["SELECT main.v.g FROM v", "FROM v SELECT count(*)", "SELECT g FROM"]
    for change in ("INSERT INTO t VALUES (9, 1)", "CREATE TEMP TABLE v AS SELECT 7 AS g"):
        duck.raw(change)
        for query in queries:
            assert outcome(duck.con, query) == outcome(duck.con.raw, query)
