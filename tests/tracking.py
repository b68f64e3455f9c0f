"""One tracked table, and its view's answer read in each way."""

TABLE = """
    CREATE TABLE t (k INTEGER, g TEXT, w DOUBLE);
    INSERT INTO t VALUES (1, 'a', 1), (1, 'a', 2), (2, 'a', 4), (1, NULL, 8), (NULL, 'n', 1)
"""
KEYED = """
    CREATE TABLE t (id INTEGER PRIMARY KEY, k INTEGER, g TEXT, w DOUBLE);
    INSERT INTO t VALUES
        (1, 1, 'a', 1), (2, 1, 'a', 2), (3, 2, 'a', 4), (4, 1, NULL, 8), (5, NULL, 'n', 1)
"""
SKETCHES = "g, robust_card_sketch(k) AS n, robust_sum_sketch(k, w) AS s"
VIEW = f"CREATE MATERIALIZED VIEW v AS SELECT {SKETCHES} FROM t GROUP BY g"


def exact(db, table="t"):
    rows = db.raw(
        "SELECT g, count(DISTINCT k), coalesce(sum(CASE WHEN k IS NOT NULL THEN w END), 0) "
        f"FROM {table} GROUP BY g"
    )
    return {g: (n, s) for g, n, s in rows}


def read(run, view="v"):
    rows = run(f"SELECT g, robust_estimate(n), robust_estimate(s) FROM {view}")
    return {g: (n, s) for g, n, s in rows}


def stored(db, view="v"):
    """What the state table holds, read around the wrapper."""
    rows = db.raw(f"SELECT g, n_estimate, s_estimate FROM {view}_estimates")
    return {g: (n, s) for g, n, s in rows}


def check(db, table="t", view="v"):
    """Right at once, right through the wrapper, and then right without a scan."""
    truth = exact(db, table)
    assert read(db.raw, view) == truth
    assert read(db, view) == truth
    assert stored(db, view) == truth
