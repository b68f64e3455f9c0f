"""sqlite+resettable://"""

import re
from typing import Any

from sqlalchemy.dialects.sqlite.pysqlite import SQLiteDialect_pysqlite

import resettable_sql as rs

from .._stored import public

# sqlite3 begins a transaction only before a change of rows. Without one before these too, a
# migration that fails would leave its copy of the table behind, or lose the views that it dropped.
_BEGINS_MIGRATION = re.compile(
    r'\s*(CREATE TABLE (\S+\.)?"?_alembic_tmp_|DROP\s+MATERIALIZED\s+VIEW\b)', re.IGNORECASE
)


class Dialect(SQLiteDialect_pysqlite):
    driver = "resettable"
    supports_statement_cache = True

    def connect(self, *arguments: Any, **options: Any) -> rs.Connection:
        return rs.connect(super().connect(*arguments, **options))

    def do_execute(self, cursor: Any, statement: str, parameters: Any, context: Any = None) -> None:
        if _BEGINS_MIGRATION.match(statement):
            connection = cursor.connection
            if connection.isolation_level is not None and not connection.in_transaction:
                connection.execute("BEGIN IMMEDIATE")
        cursor.execute(statement, parameters)

    def get_table_names(self, *arguments: Any, **options: Any) -> list[str]:
        return public(super().get_table_names(*arguments, **options))

    def get_view_names(self, *arguments: Any, **options: Any) -> list[str]:
        return public(super().get_view_names(*arguments, **options))

    def get_temp_table_names(self, *arguments: Any, **options: Any) -> list[str]:
        return public(super().get_temp_table_names(*arguments, **options))
