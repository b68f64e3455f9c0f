"""A source that is altered, replaced, exported or moved keeps its view right, or says why not."""

import re
import shutil
import sqlite3

import duckdb
import pytest
from support import ENGINE_ERRORS, Database
from tracking import KEYED, SKETCHES, TABLE, VIEW, check, exact, read, stored

import resettable_sql as rs

STREAM = """
    CREATE STREAM e (k INTEGER);
    CREATE MATERIALIZED VIEW seen AS SELECT robust_card_sketch(k) AS s FROM e;
    INSERT INTO e VALUES (1), (2), (3)
"""


def still_follows(db, table="t", view="v"):
    check(db, table, view)
    db(f"INSERT INTO {table} (k, g, w) VALUES (50, 'a', 1); DELETE FROM {table} WHERE k = 2")
    assert stored(db, view) == exact(db, table)


def stream_still_works(db, prefix=""):
    db(f"INSERT INTO {prefix}e VALUES (4), (5); DELETE FROM {prefix}e WHERE k = 1")
    assert db.value(f"SELECT s_estimate FROM {prefix}seen_estimates") == 4


def test_columns_that_no_view_reads_may_change(tracked):
    for change in ("ADD COLUMN x TEXT DEFAULT 'x'", "RENAME COLUMN x TO y", "DROP COLUMN y"):
        tracked(f"INSERT INTO t (k, g, w) VALUES (2, 'a', 1); ALTER TABLE t {change}")
        still_follows(tracked)


@pytest.mark.parametrize("change", ["RENAME COLUMN k TO j", "RENAME g TO h", 'DROP COLUMN "W"'])
def test_a_column_that_a_view_reads_may_not(tracked, change):
    with pytest.raises(rs.StatementError, match="The view v reads the column"):
        tracked(f"ALTER TABLE t {change}")
    still_follows(tracked)


def test_a_new_type_is_refused_and_a_new_default_is_not(duck):
    duck(f"{TABLE}; {VIEW}; ALTER TABLE t ALTER k SET DEFAULT 3")
    with pytest.raises(rs.StatementError, match="reads the column k"):
        duck("ALTER TABLE t ALTER COLUMN k TYPE TEXT")
    still_follows(duck)


def test_rename(tracked):
    tracked("INSERT INTO t VALUES (9, 'a', 1); ALTER TABLE t RENAME TO \"New name\"")
    tracked("CREATE TABLE t (other TEXT); INSERT INTO t VALUES ('x')")
    tracked.reopen()
    still_follows(tracked, '"New name"')
    assert tracked("SELECT DISTINCT source FROM robust_views") == [("New name",)]


def test_drop_needs_cascade(tracked):
    with pytest.raises(rs.StatementError, match="t is the source of v"):
        tracked("DROP TABLE t")
    still_follows(tracked)
    tracked("DROP TABLE IF EXISTS t CASCADE")
    assert tracked.raw("SELECT name FROM sqlite_master") == []


def test_create_or_replace(duck):
    duck(f"{TABLE}; {VIEW}")
    duck("CREATE OR REPLACE TABLE t AS SELECT k + $n AS k, 'z' AS g, w FROM t", {"n": 1})
    still_follows(duck)
    with pytest.raises(rs.StatementError, match="the key k"):
        duck("CREATE OR REPLACE TABLE t (g TEXT, w DOUBLE)")
    still_follows(duck)
    duck("CREATE OR REPLACE TABLE t AS SELECT k::TEXT AS k, 5 AS g, w FROM t")
    check(duck)


def test_lost_triggers_are_noticed_and_repaired(tracked):
    if tracked.is_duck:
        tracked.raw("CREATE OR REPLACE TABLE t AS FROM t WHERE k = 1")
    else:
        tracked.raw("DROP TABLE t")
        tracked.con.raw.executescript(TABLE.replace("(2, 'a', 4)", "(3, 'b', 4)"))
    assert tracked.raw("SELECT DISTINCT state FROM robust_views") == [("untracked",)]
    assert set(tracked.raw("SELECT n_estimate, pending FROM v_estimates")) == {(None, True)}
    still_follows(tracked)


def test_a_source_that_another_client_dropped(tracked):
    tracked.raw("DROP TABLE t" + " CASCADE" * tracked.is_duck)
    with pytest.raises(ENGINE_ERRORS, match=r"\bt\b"):
        read(tracked)
    tracked("DROP MATERIALIZED VIEW v")
    assert tracked.private_tables() == []


def test_other_sqlite_clients_can_alter_tables(lite):
    lite(f"{TABLE}; {VIEW}; {STREAM}; CREATE TABLE other (a)")
    lite("CREATE MATERIALIZED VIEW whole AS SELECT robust_card_sketch(k) FROM t")
    client = lite.foreign()
    client.executescript("""
        ALTER TABLE other RENAME TO another; ALTER TABLE another RENAME a TO b;
        ALTER TABLE t ADD COLUMN x; ALTER TABLE t RENAME TO u; DELETE FROM u WHERE w = 1
    """)
    client.close()
    still_follows(lite, "u")


def test_a_copied_and_renamed_file(tracked):
    tracked(f"{STREAM}; INSERT INTO t VALUES (9, 'a', 1)")
    tracked.con.close()
    shutil.copy(tracked.path, tracked.folder / f"copy.{tracked.engine}")
    with Database(tracked.engine, tracked.folder, "copy") as copy:
        still_follows(copy)
        stream_still_works(copy)


