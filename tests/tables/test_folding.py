"""Views over tables: what they answer, and when they fold."""

import json

import pytest
from support import ENGINE_ERRORS
from tracking import exact, read, stored

import resettable_sql as rs
from resettable_sql._sketch import blob
from resettable_sql._sketch.mixed import to_values
from resettable_sql._tables.folding import MAX_NETTED_ROWS
from resettable_sql._tables.schedule import LOG_BOUND


@pytest.mark.parametrize(
    "change",
    [
        "INSERT INTO t VALUES (3, 'b', 1), (1, NULL, 1), (NULL, 'only null keys', 1)",
        "DELETE FROM t WHERE w = 2",
        "DELETE FROM t WHERE g = 'a'",
        "DELETE FROM t WHERE g IS NULL OR g = 'n'",
        "DELETE FROM t",
        "UPDATE t SET g = 'b', w = w + 1 WHERE k = 1",
        "UPDATE t SET k = NULL",
        "UPDATE t SET w = 0",
    ],
)
def test_a_write_is_followed_through_the_wrapper_and_around_it(tracked, change):
    tracked.raw("BEGIN")
    tracked.raw(change)
    assert read(tracked.raw) == exact(tracked)
    tracked.raw("ROLLBACK")
    assert stored(tracked) == exact(tracked)
    tracked(change)
    assert read(tracked) == stored(tracked) == exact(tracked)
    assert tracked.logged() == 0


def test_a_current_view_does_not_read_its_table(tracked):
    [state] = tracked.private_tables("_state")
    planted = tracked.value("SELECT robust_card_sketch(1)")
    tracked.raw(f"UPDATE {state} SET s0 = ?", [planted])
    assert {n for n, _ in read(tracked).values()} == {1}


def test_estimates_are_null_while_behind_and_need_no_functions(tracked):
    tracked.con.close()
    client = tracked.foreign()
    query = "SELECT g, n_estimate, n_lower, n_upper, pending FROM v_estimates WHERE g IN ('a', 'z')"
    assert client.execute(query).fetchall() == [("a", 2, 2, 2, False)]
    client.execute("INSERT INTO t VALUES (9, 'z', 1)")
    assert sorted(client.execute(query).fetchall()) == [(g, None, None, None, True) for g in "az"]
    client.close()
    tracked.con = tracked.connect()
    assert sorted(tracked(query)) == [("a", 2, 2, 2, False), ("z", 1, 1, 1, False)]


def test_a_read_only_connection_is_never_stale(tracked):
    tracked.con.close()
    client = tracked.foreign()
    client.execute("DELETE FROM t WHERE k = 2")
    client.close()
    tracked.con = tracked.connect(read_only=True)
    assert read(tracked) == exact(tracked)
    assert tracked.logged() == 1


def test_inserts_wait_for_a_read_a_sync_or_a_close(tracked):
    for catch_up in (lambda: read(tracked), lambda: tracked.con.sync(), tracked.reopen):
        tracked("INSERT INTO t VALUES (5, 'a', 1)")
        assert tracked.logged() == 1
        catch_up()
        assert tracked.logged() == 0
        assert stored(tracked) == exact(tracked)


def test_the_log_is_folded_at_its_bound(tracked):
    tracked(f"INSERT INTO t SELECT i % 10, 'a', 1 FROM {tracked.numbers(LOG_BOUND - 1)}")
    assert tracked.logged() == LOG_BOUND - 1
    tracked("INSERT INTO t VALUES (1, 'a', 1)")
    assert tracked.logged() == 0
    assert stored(tracked) == exact(tracked)


@pytest.mark.parametrize("rows", [MAX_NETTED_ROWS, MAX_NETTED_ROWS + 1])
def test_large_deletes_on_both_sides_of_the_netting_limit(tracked, rows):
    tracked(f"INSERT INTO t SELECT i % 999, 'big', 3 FROM {tracked.numbers(rows)}")
    tracked("INSERT INTO t VALUES (7, 'big', 1); DELETE FROM t WHERE w = 3 AND 1 = 0")
    tracked("DELETE FROM t WHERE w = 3")
    assert stored(tracked) == exact(tracked)


def test_a_huge_weight_that_comes_and_goes_leaves_the_small_ones(tracked):
    tracked.raw("INSERT INTO t VALUES (7, 'a', 1e30), (7, 'a', 1)")
    tracked.raw("DELETE FROM t WHERE w = 1e30")
    assert read(tracked) == stored(tracked) == exact(tracked)


