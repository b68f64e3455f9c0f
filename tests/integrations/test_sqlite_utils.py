import json
import sqlite3
import subprocess
import sys
from contextlib import closing

import pytest
import sqlite_utils

import resettable_sql as rs


@pytest.fixture
def shop(lite):
    lite(
        "CREATE TABLE visits (id INTEGER PRIMARY KEY, user_id INTEGER, note TEXT);"
        "INSERT INTO visits (user_id) VALUES (1), (1), (2);"
        "CREATE MATERIALIZED VIEW reach AS SELECT robust_card_sketch(user_id) AS s FROM visits"
    )
    with closing(sqlite_utils.Database(lite.path)) as database:
        yield database


def estimate(database):
    return database.execute("SELECT robust_estimate(s) FROM reach").fetchone()[0]


def test_the_command_reads_a_view(shop, lite):
    query = "SELECT robust_estimate(s) AS n, s_upper FROM reach, reach_estimates"
    printed = subprocess.check_output([sys.executable, "-m", "sqlite_utils", lite.path, query])
    assert json.loads(printed) == [{"n": 2, "s_upper": 2}]


def test_a_view_follows_its_writes(shop, lite):
    shop["visits"].upsert_all([{"id": 3, "user_id": 1}, {"id": 4, "user_id": 5}], pk="id")
    shop["visits"].insert({"id": 1, "user_id": 6}, replace=True)
    assert estimate(shop) == 3
    assert [row["pending"] for row in shop["reach_estimates"].rows] == [1]
    lite.con.sync()
    assert [row["s_estimate"] for row in shop["reach_estimates"].rows] == [3]


def test_a_view_outlives_transform(shop, lite):
    shop["visits"].transform(drop=["note"])
    shop["visits"].insert({"user_id": 7})
    assert (estimate(shop), lite.value("SELECT s_estimate FROM reach_estimates")) == (3, 3)


def test_an_attached_database_has_the_functions_too(shop, lite):
    database = sqlite_utils.Database(memory=True)
    database.attach("shop", lite.path)
    assert estimate(database) == 2


def test_it_takes_the_wrapper_and_the_wrapper_takes_its_connection(shop, lite):
    through = sqlite_utils.Database(lite.con)
    through["visits"].delete_where("user_id = 2")
    assert [row["s_estimate"] for row in through["reach_estimates"].rows] == [1]
    con = rs.connect(shop.conn)
    con.execute("CREATE MATERIALIZED VIEW ids AS SELECT robust_card_sketch(id) AS s FROM visits")
    assert con.execute("SELECT robust_estimate(s) FROM ids").fetchall() == [(2,)]
    with pytest.raises(rs.FormatError):
        con.execute("SELECT robust_estimate(x'00')")
    with pytest.raises(sqlite3.OperationalError):
        shop.execute("SELECT robust_estimate(x'00')")
