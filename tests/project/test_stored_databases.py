"""Files that earlier releases wrote open whole, and take writes. Never regenerate them."""

import gzip
from pathlib import Path

import pytest
from support import ENGINE_ERRORS, Database

import resettable_sql as rs

FIXTURES = Path(__file__).parents[1] / "fixtures"
REACH = "SELECT country, robust_estimate(users), robust_estimate(spend) FROM reach"
HEARD = "SELECT campaign, robust_estimate(s) FROM heard ORDER BY campaign"


def unpacked(version, engine, folder):
    packed = (FIXTURES / f"v{version}-database.{engine}.gz").read_bytes()
    (folder / f"data.{engine}").write_bytes(gzip.decompress(packed))
    return Database(engine, folder)


@pytest.fixture(params=["duckdb", "sqlite"])
def stored(request, tmp_path):
    with unpacked(1, request.param, tmp_path) as database:
        yield database


def test_it_opens_with_its_pending_changes(stored):
    assert stored.raw("SELECT DISTINCT name, state FROM robust_views ORDER BY name") == [
        ("ads", "current"),
        ("heard", "current"),
        ("reach", "pending"),
        ("total", "pending"),
    ]
    assert stored(HEARD) == [("boots", pytest.approx(2648.548485205078)), ("tents", 2)]
    # The stored view's own query, then the stored sketches with the log folded in.
    for read in (stored.raw, stored):
        assert read("SELECT robust_estimate(s) FROM total") == [(6005,)]
        assert set(read(REACH)) > {(None, 9, 18), ("FR", 1, 5)}
    assert stored.logged() == 0
    de = "FROM reach_estimates WHERE country = 'DE'"
    assert stored(f"SELECT 2990 BETWEEN users_lower AND users_upper, spend_estimate {de}") == [
        (True, 5980)
    ]


def test_it_takes_writes(stored):
    stored("""
        UPDATE visits SET cost = 3 WHERE id < 5;
        INSERT INTO visits VALUES (5, 5, 'FR', 1) ON CONFLICT (id) DO UPDATE SET country = 'FR';
        DELETE FROM visits WHERE id >= 110;
        INSERT INTO ads VALUES ('cy', 'tents'), ('di', 'maps');
        DELETE FROM ads WHERE user_id = 'ann' OR user_id LIKE 'user%'
    """)
    stored.reopen()
    assert set(stored(REACH)) == {(None, 8, 20), ("FR", 2, 5), ("DE", 100, 200)}
    assert stored(HEARD)[1:] == [("maps", 1), ("tents", 2)]
    assert stored.value("SELECT s_lower FROM heard_estimates WHERE campaign = 'boots'") == 0


def test_its_listing_gains_the_later_columns(stored):
    query = "SELECT deletable, clock FROM robust_views WHERE name = 'ads'"
    stored.reopen(read_only=True)
    with pytest.raises(ENGINE_ERRORS, match="deletable"):
        stored(query)
    stored.reopen()
    assert stored(query) == stored.raw(query) == [("user_id, campaign", None)]


def test_it_can_be_taken_apart(stored):
    stored("REFRESH MATERIALIZED VIEW reach; DROP STREAM ads CASCADE; DROP TABLE visits CASCADE")
    assert stored("SELECT name FROM sqlite_master") == []


@pytest.mark.parametrize("engine", ["duckdb", "sqlite"])
def test_version_2_keeps_its_settings_and_its_nested_schemas(engine, tmp_path):
    with unpacked(2, engine, tmp_path) as db:
        db("INSERT INTO pages VALUES (40, '/shop')")
        assert db.value("SELECT s_estimate FROM shoppers_estimates") == 3
        if db.is_duck:
            db("DELETE FROM eu.de.ads WHERE user_id = 1")
            assert db.value("SELECT s_estimate FROM eu.de.heard_estimates") == 2
        db("SET integer_division = true" if db.is_duck else "PRAGMA case_sensitive_like = ON")
        with pytest.raises(rs.StatementError, match="shoppers was created under"):
            db("INSERT INTO pages VALUES (50, '/shop')")


@pytest.fixture(params=["duckdb", "sqlite"])
def dashboard(request, tmp_path):
    with unpacked(3, request.param, tmp_path) as database:
        yield database


def test_version_3_keeps_totals_filters_and_lookups(dashboard):
    kpi = "SELECT is_total, region, robust_estimate(users), robust_estimate(payers) FROM kpi"
    assert dashboard.raw("SELECT state FROM robust_views WHERE sketch = 'payers'") == [("pending",)]
    for read in (dashboard.raw, dashboard):
        assert set(read(kpi)) == {(0, "Europe", 2, 2), (0, None, 1, 1), (1, None, 3, 3)}
    dashboard("INSERT INTO regions VALUES ('JP', 'Asia'); DELETE FROM visits WHERE user_id = 1")
    assert set(dashboard(kpi)) == {(0, "Europe", 1, 1), (0, "Asia", 1, 1), (1, None, 2, 2)}
    dashboard("DROP TABLE visits CASCADE; DROP TABLE regions; DROP STREAM clicks CASCADE")
    assert dashboard("SELECT name FROM sqlite_master") == []


def test_version_3_keeps_its_clock_its_late_row_and_its_successor(dashboard):
    recent = "SELECT page, users_estimate, spend_estimate FROM recent_estimates"
    assert dashboard.value("SELECT clock FROM robust_views WHERE name = 'clicks'") == "40"
    assert ("docs", 2, 3) in dashboard(recent)
    with pytest.raises(rs.InputError, match="behind the watermark"):
        dashboard("INSERT INTO clicks VALUES (9, 'docs', 1, 34)")
    # Only a successor can make a sampled sketch exact and keep its later rows.
    home = "SELECT users_lower < users_upper FROM recent_estimates WHERE page = 'home'"
    assert dashboard.value(home)
    dashboard("DELETE FROM clicks WHERE ts < 38")
    assert set(dashboard(recent)) == {("home", 1, 4), ("docs", 2, 3), (None, 3, 7)}


def test_a_view_that_version_1_miscounted_is_refused_until_it_is_created_again(duck):
    create = (
        "CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT robust_card_sketch(((a, b), c)) s FROM t"
    )
    duck(f"CREATE TABLE t AS SELECT range AS a, 0 AS b, 0 AS c FROM range(3); {create}")
    duck.raw("""UPDATE _rs_catalog SET definition = replace(definition, '["a", "b"', '["a, b"')""")
    duck.reopen()
    duck.raw("CREATE VIEW mine AS FROM v")
    duck.reopen()
    for read in ("FROM v_estimates", "FROM mine", "CREATE TABLE copied AS FROM v"):
        with pytest.raises(rs.StatementError, match="Create it again"):
            duck(read)
    assert duck.value(f"{create}; SELECT s_estimate FROM v_estimates") == 3
