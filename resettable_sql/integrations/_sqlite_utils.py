"""The sqlite-utils plugin."""

import sqlite3

from sqlite_utils import hookimpl

from ._deferred import register_deferred


@hookimpl
def prepare_connection(conn: sqlite3.Connection) -> None:
    register_deferred(conn)
