"""duckdb+resettable://, on PostgreSQL's dialect, whose SQL DuckDB follows."""

from typing import Any

import duckdb
from sqlalchemy import pool
from sqlalchemy.dialects.postgresql import base as postgresql
from sqlalchemy.engine.default import DefaultDialect
from sqlalchemy.sql.compiler import DDLCompiler

import resettable_sql as rs

from .duck_driver import DBAPI, Connection
from .duck_reflection import Reflection


class _Types(postgresql.PGTypeCompiler):
    def visit_FLOAT(self, kind: Any, **options: Any) -> str:
        """DuckDB's bare FLOAT has four bytes, and would round Python's."""
        return f"FLOAT({kind.precision})" if kind.precision else "DOUBLE"


class _Definitions(postgresql.PGDDLCompiler):
    """DuckDB has no SERIAL, so a key that counts up gets a sequence."""

    def get_column_specification(self, column: Any, **options: Any) -> str:
        text: str = DDLCompiler.get_column_specification(self, column, **options)
        if column is column.table.autoincrement_column and (name := self._sequence(column.table)):
            quoted = name.replace("'", "''")
            text += f" DEFAULT nextval('{quoted}')"
        return text

    def visit_create_table(self, create: Any, **options: Any) -> str:
        text: str = super().visit_create_table(create, **options)
        name = self._sequence(create.element)
        return f"CREATE SEQUENCE IF NOT EXISTS {name};{text}" if name else text

    def visit_drop_table(self, drop: Any, **options: Any) -> str:
        text: str = super().visit_drop_table(drop, **options)
        name = self._sequence(drop.element)
        return f"{text}; DROP SEQUENCE IF EXISTS {name}" if name else text

    def _sequence(self, table: Any) -> str | None:
        key = table.autoincrement_column
        if key is None or key.default is not None or key.server_default is not None:
            return None
        return str(self.preparer.format_table(table, name=f"{table.name}_{key.name}_seq"))


class _Names(postgresql.PGIdentifierPreparer):
    reserved_words = postgresql.RESERVED_WORDS | {
        word
        for (word,) in duckdb.connect()
        .execute(
            "SELECT keyword_name FROM duckdb_keywords() WHERE keyword_category <> 'unreserved'"
        )
        .fetchall()
    }


class Dialect(Reflection, postgresql.PGDialect):
    name, driver = "duckdb", "resettable"
    type_compiler_cls, ddl_compiler, preparer = _Types, _Definitions, _Names
    supports_statement_cache = supports_native_decimal = True
    supports_native_enum = supports_identity_columns = supports_constraint_comments = False
    supports_sane_multi_rowcount = supports_sane_rowcount_returning = False
    div_is_floordiv = _backslash_escapes = False
    # DuckDB takes many rows in one statement far faster than one row in each of many.
    use_insertmanyvalues_wo_returning = True

    initialize = DefaultDialect.initialize

    @classmethod
    def import_dbapi(cls) -> object:
        return DBAPI

    @classmethod
    def get_pool_class(cls, url: Any) -> Any:
        return (
            pool.QueuePool
            if (url.database or ":memory:") != ":memory:"
            else pool.SingletonThreadPool
        )

    def create_connect_args(self, url: Any) -> tuple[list[str], dict[str, Any]]:
        if url.host or url.username or url.port:
            raise rs.InputError(
                f"The URL {url} names a host, and DuckDB opens a file. "
                "Write duckdb+resettable:///relative/path or duckdb+resettable:////absolute/path."
            )
        return [url.database or ":memory:"], {"config": dict(url.query)}

    def connect(self, database: str, **options: Any) -> Connection:
        return Connection(rs.connect(database, engine="duckdb", **options))

    def get_driver_connection(self, connection: Connection) -> rs.Connection:
        return connection.wrapper

    def get_isolation_level_values(self, connection: Connection) -> tuple[str, ...]:
        return "AUTOCOMMIT", "SNAPSHOT"

    def get_isolation_level(self, connection: Connection) -> str:
        return "SNAPSHOT"

    def set_isolation_level(self, connection: Connection, level: str) -> None:
        connection.autocommit = level == "AUTOCOMMIT"

    def detect_autocommit_setting(self, connection: Connection) -> bool:
        return connection.autocommit

    def _get_server_version_info(self, connection: Any) -> tuple[int, ...]:
        return tuple(map(int, duckdb.__version__.split(".")[:2]))
