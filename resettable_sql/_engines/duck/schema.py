"""DuckDB's catalog. Its binder says what a name means, in a statement that is never run."""

import json
from collections.abc import Iterable, Sequence
from functools import partial

import duckdb

from ..._sql.lexer import fold_case, literal
from ..._sql.parameters import Values
from ...errors import StatementError
from ..messages import brief
from ..model import Located, Name, Routine, Row
from ..schema import Schema, SchemaClock
from . import settings
from .dialect import SQL
from .session import DuckSession
from .types import quoted

_CREATION = "CREATE VIEW {} AS SELECT 1"


class DuckSchema(Schema):
    def __init__(self, session: DuckSession, clock: SchemaClock) -> None:
        self.session, self.clock, self.is_shared = session, clock, False

    def bind_error(self, sql: str, values: Values | None = None) -> str | None:
        # A syntax error aborts a transaction anywhere else, and a relation's binder error does not.
        try:
            self.check_syntax(f"DESCRIBE {sql}")
            self.session.relation(f"DESCRIBE {sql}", values)
        except duckdb.Error as error:
            self.session.has_failed = True
            return brief(error)
        return None

    def check_syntax(self, sql: str) -> None:
        self.session.raw.extract_statements(sql)

    def describe(self, sql: str, values: Values | None = None) -> list[tuple[str, str]]:
        return [(row[0], row[1]) for row in self.session.rows(f"DESCRIBE {sql}", values)]

    def exists(self, parts: Sequence[str]) -> bool:
        """Whether the name means a table or a view. This takes no query."""
        return self.session.raw._table_kind(list(parts)) != "none"

    def resolve(self, parts: Sequence[str]) -> Name | None:
        path = self._nearest(parts) or self._bound_path("DROP TABLE {}", parts)
        return Name.of(path) if path else None

    def _nearest(self, parts: Sequence[str]) -> list[str] | None:
        """The binder looks in these two schemas first, and looking there takes no query."""
        if len(parts) == 1:
            ask = partial(self._bound_path, _CREATION, ["_rs_any"])
            for schema in (["temp", "main"], self.session.standing.fact("home", ask)[:-1]):
                if schema and self.exists([*schema, *parts]):
                    return [*schema, *parts]
        return None

    def resolve_schema(self, parts: Sequence[str]) -> Name | None:
        path = self._bound_path("DROP SCHEMA {}", parts)
        return Name.of([*path, ""]) if path else None

    def locate(self, parts: Sequence[str]) -> Located | None:
        if not (self.exists(parts) and (meant := self.resolve(parts))):
            return None
        schemas = self._schemas()
        for kind in ("table", "view"):
            query = f"SELECT schema_oid, {kind}_name FROM duckdb_{kind}s() WHERE lower({kind}_name)"
            for schema, name in self.session.rows(f"{query} = lower($name)", {"name": meant.name}):
                if (found := schemas[schema].beside(name)).same_as(meant):
                    return Located(found, f"temporary {kind}" if found.database == "temp" else kind)
        return None

    def place(self, parts: Sequence[str]) -> Name:
        *scope, name = parts
        path = self._bound_path(_CREATION, parts)
        if not path and scope and fold_case(scope[0]) == "temp":
            path = ["temp", "main", name]
        for schema in self._schemas().values() if path else ():
            if schema.beside(name).same_as(Name.of(path)):
                return schema.beside(name)
        raise StatementError(f"There is no schema {'.'.join(scope)} for {name}. Create it first.")

    def facts(self, items: str, kind: str, table: Name, rest: str = "") -> list[Row]:
        """A table's rows in duckdb_tables() or its kin, which show a schema's last part only."""
        home = table.beside("")
        oid = next((oid for oid, schema in self._schemas().items() if schema == home), "NULL")
        own = f"table_name = {literal(table.name)} AND schema_oid = {oid}"
        return self.session.rows(f"SELECT {items} FROM duckdb_{kind}() WHERE {own} {rest}")

    def _bound_path(self, form: str, parts: Sequence[str]) -> list[str]:
        statement = form.format(".".join(map(quoted, parts)))
        [(text,)] = self.session.rows(Routine(f"SELECT json_serialize_plan({literal(statement)})"))
        answer = json.loads(text)
        return [] if answer["error"] else list(answer["plans"][0]["info"]["qualified_name"]["path"])

    def _schemas(self) -> dict[int, Name]:
        query = "SELECT oid, parent_schema_oid, database_name, schema_name FROM duckdb_schemas()"
        rows = {oid: row for oid, *row in self.session.rows(Routine(query))}

        def path(oid: int) -> list[str]:
            parent, database, name = rows[oid]
            return [*([database] if parent is None else path(parent)), name]

        return {oid: Name.of([*path(oid), ""]) for oid in rows}

    def settings_bearing_on(self, expressions: Sequence[str], source: str) -> dict[str, str]:
        return settings.bearing_on(self.session.rows, expressions, source)

    def tables_named(self, name: str) -> list[Name]:
        query = "SELECT database_name FROM duckdb_tables() WHERE schema_name = 'main'"
        found = self.session.rows(f"{query} AND table_name = $name", {"name": name})
        return [Name(database, "main", name) for (database,) in found]

    def dependencies(self) -> Iterable[tuple[str, str]]:
        views = "SELECT view_name, sql FROM duckdb_views() WHERE NOT internal"
        triggers = "SELECT table_name, sql FROM duckdb_triggers() WHERE NOT trigger_name ^@ '_rs_'"
        return self.session.rows(f"{views} UNION ALL {triggers}")

    def macros(self) -> Iterable[tuple[str, str]]:
        return self.session.rows(
            "SELECT function_name, macro_definition FROM duckdb_functions() "
            "WHERE NOT internal AND NOT regexp_matches(macro_definition, '_rs_(k|sketch)')"
        )

    def replace_view(self, name: Name, query: str) -> None:
        self.session.rows(f"CREATE OR REPLACE VIEW {SQL.qualified(name)} AS {query}")

    def create_keyed_table(self, name: Name, columns: dict[str, str], lookup: list[str]) -> None:
        # Compressing sketches can halve the small ones, but is most of the time of a checkpoint.
        plain = {"BLOB": "BLOB USING COMPRESSION uncompressed"}
        listed = ", ".join(f"{column} {plain.get(kind, kind)}" for column, kind in columns.items())
        self.session.rows(f"CREATE TABLE {SQL.qualified(name)} (id BIGINT PRIMARY KEY, {listed})")
