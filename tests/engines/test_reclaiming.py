"""A long DuckDB transaction rewrites our tables to free memory, and no answer shows it."""

import shutil

import duckdb
import pytest
from tracking import SKETCHES, exact, stored

import resettable_sql as rs
from resettable_sql._engines.duck import reclaiming, streams

COLUMNS = "k INTEGER, g TEXT, w DOUBLE"
STATE = "FROM duckdb_tables() WHERE table_name LIKE '%state%'"


@pytest.fixture(autouse=True)
def _soon(monkeypatch):
    monkeypatch.setattr(reclaiming, "_REWRITE_BYTES", 0)
    monkeypatch.setattr(streams, "_MOST_STAGED", 4)


def start(db, source="STREAM", columns=COLUMNS):
    """The view v on s, and the table t, which is to hold the same rows."""
    db(f"CREATE TABLE t ({columns}); CREATE {source} s ({columns})")
    db(f"CREATE MATERIALIZED VIEW v AS SELECT {SKETCHES} FROM s GROUP BY g")
    write(db, [0])


def write(db, keys):
    for k in keys:
        for name in "ts":
            db(f"INSERT INTO {name} (k, g, w) VALUES (?, 'a', 1), (?, ?, 2)", [k, k, f"g{k % 3}"])
            db(f"DELETE FROM {name} WHERE k = ?", [k - 4])
        db("FROM v")
        assert stored(db) == exact(db)


@pytest.mark.parametrize("end", ["COMMIT", "ROLLBACK"])
@pytest.mark.parametrize("source", ["STREAM", "TABLE"])
def test_answers_hold_within_beside_and_after_the_transaction(duck, source, end):
    start(duck, source)
    before, [(oid, definition)] = exact(duck), duck.raw(f"SELECT table_oid, sql {STATE}")
    early = duck.con.raw.cursor().execute("BEGIN; FROM t")
    duck("BEGIN")
    write(duck, range(1, 13))
    [(new_oid, new_definition)] = duck.raw(f"SELECT table_oid, sql {STATE}")
    assert (new_oid != oid, new_definition) == (True, definition)
    expected = exact(duck) if end == "COMMIT" else before
    duck(end)
    seen = early.execute("SELECT g, n_estimate, s_estimate FROM v_estimates").fetchall()
    assert {g: (n, s) for g, n, s in seen} == before
    early.close()
    assert stored(duck) == expected
    write(duck, range(13 if end == "COMMIT" else 1, 15))
    duck.reopen()
    assert stored(duck) == exact(duck)


def test_the_write_ahead_log_replays_it(duck, tmp_path):
    start(duck)
    duck("CHECKPOINT; BEGIN")
    write(duck, range(1, 13))
    duck("COMMIT")
    write(duck, [13])
    for suffix in ("", ".wal"):
        shutil.copy(f"{duck.path}{suffix}", tmp_path / f"crashed.duckdb{suffix}")
    with rs.connect(tmp_path / "crashed.duckdb") as recovered:
        query = "FROM v_estimates ORDER BY g"
        assert recovered.execute(query).fetchall() == duck(query)
        recovered.execute("INSERT INTO s VALUES (99, 'a', 1)")
        duck("INSERT INTO s VALUES (99, 'a', 1)")
        assert recovered.execute(query).fetchall() == duck(query)


@pytest.mark.parametrize(
    "columns",
    [
        "k INTEGER NOT NULL CHECK (k >= 0), g TEXT, w DOUBLE, CHECK (k + w > 0)",
        "k INTEGER, g TEXT, w DOUBLE, twice AS (2 * w)",
        "k INTEGER, g label, w DOUBLE, id BIGINT DEFAULT nextval('ids')",
    ],
)
def test_columns_that_cannot_simply_be_dropped(duck, columns):
    duck("CREATE TYPE label AS ENUM ('a', 'g0', 'g1', 'g2'); CREATE SEQUENCE ids")
    start(duck, columns=columns)
    duck("BEGIN")
    write(duck, range(1, 13))
    duck("COMMIT")
    assert stored(duck) == exact(duck)


def test_a_table_that_the_engine_holds_to_its_views_is_left_alone(duck):
    duck("SET enable_view_dependencies = true")
    start(duck)
    oid = duck.raw(f"SELECT table_oid {STATE}")
    duck("BEGIN")
    write(duck, range(1, 13))
    assert duck.raw(f"SELECT table_oid {STATE}") == oid


@pytest.mark.parametrize("source", ["STREAM", "TABLE"])
def test_an_interrupt_halfway_cannot_be_committed(duck, source, monkeypatch):
    start(duck, source)
    before, session = exact(duck), duck.con._router.engine.session
    rows = session.rows

    def interrupted(sql, *values):
        if "RENAME TO" in sql:
            raise KeyboardInterrupt
        return rows(sql, *values)

    duck("BEGIN")
    monkeypatch.setattr(session, "rows", interrupted)
    with pytest.raises(KeyboardInterrupt):
        write(duck, range(1, 13))
    duck("COMMIT")
    assert stored(duck) == exact(duck) == before


def test_the_staging_table_that_stays_is_empty_and_goes_with_its_stream(duck):
    start(duck)
    duck("BEGIN; INSERT INTO s VALUES (1, 'a', 1); COMMIT")
    [name] = duck.private_tables("_staging")
    assert duck.raw(f"FROM {name}") == []
    duck("BEGIN")
    with pytest.raises(duckdb.ConversionException):
        duck("INSERT INTO s VALUES (2, 'a', 1), ('x', 'a', 1)")
    duck("ROLLBACK; DROP STREAM s CASCADE")
    assert duck.private_tables() == []