def test_a_file_attached_beside_its_own_copy(tracked):
    tracked(STREAM)
    tracked.con.close()
    copy = shutil.copy(tracked.path, tracked.folder / "copy.db")
    tracked.reopen()
    tracked(f"ATTACH '{copy}' AS other")
    before = exact(tracked)
    if tracked.is_duck:
        with pytest.raises(rs.StatementError, match=r'copies of one file.*USE "other"'):
            tracked("DELETE FROM other.t WHERE w = 1")
        tracked("USE other")
    still_follows(tracked, "other.t", "other.v")
    if tracked.is_duck:
        tracked("USE data")
    stream_still_works(tracked, "other.")
    assert stored(tracked) == exact(tracked) == before
    stream_still_works(tracked)
    tracked("DETACH other")
    still_follows(tracked)


def test_a_view_made_in_an_attached_database(db):
    db(f"ATTACH '{db.folder / f'far.{db.engine}'}' AS far; {KEYED.replace(' t ', ' far.t ')}")
    with pytest.raises(rs.StatementError, match=r"Name the view far\.v"):
        db(VIEW.replace("FROM t", "FROM far.t"))
    db(f"CREATE MATERIALIZED VIEW far.v AS SELECT {SKETCHES} FROM far.t GROUP BY g")
    db("INSERT OR REPLACE INTO far.t VALUES (1, 7, 'b', 3); UPDATE far.t SET w = 2 WHERE id = 4")
    check(db, "far.t", "far.v")
    db("DETACH far")
    with Database(db.engine, db.folder, "far") as far:
        far("DELETE FROM t WHERE id = 3")
        assert stored(far) == exact(far)


def test_schemas(duck):
    duck(f'{TABLE}; {VIEW}; CREATE SCHEMA a; CREATE SCHEMA "b.c"; CREATE TABLE a.t AS FROM t')
    duck(f'CREATE MATERIALIZED VIEW "b.c".v AS SELECT {SKETCHES} FROM a.t GROUP BY g')
    duck("USE a; DELETE FROM t WHERE w = 1")
    still_follows(duck, "t", '"b.c".v')
    duck("USE main")
    still_follows(duck)
    for schema in ("a", '"b.c"'):
        with pytest.raises(rs.StatementError, match="is in use by v"):
            duck(f"DROP SCHEMA {schema} CASCADE")


def test_a_temporary_table_never_stands_in_for_the_source(tracked):
    tracked("CREATE TEMP TABLE t (k INTEGER, g TEXT, w DOUBLE); INSERT INTO t VALUES (1, 'x', 1)")
    source = "data.main.t" if tracked.is_duck else "main.t"
    tracked(f"INSERT INTO {source} VALUES (7, 'a', 1)")
    if tracked.is_duck:
        with pytest.raises(duckdb.Error, match="A temporary table hides t"):
            read(tracked.raw)
        tracked("DROP TABLE temp.t")
    check(tracked, source)


@pytest.mark.parametrize("how", ["csv", "parquet", "copy"])
def test_export_and_import(duck, how):
    duck(f"{TABLE}; {VIEW}; {STREAM}; INSERT INTO t VALUES (9, 'a', 1)")
    if how == "copy":
        duck(f"ATTACH '{duck.folder / 'new.duckdb'}' AS new; COPY FROM DATABASE data TO new")
        duck("DETACH new")
    else:
        duck(f"EXPORT DATABASE '{duck.folder / 'dump'}' (FORMAT {how})")
    with Database("duckdb", duck.folder, "new") as new:
        if how != "copy":
            new(f"IMPORT DATABASE '{duck.folder / 'dump'}'")
        new.raw("DELETE FROM t WHERE w = 8")
        still_follows(new)
        stream_still_works(new)


@pytest.mark.parametrize("how", ["dump", "backup", "vacuum"])
def test_dump_and_restore(lite, how):
    lite(f"{TABLE}; {VIEW}; {STREAM}; INSERT INTO t VALUES (9, 'a', 1)")
    path = lite.folder / "new.sqlite"
    if how == "vacuum":
        lite("VACUUM; VACUUM INTO ?", [str(path)])
    client = sqlite3.connect(path)
    if how == "dump":
        client.executescript("\n".join(lite.con.iterdump()))
    elif how == "backup":
        lite.con.backup(client)
    client.close()
    with Database("sqlite", lite.folder, "new") as new:
        still_follows(new)
        stream_still_works(new)


def test_an_old_storage_version_gets_the_command_that_upgrades_it(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with duckdb.connect() as client:
        client.execute(f"ATTACH 'old.duckdb' (STORAGE_VERSION 'v1.0.0'); USE old; {TABLE}")
    with Database("duckdb", tmp_path, "old") as old:
        with pytest.raises(rs.StatementError, match=r"older than 2\.0") as refusal:
            old(VIEW)
        assert old.private_tables() == []
        old(re.search("ATTACH.*", str(refusal.value))[0])
    with Database("duckdb", tmp_path, "upgraded") as upgraded:
        upgraded(VIEW)
        still_follows(upgraded)


def test_a_newer_format_is_refused_and_leaves_other_statements_alone(tracked):
    tracked.raw("UPDATE _rs_catalog SET format = 4")
    tracked.reopen()
    with pytest.raises(rs.FormatError, match=r"version 4.*Upgrade resettable-sql"):
        read(tracked)
