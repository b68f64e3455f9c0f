"""Reflection from DuckDB's own catalog, since its imitation of PostgreSQL's is partial."""

import re
from typing import Any

from sqlalchemy import exc, text, types
from sqlalchemy.engine.default import DefaultDialect
from sqlalchemy.engine.reflection import Inspector

from .._stored import public

_TYPES = {
    **dict.fromkeys(["TINYINT", "UTINYINT", "SMALLINT"], types.SMALLINT()),
    **dict.fromkeys(["USMALLINT", "INTEGER"], types.INTEGER()),
    **dict.fromkeys(["UINTEGER", "BIGINT"], types.BIGINT()),
    **dict.fromkeys(["TIMESTAMP", "TIMESTAMP_S", "TIMESTAMP_MS"], types.TIMESTAMP()),
    "TIMESTAMP WITH TIME ZONE": types.TIMESTAMP(timezone=True),
    "BLOB": types.LargeBinary(),
    "BOOLEAN": types.BOOLEAN(),
    "DATE": types.DATE(),
    "DOUBLE": types.DOUBLE_PRECISION(),
    "FLOAT": types.REAL(),
    "INTERVAL": types.Interval(),
    "JSON": types.JSON(),
    "TIME": types.TIME(),
    "UUID": types.UUID(),
    "VARCHAR": types.VARCHAR(),
}
_Facts = dict[str, Any]
# A schema may be written "database.schema". Without one, a temporary table counts too.
_IN_SCHEMA = (
    "(lower(database_name || '.' || schema_name) = lower(:schema) OR "
    "database_name = current_database() AND "
    "lower(schema_name) = lower(coalesce(:schema, current_schema())))"
)
_IS_TEMPORARY = "database_name = 'temp' AND :schema IS NULL"


class _AsNamed(types.UserDefinedType):
    """A type that SQLAlchemy lacks. Its values pass as DuckDB gives them."""

    cache_ok = True

    def __init__(self, name: str) -> None:
        self.name = name

    def get_col_spec(self, **_: Any) -> str:
        return self.name


def _type_of(name: str) -> Any:
    if digits := re.fullmatch(r"DECIMAL\((\d+),(\d+)\)", name):
        return types.NUMERIC(*map(int, digits.groups()))
    return _TYPES[name].copy() if name in _TYPES else _AsNamed(name)


def _names(connection: Any, kind: str, where: str, schema: str | None) -> list[str]:
    query = f"SELECT {kind}_name FROM duckdb_{kind}s() WHERE NOT internal AND {where} ORDER BY 1"
    return public(connection.scalars(text(query), {"schema": schema}).all())


def _about(connection: Any, columns: str, listing: str, table: str, schema: str | None) -> Any:
    """The rows for one table or view, from one of DuckDB's listings."""
    found = (
        connection.execute(
            text(
                "SELECT database_name, schema_name, table_name FROM duckdb_columns() "
                f"WHERE lower(table_name) = lower(:table) AND ({_IN_SCHEMA} OR {_IS_TEMPORARY}) "
                "ORDER BY database_name <> 'temp' LIMIT 1"
            ),
            {"table": str(table), "schema": schema},  # pandas asks whether a query is a table
        )
        .mappings()
        .first()
    )
    if found is None:
        raise exc.NoSuchTableError(f"{schema}.{table}" if schema else table)
    query = (
        f"SELECT {columns} FROM {listing} WHERE database_name = :database_name "
        "AND schema_name = :schema_name AND table_name = :table_name"
    )
    return connection.execute(text(query), dict(found)).all()


def _constraints(connection: Any, kind: str, table: str, schema: str | None) -> list[Any]:
    rows = _about(connection, "*", "duckdb_constraints()", table, schema)
    return [row for row in rows if row.constraint_type == kind]


