"""The SQL functions on BLOBs."""

import json
import math
import sqlite3

import duckdb
import pytest
from support import Database

import resettable_sql as rs

STATISTICS = {
    "robust_card_sketch(k)": lambda v: 1,
    "robust_sum_sketch(k, w)": lambda v: v,
    "robust_concave_sketch(k, w, 'sqrt')": math.sqrt,
    "robust_concave_sketch(k, w, 'pow(0.3)')": lambda v: v**0.3,
    "robust_concave_sketch(k, w, 'log1p')": math.log1p,
    "robust_concave_sketch(k, w, 'softcap(5)')": lambda v: 5 * (1 - math.exp(-v / 5)),
    "robust_concave_sketch(k, w, ' CAP( 5 ) ')": lambda v: min(v, 5),
}


def fill(db, keys):
    db("CREATE TABLE t (k INTEGER, w DOUBLE, g INTEGER)")
    db(f"INSERT INTO t SELECT i % {keys}, 1 + i % 7, i % 2 FROM {db.numbers(3 * keys)}")
    db("INSERT INTO t VALUES (NULL, 1, 0)")


def test_below_capacity_each_statistic_is_exact_in_each_group(db):
    fill(db, 101)
    totals = db("SELECT g, sum(w) FROM t WHERE k IS NOT NULL GROUP BY g, k")
    for call, f in STATISTICS.items():
        found = db(
            "SELECT g, robust_estimate(s), robust_lower_bound(s), robust_upper_bound(s), "
            f"robust_stderr(s) FROM (SELECT g, {call} AS s FROM t GROUP BY g) ORDER BY g"
        )
        exact = [sum(f(v) for group, v in totals if group == g) for g in (0, 1)]
        assert found == [pytest.approx((g, x, x, x, 0)) for g, x in enumerate(exact)]


def test_above_capacity_the_interval_holds(db):
    """Seeded; for a fresh seed the false-alarm rate is at most 7e-6."""
    fill(db, 20_000)
    totals = db("SELECT sum(w) FROM t WHERE k IS NOT NULL GROUP BY k")
    for call, f in STATISTICS.items():
        seeded = call[:-1] + ", 'capacity=4096, seed=1')"
        [(lower, upper, error)] = db(
            "SELECT robust_lower_bound(s, 1e-6), robust_upper_bound(s, 1e-6), robust_stderr(s) "
            f"FROM (SELECT {seeded} AS s FROM t)"
        )
        assert lower < sum(f(v) for (v,) in totals) < upper < 3 * lower
        assert error > 0


def test_updates_return_a_new_blob(db):
    s = db.value("SELECT robust_sum_sketch(1, 2)")
    steps = [
        ("robust_add(?, ?, ?)", [db.list([1, 2, None, 3]), db.list([1, 10, 5, None])], 13),
        ("robust_add(?, ?)", [db.list([7, 7])], 15),
        ("robust_subtract(?, ?, ?)", [db.list([1, 2, 9]), db.list([100, 4, 1])], 8),
        ("robust_reset(?, ?)", [db.list([7])], 6),
        ("robust_reset(?, ?)", [None], 6),
        ("robust_reset(?, ?)", [db.list([])], 6),
        ("robust_reset_where(?, ?)", ["key % 2 = 0"], 0),
    ]
    for call, arguments, total in steps:
        s = db.value(f"SELECT {call}", [s, *arguments])
        assert db.value("SELECT robust_sum_estimate(?)", [s]) == total


def test_nulls_and_no_rows(db):
    db("CREATE TABLE t (k INTEGER, w DOUBLE)")
    assert db.value("SELECT robust_estimate(robust_card_sketch(k)) FROM t") == (
        0 if db.is_duck else None
    )
    db("INSERT INTO t VALUES (NULL, 1), (1, NULL), (2, 0)")
    assert db.value("SELECT robust_estimate(robust_concave_sketch(k, w, 'sqrt')) FROM t") == 0
    readers = ("estimate", "card_estimate", "lower_bound", "upper_bound", "stderr", "describe")
    assert db(f"SELECT {', '.join(f'robust_{name}(NULL)' for name in readers)}") == [(None,) * 6]
    assert db.value("SELECT robust_add(NULL, ?)", [db.list([1])]) is None


def test_describe_and_capacity(db):
    fill(db, 3000)
    sketch = "robust_concave_sketch(k, w, 'cap(5)', ' Capacity = 1024 , NOISE=Tree')"
    described = json.loads(db.value(f"SELECT robust_describe({sketch}) FROM t"))
    assert described.pop("epsilon") > 0
    assert described.pop("steps") >= 1
    assert described == {
        "statistic": "cap(5)",
        "capacity": 1024,
        "noise": "tree",
        "exact": False,
        "format_version": 2,
    }
    assert db("SELECT robust_capacity(0.1), robust_capacity(0.1, 0.01, 1048576)") == [
        (185_117,) * 2
    ]
    by_epsilon = db.value("SELECT robust_describe(robust_card_sketch(1, 'epsilon=0.1'))")
    assert json.loads(by_epsilon)["capacity"] == 185_117


