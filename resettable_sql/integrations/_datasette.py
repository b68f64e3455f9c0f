"""The Datasette plugin. Datasette publishes, so it may show a view's estimates and no more.

The guard on each connection keeps the secrets. The permissions take what it would refuse off the
pages, and stop the download of the file, which goes through no connection.
"""

import json
import sqlite3
import time
from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

from datasette import hookimpl

from ._guard import guard
from ._stored import CATALOG, is_private

_DOWNLOAD = "view-database-download"
_LISTED_SECONDS = 1
# For each database: when its views were last listed, and their names.
_listed: WeakKeyDictionary[Any, tuple[float, list[str]]] = WeakKeyDictionary()
_HAS_VIEWS = f"SELECT 1 FROM sqlite_master WHERE name = '{CATALOG}'"


@hookimpl
def prepare_connection(conn: sqlite3.Connection, datasette: Any) -> None:
    """Every connection is guarded: its database can gain a view, or attach one that has some."""
    guard(conn, lambda: [str(db.path) for db in datasette.databases.values() if db.path])


# The last answer counts.
@hookimpl(trylast=True, optionalhook=True)
def permission_allowed(
    datasette: Any, action: str, resource: Any
) -> Callable[[], Awaitable[bool | None]]:
    async def answer() -> bool | None:
        if action == _DOWNLOAD and resource in datasette.databases:
            return False if await _has_views(datasette.databases[resource]) else None
        if action == "view-table" and resource and resource[0] in datasette.databases:
            database, table = datasette.databases[resource[0]], resource[1]
            return False if is_private(table) or table in await _unreadable(database) else None
        return None

    return answer


@hookimpl(optionalhook=True)
def permission_resources_sql(datasette: Any, action: str) -> Callable[[], Awaitable[Any]] | None:
    """The same for Datasette 1, which takes its rules as SQL."""
    return partial(_rules, datasette, action) if action in (_DOWNLOAD, "view-table") else None


async def _rules(datasette: Any, action: str) -> Any:
    from datasette.permissions import PermissionSQL  # which Datasette 0 lacks

    denied: list[tuple[str, str | None]] = []
    for name, database in list(datasette.databases.items()):
        if action != _DOWNLOAD:
            denied += [(name, table) for table in await _unreadable(database)]
        elif await _has_views(database):
            denied.append((name, None))
    sql = (
        "SELECT json_extract(value, '$[0]') AS parent, json_extract(value, '$[1]') AS child, "
        "0 AS allow, 'It holds raw keys' AS reason FROM json_each(:resettable_denied)"
    )
    parameters = {"resettable_denied": json.dumps(denied)}
    return PermissionSQL(sql=sql, params=parameters) if denied else None


@hookimpl
def extra_template_vars(datasette: Any, view_name: str, database: str | None) -> Any:
    async def without_download_link() -> dict[str, bool]:
        hidden = await _unreadable(datasette.databases[database])
        return {"allow_download": False} if hidden else {}

    return without_download_link if view_name == "database" and database else None


async def _has_views(database: Any) -> bool:
    return bool((await database.execute(_HAS_VIEWS)).rows)


async def _unreadable(database: Any) -> list[str]:
    """A page asks once for each table, so the answer is kept for a moment."""
    when, names = _listed.get(database, (None, []))
    if when is None or time.monotonic() - when > _LISTED_SECONDS:
        names = []
        if await _has_views(database):
            query = (
                f"SELECT name FROM {CATALOG} UNION ALL SELECT name FROM sqlite_master "
                "WHERE type IN ('table', 'view') AND name GLOB '_rs_*'"
            )
            names = [name for (name,) in await database.execute(query)]
        _listed[database] = time.monotonic(), names
    return names
