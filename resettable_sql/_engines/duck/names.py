"""What a name means on DuckDB. Its binder is asked, about a statement that is never run."""

import json
from collections.abc import Sequence

from ..._sql.lexer import fold_case, literal
from ...errors import StatementError
from ..base import Engine
from ..model import Located, Name
from .types import quoted


def resolve(engine: Engine, parts: Sequence[str]) -> Name | None:
    path = _bound_path(engine, "DROP TABLE {}", parts)
    return Name.of(path) if path else None


def resolve_schema(engine: Engine, parts: Sequence[str]) -> Name | None:
    path = _bound_path(engine, "DROP SCHEMA {}", parts)
    return Name.of([*path, ""]) if path else None


def locate(engine: Engine, parts: Sequence[str]) -> Located | None:
    if (meant := resolve(engine, parts)) is None:
        return None
    schemas = _schemas(engine)
    for kind in ("table", "view"):
        query = f"SELECT schema_oid, {kind}_name FROM duckdb_{kind}s() WHERE lower({kind}_name)"
        for schema, name in engine.rows(f"{query} = lower($name)", {"name": meant.name}):
            if (found := schemas[schema].beside(name)).same_as(meant):
                return Located(found, f"temporary {kind}" if found.database == "temp" else kind)
    return None


def place(engine: Engine, parts: Sequence[str]) -> Name:
    *scope, name = parts
    path = _bound_path(engine, "CREATE VIEW {} AS SELECT 1", parts)
    if not path and scope and fold_case(scope[0]) == "temp":
        path = ["temp", "main", name]
    for schema in _schemas(engine).values() if path else ():
        if schema.beside(name).same_as(Name.of(path)):
            return schema.beside(name)
    raise StatementError(f"There is no schema {'.'.join(scope)} for {name}. Create it first.")


def is_table(name: Name) -> str:
    """A test on the rows of duckdb_tables() and its kin, which show a schema's last part only."""
    database, *schemas, table = map(literal, name.parts)
    oid = "NULL"
    for schema in schemas:
        oid = (
            f"(SELECT oid FROM duckdb_schemas() WHERE database_name = {database} "
            f"AND schema_name = {schema} AND parent_schema_oid IS NOT DISTINCT FROM {oid})"
        )
    return f"table_name = {table} AND schema_oid = {oid}"


def _bound_path(engine: Engine, form: str, parts: Sequence[str]) -> list[str]:
    statement = form.format(".".join(map(quoted, parts)))
    [(text,)] = engine.rows("SELECT json_serialize_plan($statement)", {"statement": statement})
    answer = json.loads(text)
    return [] if answer["error"] else list(answer["plans"][0]["info"]["qualified_name"]["path"])


def _schemas(engine: Engine) -> dict[int, Name]:
    query = "SELECT oid, parent_schema_oid, database_name, schema_name FROM duckdb_schemas()"
    rows = {oid: row for oid, *row in engine.rows(query)}

    def path(oid: int) -> list[str]:
        parent, database, name = rows[oid]
        return [*([database] if parent is None else path(parent)), name]

    return {oid: Name.of([*path(oid), ""]) for oid in rows}
