"""What a DuckDB session remembers from one statement to the next is never out of date."""

import json
import shutil
from contextlib import suppress

import duckdb
import pytest

import resettable_sql as rs
from resettable_sql._engines.duck.transactions import DuckTransactions
from resettable_sql._sketch import blob

VIEW = "CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS n FROM s"
READ = "SELECT robust_estimate(n) FROM v"


def add(run, *keys):
    for key in keys:
        run("INSERT INTO s VALUES (?)", [key])
        run(READ)


@pytest.fixture(params=["STREAM", "TABLE"])
def counted(duck, request):
    duck(f"CREATE {request.param} s (k BIGINT); {VIEW}")
    add(duck, 1, 2)
    return duck


@pytest.mark.parametrize(
    "begin",
    [
        lambda con: con.raw.begin(),
        lambda con: con.raw.execute("BEGIN"),
        lambda con: con.raw.execute("BEGIN; SELECT 1").fetchall(),
        lambda con: con.raw.execute(*con.raw.extract_statements("BEGIN")),
        lambda con: con.raw.executemany("BEGIN", [[]]),
        lambda con: con.raw.sql("BEGIN"),
        lambda con: con.raw.sql("SELECT 1").query("one", "BEGIN"),
        lambda con: con.raw.sql("EXPLAIN ANALYZE BEGIN").fetchall(),
        lambda con: con.execute("EXPLAIN ANALYZE BEGIN").fetchall(),
    ],
)
def test_a_transaction_is_noticed_however_it_begins_and_ends(counted, begin):
    begin(counted.con)
    add(counted, 3)
    assert counted.value(READ) == 3
    counted.con.raw.rollback()
    add(counted, 4, 5)
    counted.reopen()
    assert counted.value(READ) == 4


def test_a_change_of_database_around_the_wrapper_is_noticed(counted):
    counted("DELETE FROM s WHERE k = 1")
    counted.raw("ATTACH ':memory:' AS other; USE other")
    counted("DELETE FROM data.s WHERE k = 2")
    assert counted.value("SELECT robust_estimate(n) FROM data.v") == 0


def by_another_session(db):
    with db.con.cursor() as other:
        add(lambda *statement: other.execute(*statement).fetchall(), 3)
    return 3


def by_a_delete(db):
    db("DELETE FROM s WHERE k = 1")
    return 1


def by_a_transaction(db):
    db("BEGIN")
    add(db, 3)
    db("COMMIT; BEGIN")
    add(db, 4)
    db("ROLLBACK")
    return 3


def by_a_write_that_fails_at_its_end(db):
    def full(*_):
        raise duckdb.IOException("disk full")

    with pytest.MonkeyPatch.context() as patch, suppress(duckdb.IOException):
        keep = DuckTransactions.keep
        patch.setattr(DuckTransactions, "keep", lambda *given: full(keep(*given)))
        add(db, 3)
    # A table has kept its row, and only the fold failed.
    return 2 + len(db.private_tables("_log"))


@pytest.mark.parametrize(
    "change", [by_another_session, by_a_delete, by_a_transaction, by_a_write_that_fails_at_its_end]
)
def test_a_sketch_that_was_kept_gives_way_to_a_change(counted, change):
    expected = change(counted)
    add(counted, 10, 11)
    assert counted.raw("SELECT n_estimate FROM v_estimates") == [(expected + 2,)]


def test_a_view_that_another_session_adds_gets_the_next_rows(counted):
    with counted.con.cursor() as other:
        other.execute(VIEW.replace(" v ", " later "))
    before = counted.value("SELECT n_estimate FROM later_estimates")
    add(counted, 3)
    assert counted.value("SELECT n_estimate FROM later_estimates") == before + 1


def test_an_older_copy_of_the_file_is_not_taken_for_the_newer(counted, tmp_path):
    counted.con.close()
    shutil.copy(counted.path, older := tmp_path / "older.duckdb")
    with rs.connect() as con:
        for path in (counted.path, older):
            con.execute(f"ATTACH '{path}' AS held; USE held")
            add(lambda *statement: con.execute(*statement).fetchall(), len(path.name), 99)
            assert con.execute(READ).fetchall() == [(4,)]
            con.execute("USE memory; DETACH held")


@pytest.mark.parametrize("key", ["k", "'user' || k", "(k, k % 3)"])
@pytest.mark.parametrize("source", ["STREAM", "TABLE", "timed"])
def test_keeping_a_sketch_changes_no_byte(source, key, monkeypatch):
    timed = ", WATERMARK FOR t AS t" * (source == "timed")
    options = "'capacity=1024, seed=1'"

    def history():
        with rs.connect() as con:
            con.execute(
                f"CREATE {'STREAM' if timed else source} s (k BIGINT, t BIGINT{timed}); "
                f"CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch({key}, {options}) AS n, "
                f"robust_concave_sketch({key}, 1 + k % 7, 'sqrt', {options}) AS r FROM s"
            )
            for t, size in enumerate([1, 5, 900, 3, 3000, 1, 20, 0, 500, 2]):
                con.execute(f"INSERT INTO s SELECT {t * 97} + i, {t} FROM range({size}) AS r(i)")
                if t > 6:
                    con.execute(f"DELETE FROM s WHERE {'t < 3' if timed else f'{key} IS NULL'}")
                yield con.execute("SELECT n, r, robust_describe(n) FROM v").fetchall()

    decoded, decode = [], blob.decode
    monkeypatch.setattr(blob, "decode", lambda stored: decoded.append(1) or decode(stored))
    kept, decoded_with = list(history()), len(decoded)
    monkeypatch.setattr(DuckTransactions, "keep", lambda *_: None)
    assert kept == list(history())
    assert decoded_with < len(decoded) - decoded_with
    assert json.loads(kept[-1][0][2])["steps"] > 3


@pytest.mark.parametrize(
    "setting",
    [
        "",
        "CREATE TEMP VIEW X AS SELECT 1",
        "USE one",
        "USE one.main",
        "USE data.one.two",
        "USE two",
        "SET search_path = 'empty,two,one'",
        "USE empty",
        "ATTACH ':memory:' AS other; USE other",
        "ATTACH ':memory:' AS other; CREATE TABLE other.x (i INT); USE other",
        "USE one; BEGIN; DROP TABLE x",
        "USE empty; BEGIN; CREATE TABLE x (i INT)",
    ],
)
def test_a_name_is_found_where_the_binder_finds_it(duck, setting):
    for schema in ("one", "two", "one.two", "one.main", "empty"):
        duck(f"CREATE SCHEMA {schema}")
        duck(f"CREATE TABLE {schema}.{'y' if schema == 'empty' else 'x'} (i INT)")
    duck("""CREATE TABLE x (i INT); CREATE TABLE "a.b""c" (i INT); CREATE SEQUENCE y""")
    schema = duck.con._router.engine.schema
    schema.resolve(["x"])
    duck.raw(setting or "SELECT 1")
    for name in ("x", "X", "y", 'a.b"c', "missing", "sqlite_master"):
        found, bound = schema.resolve([name]), schema._bound_path("DROP TABLE {}", [name])
        assert list(map(str.lower, found.parts if found else [])) == list(map(str.lower, bound))
