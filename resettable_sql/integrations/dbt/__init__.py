"""The dbt-duckdb plugin. docs/integrations.md says how a profile names it."""

from typing import Any

from dbt.adapters.duckdb.plugins import BasePlugin

import resettable_sql as rs

from ._cursor import Cursor

__all__ = ["Plugin"]


class Plugin(BasePlugin):
    """Sends dbt's statements through the wrapper."""

    def configure_connection(self, conn: Any) -> None:
        # Here dbt holds a lock, and no transaction is open that could take the functions with it.
        rs.register(conn)

    def modify_cursor(self, cursor: Any) -> Any:
        return Cursor(rs.connect(cursor))
