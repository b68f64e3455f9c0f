"""What importing the package loads and gives, and what it says of a DuckDB that is too old."""

import re
import sqlite3
import subprocess
import sys
import tomllib
from pathlib import Path

import duckdb
import pytest

import resettable_sql as rs


def test_importing_loads_the_standard_library_alone():
    program = (
        "import sys; before = set(sys.modules); import resettable_sql; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert set(loaded) - sys.stdlib_module_names == {"resettable_sql"}


def test_every_export_is_there_and_no_other_name():
    names = {}
    exec("from resettable_sql import *", names)
    assert set(rs.__all__) <= names.keys() & set(dir(rs))
    with pytest.raises(AttributeError, match="no attribute 'Router'"):
        rs.Router  # noqa: B018


def test_the_db_api_attributes_hold_on_both_engines(db):
    assert (rs.apilevel, rs.threadsafety, rs.paramstyle) == ("2.0", 1, "qmark")
    for cursor in (db.con.cursor(), db.con.execute("SELECT 1")):
        assert isinstance(cursor, rs.Cursor)
        assert cursor.execute("SELECT ?", [5]).fetchall() == [(5,)]
    assert not isinstance(db.con.raw.cursor(), rs.Cursor)


def test_a_sqlite_cursor_of_the_users_own_class_is_a_cursor(lite):
    assert isinstance(lite.con.cursor(type("Mine", (sqlite3.Cursor,), {})), rs.Cursor)


def test_an_old_duckdb_is_named_with_the_version_to_install(monkeypatch, tmp_path):
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    [needed] = [line for line in project["dependencies"] if line.startswith("duckdb")]
    monkeypatch.setattr(duckdb, "__version__", "1.4.4")
    message = f"DuckDB 1.4.4 is installed.*triggers.*{re.escape(needed)}"
    for call, argument in [
        (rs.connect, tmp_path / "new.duckdb"),
        (rs.connect, duckdb.connect()),
        (rs.register, duckdb.connect()),
    ]:
        with pytest.raises(rs.Error, match=message):
            call(argument)
    assert not list(tmp_path.iterdir())
    assert rs.connect(engine="sqlite").execute("SELECT 1").fetchall() == [(1,)]