@pytest.mark.parametrize("end", ["COMMIT", "commit()", "autocommit"])
def test_a_deleted_key_is_in_none_of_our_tables_once_committed(db, end):
    db("CREATE TABLE t (k TEXT, g TEXT)")
    db("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS s FROM t GROUP BY g")
    db("INSERT INTO t VALUES ('secret', 'a'), ('kept', 'a'), ('other', 'secret')")
    db.con.sync()
    db("INSERT INTO t VALUES ('secret', 'b')")

    def held():
        cells = [
            c
            for name in db.private_tables()
            for row in db.raw(f"SELECT * FROM {name}")
            for c in row
        ]
        keys = [to_values(blob.decode(cell).keys) for cell in cells if isinstance(cell, bytes)]
        return repr([cell for cell in cells if not isinstance(cell, bytes)] + keys)

    assert "secret" in held()
    if end != "autocommit":
        db("BEGIN")
    db("DELETE FROM t WHERE 'secret' IN (k, g)")
    if end != "autocommit":
        db(end) if end == "COMMIT" else db.con.commit()
    assert "secret" not in held()
    assert "kept" in held()


def test_what_is_left_is_estimated_well_after_99_percent_goes(duck):
    """Seeded. 5% is over seven standard errors, so a fresh seed fails less than once in 1e11."""
    duck("CREATE TABLE t AS SELECT i AS k FROM range(8_000_000) t(i)")
    duck("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k, 'seed=1') AS s FROM t")
    for kept, count in ((1, 8_000_000), (100, 80_000)):
        duck(f"DELETE FROM t WHERE k % {kept} <> 0")
        [(estimate, error)] = duck("SELECT robust_estimate(s), robust_stderr(s) FROM v")
        assert estimate == pytest.approx(count, rel=0.05)
        assert 0 < error < 0.01 * count


def test_small_deletes_end_in_a_rebuild_that_keeps_the_counter(db):
    """Seeded; for a fresh seed the false-alarm rate is at most 1e-6."""
    db(f"CREATE TABLE t AS SELECT i AS k FROM {db.numbers(20_000)}")
    db(
        "CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k, 'capacity=4096, seed=1') s "
        "FROM t"
    )
    steps = []
    for left in (15_000, 9000, 5000, 2000):
        db(f"DELETE FROM t WHERE k >= {left}")
        [(lower, upper, described)] = db(
            "SELECT robust_lower_bound(s, 1e-6), robust_upper_bound(s, 1e-6), "
            "robust_describe(s) FROM v"
        )
        assert lower <= left <= upper < 3.5 * lower
        steps.append(json.loads(described)["steps"])
    assert lower == upper
    assert steps == sorted(set(steps))


def test_partial_deletes_leave_each_key_its_remainder_when_sampled(db):
    """Seeded; five standard errors, so a fresh seed fails less than once in 1e6 per check."""
    db(f"CREATE TABLE t AS SELECT i % 20000 AS k, 1.0 + i % 3 AS w FROM {db.numbers(60_000)}")
    sketch = "robust_concave_sketch(k, w, 'cap(5)', 'capacity=16384, seed=2')"
    db(f"CREATE MATERIALIZED VIEW v AS SELECT {sketch} AS s FROM t")
    for change in ("DELETE FROM t WHERE w = 2", "UPDATE t SET w = 0.5 WHERE w = 1"):
        db(change)
        truth = sum(min(float(v), 5) for (v,) in db("SELECT sum(w) FROM t GROUP BY k"))
        [(estimate, error)] = db("SELECT robust_estimate(s), robust_stderr(s) FROM v")
        assert 0 < abs(estimate - truth) < 5 * error < 0.12 * truth


@pytest.mark.parametrize("weight", ["-1", "1e308 * 10", "1e101", "'nan'"])
def test_a_bad_weight_changes_neither_table_nor_sketch(tracked, weight):
    before = exact(tracked)
    for write in (
        f"INSERT INTO t VALUES (8, 'a', 1), (9, 'a', {weight})",
        f"UPDATE t SET w = {weight}",
    ):
        with pytest.raises(rs.InputError, match=r"view v found .*weight.* in w"):
            tracked(write)
        with pytest.raises(ENGINE_ERRORS, match="weight"):
            tracked.raw(write)
    assert exact(tracked) == stored(tracked) == before


def test_a_table_with_a_bad_weight_gets_no_view(db):
    db("CREATE TABLE t (k INTEGER, w DOUBLE); INSERT INTO t VALUES (1, -1)")
    with pytest.raises(rs.InputError, match="weight -1"):
        db("CREATE MATERIALIZED VIEW v AS SELECT robust_sum_sketch(k, w) FROM t")
    assert db("SELECT name FROM sqlite_master") == [("t",)]
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_sum_sketch(k, w) s FROM t WHERE w >= 0")
    db("INSERT INTO t VALUES (2, -1), (3, 4)")
    assert db.value("SELECT s_estimate FROM v_estimates") == 4


