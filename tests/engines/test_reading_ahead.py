"""On DuckDB, each chunk after the first is read on another thread."""

import threading

import duckdb
import pandas as pd
import pytest

import resettable_sql as rs
from resettable_sql._engines.duck import reading

ROWS = 600_000
TOTAL = "SELECT s_estimate FROM v_estimates"


@pytest.fixture
def fed(duck, monkeypatch):
    monkeypatch.setattr(reading, "_CHUNK_ROWS", 1)
    duck("CREATE STREAM s (k BIGINT, w DOUBLE)")
    duck("CREATE MATERIALIZED VIEW v AS SELECT robust_sum_sketch(k, w) AS s FROM s")
    threads = threading.active_count()
    yield duck
    assert threading.active_count() == threads


def test_every_row_arrives_once(fed):
    frame = pd.DataFrame({"i": range(ROWS)})
    assert fed.con.execute("INSERT INTO s SELECT i % 99, i FROM frame").rowcount == ROWS
    assert fed.value(TOTAL) == frame.i.sum()


@pytest.mark.parametrize("row", [0, ROWS // 2, ROWS - 1])
@pytest.mark.parametrize(
    ("weight", "error"), [("-1", rs.InputError), ("error('late')", duckdb.InvalidInputException)]
)
def test_an_error_in_any_chunk_changes_nothing(fed, row, weight, error):
    rows = f"SELECT i % 99, if(i = {row}, {weight}, 1) FROM range({ROWS}) AS r(i)"
    with pytest.raises(error):
        fed(f"INSERT INTO s {rows}")
    fed("INSERT INTO s VALUES (1, 5)")
    assert fed.value(TOTAL) == 5


def test_a_streams_rows_are_not_all_read_before_the_first_is_used(fed):
    """So that memory is bounded. A sequence counts the rows that DuckDB has made."""
    fed("CREATE SEQUENCE made")
    with pytest.raises(rs.InputError):
        fed("INSERT INTO s SELECT nextval('made'), -1 FROM range(20_000_000)")
    assert fed.value("SELECT nextval('made')") < 10_000_000
