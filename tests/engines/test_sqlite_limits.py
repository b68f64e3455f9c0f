"""Both sides of the stated limits, where SQLite has lower ones of its own."""

import json
from contextlib import closing

import pytest

import resettable_sql as rs


def sketches(count):
    return ", ".join(f"robust_card_sketch(k) AS s{i}" for i in range(count))


def wide_view(members):
    """Only its first and last members vary."""
    key = ", ".join(["a", *["b"] * (members - 2), "z"])
    return f"CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(({key})) AS s FROM t"


def test_over_500_sketches_in_a_database(lite):
    lite("CREATE STREAM t (k)")
    lite(f"CREATE MATERIALIZED VIEW v AS SELECT {sketches(399)} FROM t")
    lite("CREATE TABLE u (k); INSERT INTO u VALUES (1), (2)")
    lite(f"CREATE MATERIALIZED VIEW w AS SELECT {sketches(102)} FROM u")
    with closing(lite.foreign()) as other:
        listed = other.execute("SELECT name, sketch, group_count FROM robust_views").fetchall()
        assert other.execute("SELECT s101_estimate FROM w_estimates").fetchall() == [(2,)]
    assert len(listed) == 502
    assert set(listed) == {
        ("t", None, None),
        *((name, f"s{i}", 1) for name, count in (("v", 399), ("w", 102)) for i in range(count)),
    }


def test_400_sketches_in_one_view_are_refused(lite):
    lite("CREATE TABLE t (k)")
    with pytest.raises(rs.StatementError, match=r"2,000.*Split the view"):
        lite(f"CREATE MATERIALIZED VIEW v AS SELECT {sketches(400)} FROM t")
    assert lite("SELECT name FROM sqlite_master") == [("t",)]


@pytest.mark.parametrize("members", [123, 124, 1000])
def test_a_wide_tuple(lite, members):
    """Read around the wrapper, the view scans the table. Each value keeps its class there."""
    lite(f"CREATE TABLE t (a, b, z); {wide_view(members)}")
    values = [1, 1.0, "1", b"1", None, 0.1, 2**63 - 1, 2**63 - 2, float("inf"), "é\0", "é", b""]
    lite.con.raw.executemany("INSERT INTO t VALUES (1, NULL, ?)", [[value] for value in values])
    estimate, exact = "SELECT robust_estimate(s) FROM v", "SELECT DISTINCT * FROM t"
    assert lite.raw(estimate) == lite(estimate) == [(len(lite(exact)),)] == [(11,)]
    lite.con.commit()
    lite("DELETE FROM t WHERE z = '1'")
    with closing(lite.foreign()) as other:
        assert other.execute("SELECT s_estimate FROM v_estimates").fetchall() == [(10,)]


def test_the_widest_tuple_on_a_stream(lite):
    lite(f"CREATE STREAM t (a, b, z); {wide_view(1000)}")
    lite("INSERT INTO t VALUES (1, 1, 1), (1, 1, 2), (1, 1, 2), (2, 1, 2), (1, 1, 3)")
    lite("DELETE FROM t WHERE z = 3")
    assert lite.value("SELECT s_estimate FROM v_estimates") == 3


def test_a_wider_tuple_is_refused_before_it_has_rows(lite):
    lite("CREATE TABLE t (a, b, z)")
    with pytest.raises(rs.InputError, match="at most 1,000 members"):
        lite(wide_view(1001))
    assert lite("SELECT name FROM sqlite_master") == [("t",)]


@pytest.mark.parametrize("source", ["TABLE", "STREAM"])
@pytest.mark.parametrize("key", ["((a, b), c)", "(a, (a, (a, (a, (a, (a, (a, (b, c))))))))"])
def test_every_member_of_a_nested_tuple_counts(db, source, key):
    db(f"""
        CREATE {source} t (a INTEGER, b INTEGER, c INTEGER);
        CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch({key}) AS s FROM t;
        INSERT INTO t VALUES (1, 1, 1), (1, 1, 1), (2, 1, 1), (1, 2, 1), (1, 1, 2), (3, 1, 1);
        DELETE FROM t WHERE a = 3
    """)
    assert db.value("SELECT s_estimate FROM v_estimates") == 4


@pytest.mark.parametrize(
    ("good", "bad"),
    [([1] * 1000, [1] * 1001), (json.loads("[" * 8 + "1" + "]" * 8), [[[[[[[[[1]]]]]]]]])],
    ids=["wide", "deep"],
)
def test_tuples_in_json(lite, good, bad):
    query, empty = "SELECT robust_estimate(robust_add(?, ?))", rs.Sketch().to_bytes()
    assert lite.value(query, [empty, json.dumps([good, good])]) == 1
    with pytest.raises(rs.InputError, match="8 deep"):
        lite(query, [empty, json.dumps([bad])])
