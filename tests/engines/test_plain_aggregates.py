"""The aggregates wherever a plain query can put one."""

import os
import threading

import duckdb
import pyarrow as pa
import pytest

import resettable_sql as rs
from resettable_sql._engines.duck import aggregates

TABLE = (
    "CREATE TABLE t AS SELECT i, i % 3 AS g, (i * i) % (7 + 4 * (i % 3)) AS k, 'a' || k AS text, "
    "DATE '2020-01-01' + k::INTEGER AS day FROM range(60) AS r(i)"
)
SMALL = "'capacity=1024'"


def in_both_ways(query, key):
    """The query with a sketch, and with the exact count."""
    return (
        query.replace("<", call).replace("|", f"{key})").replace(">>", end)
        for call, end in (("robust_estimate(robust_card_sketch(", ")"), ("(count(DISTINCT ", ")"))
    )


@pytest.mark.parametrize("key", ["k", "text", "day", "(k, text)"])
def test_it_stands_wherever_the_exact_count_does(duck, key):
    duck(TABLE)
    for query in [
        "SELECT g FROM t GROUP BY g HAVING <|>> > 5 ORDER BY g",
        "SELECT g FROM t GROUP BY g ORDER BY <|>> DESC, g",
        "SELECT g, rank() OVER (ORDER BY <|>>) FROM t GROUP BY g ORDER BY g",
        "SELECT g FROM t GROUP BY g QUALIFY rank() OVER (ORDER BY <|>> DESC) = 1 ORDER BY g",
        "SELECT g, <|>> AS n, n + 1 FROM t GROUP BY g HAVING n > 5 ORDER BY n, g",
        "SELECT g, grouping(g), <|>> FROM t GROUP BY ROLLUP (g) ORDER BY g",
        "SELECT g, <| FILTER (WHERE i > 50 AND g > 0)>> FROM t GROUP BY ALL ORDER BY g",
        "SELECT <| FILTER (i % 2 = 0) OVER w>> FROM t WINDOW w AS (ORDER BY i) ORDER BY i",
        "SELECT i FROM t QUALIFY <| OVER (PARTITION BY g)>> > 5 ORDER BY i",
    ]:
        ours, exact = in_both_ways(query, key)
        assert duck(ours) == duck.raw(exact) != [], query


def test_filter_keeps_the_order_of_parameters_and_ignores_the_rows_left_out(db):
    db(f"CREATE TABLE t AS SELECT i FROM {db.numbers(10)}")
    query = (
        "SELECT ?, robust_estimate(robust_sum_sketch(i + ?, i - ?) FILTER (WHERE i > ? -- why\n)), "
        "robust_estimate(robust_card_sketch(DISTINCT i % ?)) FROM t"
    )
    assert db(query, [1, 2, 3, 7, 4]) == [(1, 11, 4)]


def test_a_filter_does_not_hide_a_collation(duck):
    duck("CREATE TABLE t (c TEXT COLLATE NOCASE); INSERT INTO t VALUES ('a'), ('A')")
    with pytest.raises(rs.InputError, match="collation"):
        duck("SELECT robust_card_sketch(c) FILTER (WHERE c > '') FROM t")


def test_a_sampled_group_is_drawn_once_in_a_query_and_apart_from_all_others(duck):
    """Equal samples would be a false alarm, at a rate below 1e-9."""
    sketch = f"robust_card_sketch(i, {SMALL})"
    rows = "range(3000) AS r(i), range(6) AS s(g)"
    every_way = (
        f"SELECT {sketch} AS s, {sketch}, first({sketch}) OVER (PARTITION BY g) FROM {rows} "
        f"GROUP BY g HAVING s = {sketch}"
    )
    drawn = []
    duck("BEGIN")
    for _ in range(4):
        duck("SELECT setseed(0.5)")
        drawn += duck(f"FROM ({every_way}) WHERE robust_estimate(s) = robust_estimate(s)")
    assert [len(set(row)) for row in drawn] == [1] * 24
    assert len(set(drawn)) == 24
    # The coins are not stored: a copy goes its own way.
    assert len({duck.value("SELECT robust_add(?, [-1])", drawn[0][:1]) for _ in range(2)}) == 2


def test_a_frame_is_limited_on_both_sides_of_the_limit(duck, monkeypatch):
    monkeypatch.setattr(aggregates, "MAX_FRAME_ROWS", 20)
    duck(f"{TABLE}; CREATE TABLE kept (s BLOB)")
    last = "SELECT robust_card_sketch(k) OVER (ORDER BY i ROWS ? PRECEDING) AS s FROM t"
    assert len(duck(last, [19])) == 60
    for statement in (last, f"INSERT INTO kept {last}", f"CREATE TABLE new AS {last}"):
        with pytest.raises(rs.InputError, match="Use GROUP BY"):
            duck(statement, [20])
    assert duck("FROM kept") == []
    assert len(duck("SELECT robust_card_sketch(count(*)) OVER () FROM t")) == 1