def test_refresh_rebuilds_a_damaged_view(tracked):
    [state] = tracked.private_tables("_state")
    tracked.raw(f"UPDATE {state} SET s0 = ?", [b"damaged"])
    with pytest.raises(rs.FormatError):
        read(tracked)
    tracked("REFRESH MATERIALIZED VIEW v")
    assert read(tracked) == exact(tracked)


def test_create_and_drop_variants(tracked):
    again = "v AS SELECT robust_card_sketch(g) AS s FROM t"
    with pytest.raises(rs.StatementError, match="IF NOT EXISTS"):
        tracked(f"CREATE MATERIALIZED VIEW {again}")
    tracked(f"CREATE MATERIALIZED VIEW IF NOT EXISTS {again}")
    with pytest.raises(rs.StatementError, match="nope"):
        tracked("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT robust_card_sketch(nope) FROM t")
    assert read(tracked) == exact(tracked)
    tracked(f"CREATE OR REPLACE MATERIALIZED VIEW {again}")
    assert tracked.value("SELECT robust_estimate(s) FROM v") == 2
    for wrong in (
        "DROP MATERIALIZED VIEW IF EXISTS t",
        "DROP STREAM v",
        "DROP VIEW v",
        "DELETE FROM v",
    ):
        with pytest.raises(rs.StatementError):
            tracked(wrong)
    tracked("DROP MATERIALIZED VIEW v; DROP MATERIALIZED VIEW IF EXISTS v")
    with pytest.raises(rs.StatementError, match="no materialized view v"):
        tracked("REFRESH MATERIALIZED VIEW v")
    assert tracked("SELECT name FROM sqlite_master") == [("t",)]
    tracked("INSERT INTO t VALUES (1, 'a', -1)")


@pytest.mark.parametrize("taken", ["v", "v_estimates", "robust_views"])
def test_a_users_own_view_is_never_replaced(db, taken):
    db(f"CREATE TABLE t (k INTEGER); CREATE VIEW {taken} AS SELECT 7 AS mine")
    with pytest.raises(rs.StatementError, match=f"{taken} already exists"):
        db("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) FROM t")
    assert db.value(f"SELECT mine FROM {taken}") == 7


def test_the_listing(db):
    assert db("SELECT * FROM robust_views") == []
    db(f"CREATE TABLE t AS SELECT i AS k FROM {db.numbers(3000)}; CREATE STREAM e (k INTEGER)")
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k, 'capacity=2048') AS s FROM t")
    db("CREATE MATERIALIZED VIEW w AS SELECT robust_sum_sketch(k, 1) AS n FROM e")
    columns = "name, kind, source, sketch, statistic, capacity, group_count, epsilon, state"
    epsilon = json.loads(db.value("SELECT robust_describe(s) FROM v"))["epsilon"]
    assert db.raw(f"SELECT {columns} FROM robust_views ORDER BY name") == [
        ("e", "stream", None, None, None, None, None, None, "current"),
        ("v", "view", "t", "s", "card", 2048, 1, epsilon, "current"),
        ("w", "view", "e", "n", "sum", 65536, 1, 0, "current"),
    ]
    db("INSERT INTO t VALUES (1)")
    query = "SELECT epsilon IS NULL, state FROM robust_views WHERE name = 'v'"
    assert db.raw(query) == [(True, "pending")]
    assert db(query) == [(False, "current")]


def test_many_groups_change_at_once(db):
    db(f"CREATE TABLE t AS SELECT i % 1500 AS g, i AS k FROM {db.numbers(4500)}")
    db("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS s FROM t GROUP BY g")
    db("DELETE FROM t WHERE k < 1500 OR g >= 1200")
    assert sorted(db("SELECT g, s_estimate FROM v_estimates")) == [(g, 2) for g in range(1200)]


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("UBIGINT", ["18446744073709551615", "18446744073709551614"]),
        ("HUGEINT", [str(2**100), str(2**100 + 1)]),
        ("ENUM('1', '01')", ["'1'", "'01'"]),
        ("TEXT", ["'it''s $_rs_key0'", "'a' || chr(0)"]),
        ("TIMESTAMP_NS", ["'2026-01-01 00:00:00.000000001'", "'2026-01-01 00:00:00.000000002'"]),
    ],
)
def test_a_key_that_loses_one_of_its_rows_is_found_again_in_the_table(duck, kind, values):
    duck(f"CREATE TABLE t (k {kind}, w INTEGER)")
    for value in values:
        duck(f"INSERT INTO t VALUES ({value}, 1), ({value}, 2)")
    duck("CREATE MATERIALIZED VIEW v AS SELECT robust_sum_sketch(k, w) AS s FROM t")
    duck("DELETE FROM t WHERE w = 1")
    assert duck.raw("SELECT s_estimate FROM v_estimates") == [(4,)]
