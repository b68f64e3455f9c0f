"""Datasette's own command on loopback, asked for a view's secrets in each way that it offers."""

import base64
import json
import re
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from types import SimpleNamespace

import httpx
import pytest

import resettable_sql as rs

# The BLOBs hold the first key, and the change log the second. Neither is in a table.
IN_BLOB, IN_LOG = "kept-in-blob", "left-in-log"
SCHEMA = f"""
CREATE TABLE visits (user_id TEXT, country TEXT);
INSERT INTO visits VALUES ('ann', 'DE'), ('bob', 'DE'), ('ann', 'FR');
CREATE MATERIALIZED VIEW reach AS
  SELECT country, robust_card_sketch(user_id) AS s FROM visits GROUP BY country;
CREATE TABLE orders AS SELECT '{IN_BLOB}' AS user_id;
CREATE MATERIALIZED VIEW buyers AS SELECT robust_card_sketch(user_id) AS s FROM orders;
CREATE STREAM ads (user_id TEXT, ts INTEGER, WATERMARK FOR ts AS ts);
CREATE MATERIALIZED VIEW seen AS SELECT robust_card_sketch(user_id) AS s FROM ads;
INSERT INTO ads VALUES ('{IN_BLOB}', 7);
CREATE VIEW alias AS SELECT s FROM seen;
CREATE TABLE countries (code TEXT PRIMARY KEY, region TEXT);
INSERT INTO countries VALUES ('DE', 'EU'), ('FR', 'EU');
CREATE MATERIALIZED VIEW regions AS
  SELECT region, robust_card_sketch(user_id) FILTER (WHERE user_id <> 'bob') AS s
  FROM visits JOIN countries ON code = country GROUP BY ROLLUP (region);
CREATE TABLE photos (id INTEGER PRIMARY KEY, data BLOB);
INSERT INTO photos VALUES (1, x'ff00');
"""


def fill(path):
    """The names of the state table of `seen`, and of the log of `buyers`."""
    with closing(rs.connect(path, engine="sqlite")) as con:
        con.execute(SCHEMA)
        ids = dict(con.execute("SELECT name, id FROM _rs_catalog").fetchall())
    with closing(sqlite3.connect(path)) as raw:
        raw.executescript(f"INSERT INTO orders VALUES ('{IN_LOG}'); DELETE FROM orders")
        state, log = f"_rs_{ids['seen']}_state", f"_rs_{ids['buyers']}_log"
        assert IN_BLOB.encode() in raw.execute(f"SELECT s0 FROM {state}").fetchone()[0]
        assert (IN_LOG,) in raw.execute(f"SELECT k0_0 FROM {log}").fetchall()
    return {"state": state, "log": log}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    names = fill(folder / "shop.db")
    (folder / "frozen.db").write_bytes((folder / "shop.db").read_bytes())
    for name in ("plain", "later"):
        with closing(sqlite3.connect(folder / f"{name}.db")) as raw:
            raw.execute("CREATE TABLE t (a)")
    files = ["shop.db", "later.db", "-i", "frozen.db", "-i", "plain.db", "--crossdb"]
    # A slow machine must not pass for a refusal.
    options = ["--host", "127.0.0.1", "--port", "0", "--setting", "sql_time_limit_ms", "60000"]
    # Where it finds rich, Datasette spends a second on the traceback of each refusal.
    program = "import sys; sys.modules['rich'] = None; from datasette.cli import cli; cli()"
    command = [sys.executable, "-c", program, *files, *options]
    with (
        (folder / "log").open("w") as log,
        subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as server,
    ):
        try:
            while not (found := re.search(r"http://127\S+", (folder / "log").read_text())):
                assert server.poll() is None, (folder / "log").read_text()
                time.sleep(0.05)
            options = {"trust_env": False, "follow_redirects": True, "timeout": 60}
            with httpx.Client(base_url=found[0], **options) as client:
                yield SimpleNamespace(get=client.get, names=names, folder=folder)
        finally:
            server.terminate()


def ask(site, sql, database="shop"):
    return site.get(f"/{database}.json", params={"sql": sql, "_shape": "array"})


def assert_refused(response):
    assert response.status_code >= 400, response.text
    assert not re.search(f"{IN_BLOB}|{IN_LOG}", response.text)
    assert base64.b64encode(b"RSQ") not in response.content


@pytest.mark.parametrize("database", ["shop", "frozen"])
def test_it_serves_the_estimates(site, database):
    rows = site.get(f"/{database}/reach_estimates.json?_shape=array&_sort=country").json()
    assert [(row["country"], row["s_estimate"]) for row in rows] == [("DE", 2), ("FR", 1)]
    assert "FR,1.0,1.0,1.0,0" in site.get(f"/{database}/reach_estimates.csv?_stream=on").text
    page = site.get(f"/{database}/reach_estimates?_facet=country&s_estimate__gt=1")
    assert page.status_code == 200
    figures = "SELECT s_estimate, pending FROM {}_estimates"
    assert ask(site, figures.format("seen"), database).json() == [{"s_estimate": 1, "pending": 0}]
    behind = ask(site, figures.format("buyers"), database).json()
    assert behind == [{"s_estimate": None, "pending": 1}]
    listed = site.get(f"/{database}/robust_views.json?_shape=array").json()
    clocks = dict.fromkeys(["reach", "buyers", "regions"]) | {"ads": "7", "seen": "7"}
    assert {row["name"]: row["clock"] for row in listed} == clocks
    totals = site.get(f"/{database}/regions_estimates.json?_shape=array").json()
    assert {row["region"]: row["s_estimate"] for row in totals} == {"EU": 1, None: 1}


