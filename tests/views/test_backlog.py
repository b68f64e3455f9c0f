"""The rows of a grouped view wait across chunks, and each reaches its own group once."""

import pytest

import resettable_sql as rs
from resettable_sql._engines.duck import reading
from resettable_sql._engines.lite import functions
from resettable_sql._sketch.bulk.partition import Partition
from resettable_sql._views import backlog

ROWS = 6000
# The groups grow in number, past what a byte can count, and one of them is NULL.
COLUMNS = "nullif(i % (1 + i / 15), 3) AS g, CAST(i % 7 AS TEXT) AS k, nullif(i % 5, 1) AS w"
SKETCHES = "g, robust_card_sketch(k) AS n, robust_sum_sketch(k, w) AS total"


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(reading, "BATCH_ROWS", 500)
    monkeypatch.setattr(reading, "_CHUNK_ROWS", 500)
    monkeypatch.setattr(functions, "CHUNK_ROWS", 500)


@pytest.fixture(
    params=[(1, 1), (8, 2**30), (2**30, 30_000), (2**30, 2**30)],
    ids=["never waits", "due by rows", "due by bytes", "waits to the end"],
)
def chunked(db, request, monkeypatch):
    monkeypatch.setattr(backlog, "_ROWS_PER_GROUP", request.param[0])
    monkeypatch.setattr(backlog, "_MOST_BYTES", request.param[1])
    columns = COLUMNS.replace("/", "//") if db.is_duck else COLUMNS
    db(f"CREATE TABLE t AS SELECT {columns} FROM {db.numbers(ROWS)}")
    db("CREATE STREAM s (g BIGINT, k TEXT, w DOUBLE)")
    db(f"CREATE MATERIALIZED VIEW fed AS SELECT {SKETCHES} FROM s GROUP BY g")
    return db


def test_every_row_arrives_once(chunked):
    chunked("INSERT INTO s SELECT * FROM t")
    chunked(f"CREATE MATERIALIZED VIEW built AS SELECT {SKETCHES} FROM t GROUP BY g")
    exact = chunked("SELECT g, count(DISTINCT k), coalesce(sum(w), 0) FROM t GROUP BY g ORDER BY g")
    assert len(exact) > 256
    for view in ("fed", "built"):
        figures = f"SELECT g, n_estimate, total_estimate FROM {view}_estimates ORDER BY g"
        assert chunked(figures) == exact


def test_a_bad_weight_that_waited_changes_nothing(chunked):
    with pytest.raises(rs.InputError, match="weight -1"):
        chunked("INSERT INTO s SELECT * FROM t UNION ALL SELECT 0, 'last', -1")
    assert chunked("SELECT * FROM fed_estimates") == []


def test_the_bytes_that_wait_are_bounded(db, monkeypatch):
    monkeypatch.setattr(backlog, "_MOST_BYTES", 10_000)
    sizes, divide = [], Partition.of

    def counting(parts, groups):
        sizes.append(sum(rows.size for _, rows in parts))
        return divide(parts, groups)

    monkeypatch.setattr(Partition, "of", counting)
    db(f"CREATE TABLE t AS SELECT i % 9 AS g, i AS k FROM {db.numbers(ROWS)}")
    db("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS n FROM t GROUP BY g")
    assert sum(sizes) == ROWS
    assert max(sizes) <= 10_000 / 8 + 500
