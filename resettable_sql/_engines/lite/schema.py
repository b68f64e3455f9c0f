"""SQLite's catalog."""

import secrets
import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import suppress

from ..._sql.lexer import fold_case
from ..._sql.parameters import Values
from ...errors import StatementError
from ..messages import brief
from ..model import Located, Name
from ..schema import Schema, SchemaClock
from ..settings import CASE_SENSITIVE_LIKE, reading
from .dialect import SQL
from .session import LiteSession


class LiteSchema(Schema):
    def __init__(self, session: LiteSession) -> None:
        self.session, self.clock, self.is_shared = session, SchemaClock(), True

    def bind_error(self, sql: str, values: Values | None = None) -> str | None:
        try:
            self.session.explain(sql, values)
        except sqlite3.Error as error:
            return brief(error)
        return None

    def describe(self, sql: str, values: Values | None = None) -> list[tuple[str, str]]:
        table = f"_rs_described_{secrets.token_hex(4)}"
        self.session.rows(f"CREATE TEMP TABLE {table} AS SELECT * FROM ({sql}) LIMIT 0", values)
        columns = self.session.rows(f"SELECT name, type FROM pragma_table_info('{table}', 'temp')")
        with suppress(sqlite3.OperationalError):  # another query is open
            self.session.rows(f"DROP TABLE temp.{table}")
        return [(name, affinity) for name, affinity in columns]

    def databases(self) -> list[str]:
        """In the order that SQLite searches them."""
        names = [row[1] for row in self.session.rows("PRAGMA database_list")]
        return sorted(names, key=lambda name: name != "temp")

    def locate(self, parts: Sequence[str]) -> Located | None:
        *scope, wanted = parts
        for database in self.databases():
            if list(map(fold_case, scope)) not in ([], [fold_case(database)]):
                continue
            query = (
                f"SELECT name, type, sql FROM {SQL.quote(database)}.sqlite_master "
                "WHERE type IN ('table', 'view') AND name = $name COLLATE NOCASE"
            )
            for name, kind, sql in self.session.rows(query, {"name": wanted}):
                prefix = "virtual " if sql.startswith("CREATE VIRTUAL") else ""
                prefix = "temporary " if database == "temp" else prefix
                return Located(Name(database, "", name), prefix + kind)
        return None

    def place(self, parts: Sequence[str]) -> Name:
        *scope, name = parts
        for database in self.databases():
            if list(map(fold_case, scope or ["main"])) == [fold_case(database)]:
                return Name(database, "", name)
        raise StatementError(f"There is no database {'.'.join(scope)} for {name}. Attach it first.")

    def settings_bearing_on(self, expressions: Sequence[str], source: str) -> dict[str, str]:
        # The program holds generated columns' expressions too.
        query = f"SELECT {', '.join(expressions)} FROM {source}"
        if not any(operand.startswith("like(") for _, operand in self.session.explain(query)):
            return {}
        [(value,)] = self.session.rows(f"SELECT {reading(CASE_SENSITIVE_LIKE)}")
        return {CASE_SENSITIVE_LIKE: value}

    def tables_named(self, name: str) -> list[Name]:
        found = (self.locate([database, name]) for database in self.databases())
        return [located.name for located in found if located]

    def dependencies(self) -> Iterable[tuple[str, str]]:
        for database in self.databases():
            master = f"{SQL.quote(database)}.sqlite_master"
            yield from self.session.rows(
                f"SELECT tbl_name, sql FROM {master} WHERE type IN ('view', 'trigger') "
                "AND name NOT GLOB '_rs_*' "
                f"UNION ALL SELECT k.`table`, m.name FROM {master} AS m, "
                "pragma_foreign_key_list(m.name, $database) AS k WHERE m.type = 'table'",
                {"database": database},
            )

    def stamp(self) -> object:
        shared = (name for name in self.databases() if name != "temp")
        return {n: self.session.rows(f"PRAGMA {SQL.quote(n)}.schema_version") for n in shared}

    def replace_view(self, name: Name, query: str) -> None:
        self.session.rows(f"DROP VIEW IF EXISTS {SQL.qualified(name)}")
        self.session.rows(f"CREATE VIEW {SQL.qualified(name)} AS {query}")

    def create_keyed_table(self, name: Name, columns: dict[str, str], lookup: list[str]) -> None:
        listed = ", ".join(f"{column} {affinity}" for column, affinity in columns.items())
        self.session.rows(f"CREATE TABLE {SQL.qualified(name)} (id INTEGER PRIMARY KEY, {listed})")
        if lookup:
            index = SQL.qualified(name.beside(f"{name.name}_groups"))
            self.session.rows(f"CREATE INDEX {index} ON {SQL.local(name)} ({', '.join(lookup)})")