def test_a_long_frame_is_refused_before_it_is_gathered(duck):
    with pytest.raises(rs.InputError, match="at most 30,000 rows"):
        duck.con.sql("SELECT robust_card_sketch(i) OVER () FROM range(30001) AS r(i)")


@pytest.fixture
def chunked(duck, monkeypatch):
    """Gives a query's rows and column names, and whether it was read in chunks."""
    monkeypatch.setattr(aggregates, "CHUNKED_FROM_ROWS", 1)
    reads, read = [], aggregates.with_progress
    monkeypatch.setattr(aggregates, "with_progress", lambda *given: reads.append(1) or read(*given))
    duck(TABLE)

    def run(query, parameters=None):
        reads.clear()
        result = duck.con.execute(query, parameters)
        return result.fetchall(), [column[0] for column in result.description], bool(reads)

    return run


@pytest.mark.parametrize(
    ("query", "in_chunks"),
    [
        ("SELECT robust_card_sketch(text) FROM t; -- all", True),
        (
            "SELECT robust_card_sketch(k), robust_card_sketch(k), 1 AS a, FROM t WHERE g = .5 + k",
            True,
        ),
        (
            "SELECT round(robust_estimate(robust_concave_sketch(t.day, u.i, 'sqrt', 'seed=1'))), "
            "robust_card_sketch(t.k), robust_sum_sketch(u.k, 2) AS s FROM t JOIN t AS u USING (g)",
            True,
        ),
        ("SELECT robust_card_sketch((k, g)) FROM t", False),
        ("SELECT robust_card_sketch(COLUMNS('^[gk]$')) FROM t", False),
        ("SELECT robust_card_sketch(k), count(*) FROM t", False),
        ("SELECT robust_card_sketch(k), (SELECT 1) FROM t", False),
        ("SELECT robust_card_sketch(k, 'capacity=' || 2048) FROM t", False),
        ("SELECT robust_card_sketch(k) FROM t GROUP BY g > 5", False),
        ("SELECT robust_card_sketch(k) FROM t HAVING false", False),
        ("SELECT robust_card_sketch(k) FROM t UNION ALL SELECT NULL", False),
    ],
)
def test_reading_in_chunks_changes_no_answer_or_name(duck, chunked, query, in_chunks):
    result = duck.con.raw.execute(query)
    expected = result.fetchall(), [column[0] for column in result.description]
    assert chunked(query) == (*expected, in_chunks)


def test_reading_in_chunks_takes_parameters_and_fails_as_the_macro_does(duck, chunked):
    count = "SELECT robust_estimate(robust_card_sketch(i)) AS n FROM t WHERE i < ? AND g = ?"
    assert chunked(count, [30, 1]) == ([(10,)], ["n"], True)
    for call, text in [
        ("robust_card_sketch(text COLLATE nocase)", "collation"),
        ("robust_card_sketch(INTERVAL 1 DAY * i)", "epoch_us"),
        ("robust_sum_sketch(k, -i)", "weight -1"),
        ("robust_card_sketch(k, 'size=1')", "Unknown option"),
    ]:
        with pytest.raises(rs.InputError, match=text):
            chunked(f"SELECT {call} FROM t")
    with pytest.raises(duckdb.BinderException, match="LINE 1: SELECT robust_card_sketch"):
        chunked("SELECT robust_card_sketch(missing) FROM t")
    later = duck.con.sql("SELECT robust_estimate(robust_card_sketch(i)) FROM t")
    duck("DELETE FROM t WHERE i >= 5")
    assert later.fetchall() == [(5,)]


@pytest.mark.parametrize("window", ["", "OVER ()"])
def test_what_can_be_read_only_once_is(duck, chunked, tmp_path, window):
    count = f"SELECT robust_estimate(robust_card_sketch(i) {window}) FROM"
    duck.con.register("reader", pa.table({"i": [1, 2]}).to_reader())
    assert chunked(f"{count} reader")[0][0] == (2,)
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_text, args=["i\n1\n2\n"], daemon=True).start()
    assert chunked(f"{count} read_csv(?)", [str(pipe)])[0][0] == (2,)
    duck("CREATE SEQUENCE numbers")
    chunked(f"{count} (SELECT nextval('numbers') AS i FROM t)")
    assert duck.value("SELECT nextval('numbers')") == 61
