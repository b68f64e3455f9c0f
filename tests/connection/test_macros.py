"""A read through a user's DuckDB macro folds the view, though macros are listed only at need."""

import pytest

from resettable_sql._engines.duck.schema import DuckSchema

READ = "(SELECT s_estimate FROM v_estimates)"


@pytest.fixture
def behind(duck):
    """A new session, on a file whose view has an insert waiting in its log."""
    duck("CREATE TABLE t AS SELECT 1 AS k")
    duck("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t")
    for name in ("users", "summary", '"in"', '"odd name"', "robust_users"):
        duck(f"CREATE MACRO {name}() AS {READ}")
    duck("CREATE MACRO outer_one() AS users()")
    duck.reopen()
    duck.raw("INSERT INTO t VALUES (2)")
    return duck


@pytest.mark.parametrize(
    "script",
    [
        "SELECT users()",
        "SELECT USERS ( )",
        "SELECT users/* in */()",
        "SELECT users -- in\n()",
        "SELECT summary()",
        "SELECT main.in()",
        'SELECT "odd name"()',
        "SELECT robust_users()",
        "SELECT outer_one()",
        "BEGIN; INSERT INTO t VALUES (2); SELECT users()",
        "PREPARE p AS SELECT users(); EXECUTE p",
        "CREATE VIEW report AS SELECT users(); FROM report",
        "CREATE STREAM other (k INTEGER); SELECT users()",
    ],
)
def test_each_way_of_calling_one(behind, script):
    assert behind.value(script) == 2


def test_a_stored_view_that_calls_one(behind):
    behind.raw("CREATE VIEW report AS SELECT users()")
    behind.reopen()
    behind.raw("INSERT INTO t VALUES (3)")
    assert behind.value("FROM report") == 3


def test_a_cursor_lists_them_too(behind):
    behind("SELECT 1")
    assert behind.con.cursor().execute("SELECT users()").fetchall() == [(2,)]


def test_they_are_listed_once_and_only_for_a_call(behind, monkeypatch):
    listings, listed = [], DuckSchema.macros
    monkeypatch.setattr(DuckSchema, "macros", lambda engine: listings.append(1) or listed(engine))
    behind("CREATE STREAM s (k TEXT)")
    behind("CREATE MATERIALIZED VIEW fed AS SELECT robust_card_sketch(lower(k)) AS n FROM s")
    behind("INSERT INTO s VALUES ('a'); DELETE FROM t WHERE k IN (1)")
    assert behind.value("SELECT robust_card_estimate(s) FROM v") == 1
    assert not listings
    behind("SELECT users(); SELECT count(*) FROM t")
    assert len(listings) == 1