def test_the_users_own_tables_blobs_and_joins_are_served(site):
    assert site.get("/shop/photos/1.blob?_blob_column=data").content == b"\xff\0"
    joined = "SELECT count(*) AS n FROM visits JOIN reach_estimates USING (country)"
    assert ask(site, joined).json() == [{"n": 3}]
    across = "SELECT s_estimate FROM frozen.seen_estimates"
    assert ask(site, across, "_memory").json() == [{"s_estimate": 1}]


def test_its_pages_list_only_what_can_be_read(site):
    for path in ("/", "/shop", "/frozen", "/frozen?_show_hidden=1"):
        page = site.get(path)
        assert page.status_code == 200
        assert not re.search(r'_rs_|/(reach|seen|ads)"|frozen\.db', page.text)
    assert '/shop/reach_estimates"' in site.get("/shop").text


def test_only_a_database_without_views_can_be_downloaded(site):
    assert "plain.db" in site.get("/plain").text
    assert site.get("/plain.db").content.startswith(b"SQLite format 3")
    assert site.get("/frozen.db").status_code == site.get("/shop.db").status_code == 403


@pytest.mark.parametrize(
    "path",
    [
        *(f"{name}{end}" for name in ("seen", "alias", "{state}", "{log}") for end in ("", ".csv")),
        "{state}.csv?_stream=on&_dl=1",
        "{state}/1.json",
        "{state}/1.blob?_blob_column=s0",
        "{log}/1.json",
        "{log}.json?_facet=k0_0",
        "alias.json?_facet=s",
        "alias.json?s__contains=kept",
        "photos.json?_where=EXISTS (SELECT 1 FROM seen WHERE s > x'00')",
        "photos.json?_where=EXISTS (SELECT 1 FROM {log} NATURAL JOIN (SELECT 2 AS change))",
        "../shop.blob?sql=SELECT s FROM seen&_blob_column=s",
    ],
)
def test_no_page_gives_a_secret(site, path):
    assert_refused(response := site.get(f"/shop/{path.format(**site.names)}"))
    assert response.status_code != 404


QUERIES = [
    "SELECT hex(s) FROM {db}seen",
    "SELECT length(s) FROM {db}alias",
    "SELECT * FROM {db}{state}",
    "SELECT S0 FROM {db}[{state}]",
    "SELECT 1 FROM {db}{state} ORDER BY s0",
    "SELECT k0_0 FROM {db}{log}",
    "SELECT max(rowid) FROM {db}{log}",
    "SELECT definition FROM {db}_rs_catalog",
    "SELECT 1 WHERE x'00' NOT IN {db}seen",
    "WITH seen_estimates AS (SELECT s0 FROM {db}{state}) SELECT * FROM seen_estimates",
    "SELECT s0 FROM (SELECT 1 AS s0) FULL JOIN {db}{state} USING (s0)",
    "SELECT s0 FROM (SELECT 1 AS s0) nAtUrAl FULL JOIN {db}'{state}'",
    "SELECT s FROM (SELECT 1 AS s) FULL JOIN {db}seen USING (s)",
    "SELECT k0_0 FROM (SELECT 1 AS k0_0) FULL JOIN/**/{db}{log} USING (k0_0)",
    "SELECT payload FROM dbstat('{schema}')",
    "SELECT payload FROM (SELECT 1 AS payload) FULL JOIN DBSTAT('{schema}') USING (payload)",
]


@pytest.mark.parametrize("query", QUERIES)
def test_no_query_gives_a_secret(site, query):
    direct = query.format(db="", schema="main", **site.names)
    with closing(sqlite3.connect(site.folder / "shop.db")) as unguarded:
        assert unguarded.execute(direct).fetchall()
    assert_refused(ask(site, direct))
    assert_refused(ask(site, direct.upper(), "frozen"))
    assert_refused(ask(site, query.format(db="shop.", schema="shop", **site.names), "_memory"))


def test_of_every_private_column_only_groups_and_figures_can_be_read(site):
    with closing(sqlite3.connect(site.folder / "shop.db")) as raw:
        columns = raw.execute(
            "SELECT m.name, c.name FROM sqlite_master AS m, pragma_table_info(m.name) AS c "
            "WHERE m.type = 'table' AND m.name GLOB '_rs_*'"
        ).fetchall()
    readable = {
        f"{table.split('_')[-1]}.{column}"
        for table, column in columns
        if ask(site, f"SELECT [{column}] FROM {table}").status_code == 200
    }
    figures = {f"state.s0_{figure}" for figure in ("estimate", "lower", "upper", "epsilon")}
    assert readable == {"catalog.name", "clock.shown", "state.g0", "state.gs", *figures}


def test_a_view_that_is_created_while_it_serves_is_guarded(site):
    for _ in range(10):  # so that each of its threads has a connection
        assert ask(site, "SELECT * FROM t", "later").json() == []
    names = fill(site.folder / "later.db")
    for query in QUERIES:
        assert_refused(ask(site, query.format(db="", schema="main", **names), "later"))
    assert ask(site, "SELECT s_estimate FROM seen_estimates", "later").json() == [{"s_estimate": 1}]


def test_a_site_without_views_loses_nothing(site):
    query = "/plain.json?sql=SELECT 1 FROM dbstat AS a JOIN dbstat USING (name) WHERE a.name = 't'"
    command = [sys.executable, "-m", "datasette", site.folder / "plain.db", "--get", query]
    assert json.loads(subprocess.check_output(command))["rows"] == [[1]]
