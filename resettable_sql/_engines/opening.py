"""Choosing the engine for a path or an open connection."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path
from typing import Any, cast

import duckdb

from ..errors import Error, InputError
from .duck import functions as duck_functions
from .duck.engine import DuckEngine
from .engine import Engine
from .lite import functions as lite_functions
from .lite.engine import LiteEngine
from .session import Raw

Database = str | os.PathLike[str] | Raw
ENGINES = ("duckdb", "sqlite")


def open_engine(database: Database, engine: str | None, read_only: bool, **options: Any) -> Engine:
    """`options` are those of the engine's own `connect`."""
    if engine is not None and engine not in ENGINES:
        raise InputError(f"Unknown engine {engine!r:.80}. Use 'duckdb' or 'sqlite'.")
    if isinstance(database, str | os.PathLike):
        path = os.fsdecode(database)
        database = _open(path, engine or _engine_of_file(path), read_only, options)
    elif engine not in (None, found := _engine_of(database)) or read_only or options:
        named = " and ".join(f"`{name}`" for name in options or ("engine", "read_only"))
        raise InputError(
            f"This is an open {found} connection, so {named} cannot change it. "
            "Leave them out, or pass a path."
        )
    if isinstance(database, sqlite3.Connection):
        return LiteEngine(database)
    return DuckEngine.on(database)


def _open(path: str, engine: str, read_only: bool, options: dict[str, Any]) -> Raw:
    try:
        if engine == "sqlite":
            return _open_sqlite(path, read_only, options)
        _check_duckdb()
        return duckdb.connect(path, read_only=read_only, **options)
    except TypeError as error:
        if not options:
            raise
        raise InputError(
            f"The engine is {engine}, and its connect() refused the options {', '.join(options)}. "
            "Correct them, or choose the other engine with `engine`."
        ) from error


def register_functions(raw: Any) -> None:
    (lite_functions if _engine_of(raw) == "sqlite" else duck_functions).register(raw)


def _engine_of(raw: object) -> str:
    if isinstance(raw, sqlite3.Connection):
        return "sqlite"
    if isinstance(raw, duckdb.DuckDBPyConnection):
        _check_duckdb()
        return "duckdb"
    raise InputError(
        f"Expected an open duckdb or sqlite3 connection, found {type(raw).__name__}. "
        "Pass the result of duckdb.connect() or sqlite3.connect()."
    )


def _check_duckdb() -> None:
    """Installing another tool can downgrade DuckDB, with no more than a warning from pip."""
    if int(duckdb.__version__.partition(".")[0]) < 2:
        raise Error(
            f"DuckDB {duckdb.__version__} is installed, and resettable-sql needs DuckDB 2.0: views "
            "follow their tables through triggers, which DuckDB 1 lacks. "
            "Run: pip install 'duckdb>=2.0.1,<2.1'"
        )


def _engine_of_file(path: str) -> str:
    """Opening a file that this process has locked would drop its SQLite locks on closing it, so
    SQLite itself is asked."""
    if not os.path.isfile(path) or not os.path.getsize(path):
        return "duckdb"
    return "sqlite" if _is_sqlite(path) else "duckdb"


def _open_sqlite(path: str, read_only: bool, options: dict[str, Any]) -> Raw:
    """By default in autocommit, as DuckDB is."""
    options = {"timeout": 30, "isolation_level": None, "check_same_thread": False} | options
    if read_only:
        is_address = options.get("uri") and path.startswith("file:")
        address = (path if is_address else Path(path).absolute().as_uri()).partition("#")[0]
        path, options["uri"] = f"{address}{'&' if '?' in address else '?'}mode=ro", True
    return cast(Raw, sqlite3.connect(path, **options))


def _is_sqlite(path: str) -> bool:
    try:
        address = f"{Path(path).absolute().as_uri()}?mode=ro&immutable=1"
        with closing(sqlite3.connect(address, uri=True)) as probe:
            probe.execute("PRAGMA schema_version")
    except sqlite3.Error as error:
        return error.sqlite_errorcode not in (sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_CANTOPEN)
    return True
