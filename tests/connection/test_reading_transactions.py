"""Most tools begin a transaction before each query. It gets figures, and is not made a writer."""

import sqlite3
import sys
from contextlib import closing

import pytest
from tracking import exact, stored

import resettable_sql as rs

FORMS = [
    "SELECT g, n_estimate, s_estimate FROM v_estimates WHERE NOT pending",
    'SELECT main.v_estimates.g, n_lower, s_upper FROM main."v_estimates"',
    "WITH t AS (SELECT * FROM V_ESTIMATES) SELECT g, n_estimate, s_estimate FROM t",
    "WITH RECURSIVE r AS (SELECT 1) SELECT e.g, e.n_estimate, s_estimate FROM r, v_estimates e",
]


def figures(run, query=FORMS[0]):
    return {g: (n, s) for g, n, s in run(query)}


def test_a_first_read_is_folded_before_the_transaction_looks(tracked):
    tracked("CREATE VIEW mine AS SELECT * FROM v_estimates")
    tracked("INSERT INTO t VALUES (7, 'a', 1); BEGIN")
    assert figures(tracked, FORMS[0].replace("v_estimates", "mine")) == exact(tracked)
    tracked("ROLLBACK")
    assert tracked.logged() == 0


@pytest.mark.parametrize("query", FORMS)
def test_a_later_read_sees_its_own_snapshot(tracked, query):
    if not tracked.is_duck:
        tracked("PRAGMA journal_mode = WAL")
    tracked("INSERT INTO t VALUES (7, 'a', 1); BEGIN; SELECT count(*) FROM t")
    truth = exact(tracked)
    with closing(tracked.connect()) as other:
        other.execute("INSERT INTO t VALUES (8, 'a', 1)")
        assert figures(tracked, query) == truth
        other.execute("INSERT INTO t VALUES (9, 'a', 1)")
    tracked("COMMIT")
    assert stored(tracked) == exact(tracked) != truth


def test_a_read_only_transaction_on_duckdb(duck):
    duck("CREATE TABLE t AS SELECT 1 AS k")
    duck("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t")
    for before in ("", "FROM t;"):
        duck(f"INSERT INTO t SELECT max(k) + 1 FROM t; BEGIN READ ONLY; {before}")
        assert duck("SELECT s_estimate FROM v_estimates") == duck("SELECT count(*) FROM t")
        duck("COMMIT")


def test_a_name_of_the_querys_own_is_left_alone(tracked):
    tracked("INSERT INTO t VALUES (7, 'a', 1); BEGIN; SELECT count(*) FROM t")
    assert tracked("WITH v_estimates AS (SELECT 5) SELECT * FROM v_estimates") == [(5,)]


def test_nothing_of_the_users_is_committed_for_a_fold(tracked):
    tracked("INSERT INTO t VALUES (7, 'a', 1); BEGIN")
    tracked.raw("CREATE TABLE undone (x INTEGER)")
    assert figures(tracked) == exact(tracked)
    tracked("ROLLBACK")
    assert tracked("SELECT name FROM sqlite_master WHERE name = 'undone'") == []


@pytest.mark.skipif(sys.version_info < (3, 12), reason="needs sqlite3's autocommit")
def test_a_connection_that_is_always_in_a_transaction(lite):
    lite("CREATE TABLE t (k INTEGER); INSERT INTO t VALUES (1), (2)")
    lite("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t")
    with closing(rs.connect(sqlite3.connect(lite.path, autocommit=False))) as con:
        for write, truth in (("DELETE FROM t WHERE k = 1", 1), ("INSERT INTO t VALUES (3)", 2)):
            con.execute(write)
            con.commit()
            assert lite.logged() == truth - 1
            assert con.execute("SELECT s_estimate FROM v_estimates").fetchall() == [(truth,)]
            assert con.in_transaction
            con.rollback()
            assert lite.logged() == 0