def test_blobs_pass_between_python_and_both_engines(tmp_path):
    with Database("duckdb", tmp_path) as duck, Database("sqlite", tmp_path) as lite:
        sketch = rs.Sketch("card", capacity=1024, seed=3)
        sketch.add(range(5000))
        for db in (duck, lite):
            made = f"SELECT robust_card_sketch(i, 'capacity=1024, seed=3') FROM {db.numbers(5000)}"
            assert db.value(made) == sketch.to_bytes()
        mixed = lite.value("SELECT robust_card_sketch(value) FROM json_each('[1, 2.5, \"a\"]')")
        mixed = duck.value("SELECT robust_reset(robust_add(?, [7]), ['a'])", [mixed])
        assert lite.value("SELECT robust_estimate(robust_reset(?, '[1.0]'))", [mixed]) == 2


@pytest.mark.parametrize(
    ("call", "kind", "text"),
    [
        ("robust_sum_sketch(1, -1)", rs.InputError, "weight -1"),
        ("robust_sum_sketch(1, 1e308 * 10)", rs.InputError, "weight inf"),
        ("robust_sum_sketch(1, 'a')", rs.InputError, "weight"),
        ("robust_card_sketch(1, 'size=3')", rs.InputError, "Unknown option 'size'"),
        ("robust_concave_sketch(1, 1, 'cube')", rs.InputError, "Unknown statistic 'cube'"),
        ("robust_concave_sketch(1, 1, 'sum')", rs.InputError, "robust_sum_sketch"),
        ("robust_sum_estimate(robust_card_sketch(1))", rs.InputError, "found a card sketch"),
        ("robust_subtract(robust_card_sketch(1), NULL, NULL)", rs.InputError, "Only a sum"),
        ("robust_add(robust_card_sketch(1), '1')", (rs.InputError, duckdb.Error), "LIST|array"),
        ("robust_lower_bound(robust_card_sketch(1), 2)", rs.InputError, "delta"),
        ("robust_reset_where(robust_card_sketch(1), 'kye = 1')", rs.InputError, "kye"),
        ("robust_capacity(0)", rs.InputError, "epsilon"),
        ("robust_stderr(NULL, 1)", rs.InputError, r"robust_stderr\(s\)"),
        ("robust_estimate('text')", rs.FormatError, "Expected a sketch"),
    ],
)
def test_bad_input_gets_the_packages_own_error(db, call, kind, text):
    for run in (db.con.execute, db.con.sql):
        with pytest.raises(kind, match=text):
            run(f"SELECT {call}").fetchall()
    assert db.value("SELECT 1") == 1


def test_bad_blobs_are_named(db):
    good = db.value("SELECT robust_card_sketch(1)")
    cases = {
        b"not ours": "not a resettable-sql sketch",
        good[:-9]: "cut",
        good[:40] + b"\xff" + good[41:]: "altered",
        good[:4] + b"\x03" + good[5:]: "format version 3",
    }
    for blob, text in cases.items():
        with pytest.raises(rs.FormatError, match=text):
            db("SELECT robust_estimate(?)", [blob])


@pytest.mark.parametrize("opener", [duckdb.connect, sqlite3.connect])
def test_register_adds_functions_and_may_be_repeated(opener):
    raw = opener(":memory:")
    rs.register(raw)
    rs.register(raw)
    assert raw.execute("SELECT robust_estimate(robust_card_sketch(5))").fetchall() == [(1.0,)]
    assert raw.execute("SELECT * FROM sqlite_master").fetchall() == []


def test_functions_outlive_a_rollback_and_the_connection_that_registered_them(tmp_path):
    first, second = (duckdb.connect(tmp_path / "d.duckdb") for _ in range(2))
    first.begin()
    wrapped = rs.connect(first)
    wrapped.rollback()
    query = "SELECT robust_estimate(robust_card_sketch(5))"
    assert wrapped.execute(query).fetchall() == [(1.0,)]
    rs.register(second)
    wrapped.close()
    del first, wrapped
    assert second.execute(query).fetchall() == [(1.0,)]


def test_windows_and_group_by_all(duck):
    running = (
        "SELECT robust_estimate(robust_card_sketch(i // 2) OVER (ORDER BY i)) FROM range(4) t(i)"
    )
    assert duck(running) == [(1,), (1,), (2,), (2,)]
    grouped = (
        "SELECT i % 2, robust_estimate(robust_sum_sketch(i, 2)) FROM range(5) t(i) GROUP BY ALL"
    )
    assert sorted(duck(grouped)) == [(0, 6), (1, 4)]


def test_sqlite_aggregates_read_in_chunks_and_need_constant_options(lite):
    many = f"SELECT robust_estimate(robust_card_sketch(i % 1000)) FROM {lite.numbers(140_000)}"
    assert lite.value(many) == 1000
    with pytest.raises(rs.InputError, match="differ between rows"):
        lite(f"SELECT robust_card_sketch(i, 'seed=' || i) FROM {lite.numbers(2)}")
    with pytest.raises(rs.InputError, match="weight -5"):
        lite(f"SELECT robust_sum_sketch(i, i - 5) FROM {lite.numbers(140_000)}")
