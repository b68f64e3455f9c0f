"""dbt's cursor, which keeps the views of a table that dbt replaces.

dbt renames the old table away, or drops it, with CASCADE either way, and puts a new one in its
place. Views would go with the old one. So it loses its triggers first, which leaves its views on
the name, and never stale. Once dbt has committed they are refreshed, which tracks the new table.
"""

import re
import threading
from contextlib import nullcontext, suppress
from typing import Any, Self

import duckdb
from dbt.adapters.events.logging import AdapterLogger

import resettable_sql as rs

from .._stored import CATALOG, PREFIX

# As dbt writes them, after the comment that it puts first.
_START = r"(?is)\s*+(?:/\*.*?\*/\s*+)*+"
_RETIRES = re.compile(
    rf"{_START}(?:drop table if exists (?P<dropped>\S.*?) cascade"
    r"|alter table (?P<renamed>\S.*?) rename to \S.*__dbt_backup\"?)\s*"
)
_CREATES_TABLE = re.compile(rf"{_START}create\s+table\b")
_CREATES_VIEW = re.compile(rf"{_START}create or replace materialized view\b")
_PART = re.compile(r'"((?:[^"]|"")*)"|([^.]+)')
# Each view that changes rewrites its database's listing, so dbt's threads would conflict.
_turn = threading.Lock()
_log = AdapterLogger("resettable-sql")


class Cursor:
    def __init__(self, connection: rs.Connection) -> None:
        self._connection = connection
        self._is_replacing = False
        self._untracked: dict[str, str] = {}  # views to refresh, and the table that each has lost

    def execute(self, sql: str, bindings: Any = None) -> Self:
        if retired := _RETIRES.fullmatch(sql):
            self._retire(retired["dropped"] or retired["renamed"])
            self._is_replacing = True
        if self._is_replacing and (retired or _CREATES_TABLE.match(sql)):
            self._connection.raw.execute(sql, bindings)
        else:
            with _turn if _CREATES_VIEW.match(sql) else nullcontext():
                self._connection.execute(sql, bindings)
        return self

    def close(self) -> None:
        """dbt closes a cursor after each model, and before it starts on those that depend on it."""
        try:
            if self._untracked:
                self._refresh()
        finally:
            with _turn:  # closing folds and repairs
                self._connection.close()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection, name)

    def _retire(self, table: str) -> None:
        parts = [quoted.replace('""', '"') or bare for quoted, bare in _PART.findall(table)]
        raw = self._connection.raw
        triggers = raw.execute(
            "SELECT database_name, trigger_name FROM duckdb_triggers() "
            f"WHERE starts_with(trigger_name, '{PREFIX}') "
            "AND lower(database_name) = lower(coalesce($1[-3], current_database())) "
            "AND lower(schema_name) = lower(coalesce($1[-2], current_schema())) "
            "AND lower(table_name) = lower($1[-1])",
            [parts],
        ).fetchall()
        for database, trigger in triggers:
            query = (
                f"SELECT schema_name, name FROM {_quoted(database, 'main', CATALOG)} "
                f"WHERE starts_with($1, '{PREFIX}' || id)"
            )
            for view in raw.execute(query, [trigger]).fetchall():
                self._untracked[_quoted(database, *view)] = table
            raw.execute(f"DROP TRIGGER {_quoted(trigger)} ON {table}")

    def _refresh(self) -> None:
        with suppress(duckdb.TransactionException):  # none is open unless the model failed
            self._connection.rollback()
        while self._untracked:
            view, table = self._untracked.popitem()
            try:
                with _turn:
                    self._connection.execute(f"REFRESH MATERIALIZED VIEW {view}")
            except (rs.Error, duckdb.Error) as error:
                _log.warning(
                    f"The view {view} could not follow the rebuilt {table}, and still holds the "
                    f"old table's keys. Build its model, create it again, or drop it. {error}"
                )


def _quoted(*parts: str) -> str:
    return ".".join('"{}"'.format(part.replace('"', '""')) for part in parts)
