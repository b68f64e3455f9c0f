"""People try to roll sketches up by sketching them."""

import pytest

import resettable_sql as rs

REFUSAL = r"sketch as a key.*without GROUP BY.*sum\(robust_estimate\(s\)\)"
SKETCH = rs.Sketch().to_bytes()
VIEW = "CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch({}) AS s FROM t"


@pytest.mark.parametrize("call", ["card_sketch(b)", "sum_sketch(b, 1)"])
def test_in_an_aggregate(db, call):
    db("CREATE TABLE t (b BLOB)")
    db("INSERT INTO t VALUES ('a'), (NULL), (?)", [SKETCH])
    with pytest.raises(rs.InputError, match=REFUSAL):
        db(f"SELECT robust_{call} FROM t")


def test_in_a_list(duck):
    with pytest.raises(rs.InputError, match=REFUSAL):
        duck("SELECT robust_add($1, [$1])", [SKETCH])


@pytest.mark.parametrize("key", ["b", "(1, b)"])
def test_in_a_view_on_a_table(db, key):
    db("CREATE TABLE t (b BLOB)")
    db("INSERT INTO t VALUES (?)", [SKETCH])
    with pytest.raises(rs.InputError, match=REFUSAL):
        db(VIEW.format(key))
    assert db.private_tables() == []


def test_a_view_refuses_to_answer_while_its_table_holds_one(db):
    db(f"CREATE TABLE t (id INTEGER, b BLOB); INSERT INTO t VALUES (1, 'a'); {VIEW.format('b')}")
    db("INSERT INTO t VALUES (2, ?)", [SKETCH])
    with pytest.raises(rs.InputError, match=REFUSAL):
        db("SELECT robust_estimate(s) FROM v")
    db("DELETE FROM t WHERE id = 2")
    assert db.value("SELECT s_estimate FROM v_estimates") == 1


def test_in_a_stream(db):
    db(f"CREATE STREAM t (b BLOB); {VIEW.format('b')}")
    with pytest.raises(rs.InputError, match=REFUSAL):
        db("INSERT INTO t VALUES (?), (?)", [b"a", SKETCH])
    assert db.value("SELECT s_estimate FROM v_estimates") == 0


def test_in_python_and_not_for_blobs_that_only_start_like_one():
    sketch = rs.Sketch()
    sketch.add([b"RSQL", b"RSQL" + bytes(100), SKETCH[:-1], SKETCH + b"x"])
    with pytest.raises(rs.InputError, match=REFUSAL):
        sketch.add([b"new", SKETCH])
    assert sketch.estimate() == 4