class Reflection:
    """DuckDB does not keep the names that constraints were given, so they have none here."""

    inspector = Inspector
    # These ask about one table at a time, with the methods below.
    has_multi_table = getattr(DefaultDialect, "has_multi_table", None)  # from SQLAlchemy 2.1
    get_multi_columns = DefaultDialect.get_multi_columns
    get_multi_pk_constraint = DefaultDialect.get_multi_pk_constraint
    get_multi_foreign_keys = DefaultDialect.get_multi_foreign_keys
    get_multi_indexes = DefaultDialect.get_multi_indexes
    get_multi_unique_constraints = DefaultDialect.get_multi_unique_constraints
    get_multi_check_constraints = DefaultDialect.get_multi_check_constraints
    get_multi_table_comment = DefaultDialect.get_multi_table_comment
    get_multi_table_options = DefaultDialect.get_multi_table_options
    get_table_options = DefaultDialect.get_table_options
    get_materialized_view_names = DefaultDialect.get_materialized_view_names

    def get_schema_names(self, connection: Any, **_: Any) -> list[str]:
        query = "SELECT schema_name FROM duckdb_schemas() WHERE database_name = current_database()"
        return sorted(connection.scalars(text(query)))

    def has_schema(self, connection: Any, schema: str, **_: Any) -> bool:
        return schema in self.get_schema_names(connection)

    def get_table_names(self, connection: Any, schema: str | None = None, **_: Any) -> list[str]:
        return _names(connection, "table", _IN_SCHEMA, schema)

    def get_view_names(self, connection: Any, schema: str | None = None, **_: Any) -> list[str]:
        return _names(connection, "view", _IN_SCHEMA, schema)

    def get_temp_table_names(self, connection: Any, **_: Any) -> list[str]:
        return _names(connection, "table", _IS_TEMPORARY, None)

    def get_temp_view_names(self, connection: Any, **_: Any) -> list[str]:
        return _names(connection, "view", _IS_TEMPORARY, None)

    def get_sequence_names(self, connection: Any, schema: str | None = None, **_: Any) -> list[str]:
        query = f"SELECT sequence_name FROM duckdb_sequences() WHERE {_IN_SCHEMA}"
        return sorted(connection.scalars(text(query), {"schema": schema}))

    def has_sequence(self, connection: Any, name: str, schema: str | None = None, **_: Any) -> bool:
        return name in self.get_sequence_names(connection, schema)

    def has_table(self, connection: Any, table: str, schema: str | None = None, **_: Any) -> bool:
        try:
            return bool(self.get_columns(connection, table, schema))
        except exc.NoSuchTableError:
            return False

    def get_columns(
        self, connection: Any, table: str, schema: str | None = None, **_: Any
    ) -> list[_Facts]:
        columns = []
        for row in _about(connection, "*", "duckdb_columns()", table, schema):
            facts = {"name": row.column_name, "type": _type_of(row.data_type)}
            facts |= {"nullable": row.is_nullable, "comment": row.comment, "default": None}
            if row.is_generated:
                facts["computed"] = {"sqltext": row.generation_expression, "persisted": False}
            else:
                facts["default"] = row.column_default
            facts["autoincrement"] = (facts["default"] or "").startswith("nextval(")
            columns.append(facts)
        return columns

    def get_pk_constraint(
        self, connection: Any, table: str, schema: str | None = None, **_: Any
    ) -> _Facts:
        keys = _constraints(connection, "PRIMARY KEY", table, schema)
        return {
            "name": None,
            "constrained_columns": keys[0].constraint_column_names if keys else [],
        }

    def get_foreign_keys(
        self, connection: Any, table: str, schema: str | None = None, **_: Any
    ) -> list[_Facts]:
        return [
            {
                "name": None,
                "constrained_columns": row.constraint_column_names,
                "referred_schema": schema,
                "referred_table": row.referenced_table,
                "referred_columns": row.referenced_column_names,
            }
            for row in _constraints(connection, "FOREIGN KEY", table, schema)
        ]

    def get_unique_constraints(
        self, connection: Any, table: str, schema: str | None = None, **_: Any
    ) -> list[_Facts]:
        rows = _constraints(connection, "UNIQUE", table, schema)
        return [{"name": None, "column_names": row.constraint_column_names} for row in rows]

    def get_check_constraints(
        self, connection: Any, table: str, schema: str | None = None, **_: Any
    ) -> list[_Facts]:
        rows = _constraints(connection, "CHECK", table, schema)
        return [{"name": None, "sqltext": row.expression} for row in rows]

    def get_indexes(
        self, connection: Any, table: str, schema: str | None = None, **_: Any
    ) -> list[_Facts]:
        names = [column["name"] for column in self.get_columns(connection, table, schema)]
        as_written = {'"{}"'.format(name.replace('"', '""')): name for name in names}
        as_written |= {name: name for name in names}
        wanted, indexes = "index_name, is_unique, CAST(expressions AS VARCHAR[])", []
        for name, unique, parts in _about(connection, wanted, "duckdb_indexes()", table, schema):
            columns = list(map(as_written.get, parts))
            facts = {"name": name, "unique": unique, "column_names": columns}
            indexes.append(facts if all(columns) else facts | {"expressions": parts})
        return indexes

    def get_table_comment(
        self, connection: Any, table: str, schema: str | None = None, **_: Any
    ) -> _Facts:
        rows = _about(connection, "comment", "duckdb_tables()", table, schema)
        return {"text": rows[0].comment if rows else None}

    def get_view_definition(
        self, connection: Any, view: str, schema: str | None = None, **_: Any
    ) -> str:
        views = "(SELECT *, view_name AS table_name FROM duckdb_views())"
        if not (rows := _about(connection, "sql", views, view, schema)):
            raise exc.NoSuchTableError(view)
        return str(rows[0].sql)
