"""Keeping a SQLite connection that runs strangers' queries from the BLOBs and the change logs."""

import re
import sqlite3
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path

from ._stored import CATALOG, PREFIX, is_private

# What `<view>_estimates` and the listing read, as "object.column". No column means the rows' count.
_READABLE = re.compile(
    rf"{CATALOG}\.name"
    rf"|{PREFIX}\w+\."
    rf"|{PREFIX}\w+_state\.(gs|g\d+|s\d+_(estimate|lower|upper|epsilon))"
    rf"|{PREFIX}\w+_clock\.shown"
    rf"|{PREFIX}\w+_(rows|intact)\.\w+"  # SQL views: their tables are judged in turn
)
# These give the file's pages, the size of each BLOB, or values from an index.
_STORAGE = ("dbstat", "sqlite_dbpage", "sqlite_stat3", "sqlite_stat4")
# A join's USING comes before a bracket, so one before a letter, as in USING FTS, is none.
_JOIN_BY_NAME = re.compile(r"using(?! +[a-z])|natural", re.IGNORECASE)
_GUARDED_NAME = re.compile(rf"(?<![a-z0-9_])({PREFIX}|{'|'.join(_STORAGE)})", re.IGNORECASE)


def guard(connection: sqlite3.Connection, files: Callable[[], Iterable[str]]) -> None:
    """`files` gives the databases that the connection may have open."""

    def authorize(action: int, table: str | None, column: str | None, *_: str | None) -> int:
        # The last argument names the view that is reading, but a WITH clause can take any name.
        if action != sqlite3.SQLITE_READ or table is None:
            return sqlite3.SQLITE_OK
        if is_private(table):
            allowed = _READABLE.fullmatch(f"{table}.{column}") is not None
        else:
            allowed = not (column and table.lower() in _STORAGE and any(map(_has_views, files())))
        return sqlite3.SQLITE_OK if allowed else sqlite3.SQLITE_DENY

    def trace(sql: str) -> None:
        # SQLite does not ask the authorizer about the columns of USING or of a NATURAL join, and a
        # FULL one gives their values. Such a query has to name the table, so it is stopped here.
        if (
            _JOIN_BY_NAME.search(sql)
            and _GUARDED_NAME.search(sql)
            and any(map(_has_views, files()))
        ):
            connection.interrupt()

    connection.set_authorizer(authorize)
    connection.set_trace_callback(trace)


def _has_views(file: str) -> bool:
    """On a connection of its own, since a callback may not use the one that calls it."""
    try:
        with closing(sqlite3.connect(f"{Path(file).absolute().as_uri()}?mode=ro", uri=True)) as db:
            return bool(
                db.execute("SELECT 1 FROM sqlite_master WHERE name = ?", [CATALOG]).fetchall()
            )
    except sqlite3.Error:
        return True
