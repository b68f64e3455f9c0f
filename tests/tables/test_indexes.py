"""On SQLite a view says which index spares a DELETE its scan, and that index does."""

import warnings

import pytest

ROWS = 20_000


def advice(lite, key):
    sketches = f"robust_card_sketch({key}) AS n, robust_sum_sketch({key}, 1) AS s"
    with warnings.catch_warnings(record=True, action="always") as caught:
        lite(f"CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT {sketches} FROM t")
    return [str(warning.message).partition("Run: ")[2] for warning in caught]


def instructions(lite, row):
    hundreds = []
    lite.con.raw.set_progress_handler(lambda: hundreds.append(1), 100)
    lite(f"DELETE FROM t WHERE id = {row}")
    return 100 * len(hundreds)


@pytest.mark.parametrize("key", ["k", "n", "lower(u)", "(u, n)", "date(k)", "id"])
def test_the_advice_ends_the_scan(lite, key):
    lite("CREATE TABLE t (id INTEGER PRIMARY KEY, k INTEGER, u TEXT, n INTEGER NOT NULL)")
    lite(f"INSERT INTO t SELECT i, i + 2400000, i, i FROM {lite.numbers(ROWS)}")
    if key != "id":
        [statement] = advice(lite, key)
        assert instructions(lite, 1) > ROWS
        lite(statement)
    assert advice(lite, key) == []
    assert instructions(lite, 2) < ROWS / 2
