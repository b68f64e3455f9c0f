"""A private database in which a DELETE's tests mean what they mean in the user's session.

No error there can reach the user or their transaction. An expression runs there only if it binds
to the same plan in both, so what could not be copied gives a refusal, and never another answer.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import duckdb
import pyarrow as pa

from ..._predicates import Sandbox
from ..._sql.lexer import literal, word_for, words_in
from ..._sql.parameters import Values, used_by
from ...errors import StatementError
from ..messages import brief
from ..model import ROW
from . import plans
from .inspector import builtins
from .plans import Node
from .schema import DuckSchema
from .settings import EVERY_SETTING, SHARED
from .types import quoted

_SETTINGS = (*SHARED, "TimeZone", "json_geometry_format", "max_expression_depth")
# Arrow changes the values of the other types, or cannot hold them, so they travel as text.
_ARROW_KEEPS = {"BOOLEAN", "INTEGER", "BIGINT", "FLOAT", "DOUBLE", "VARCHAR", "BLOB", "DATE"}
_ARROW_KEEPS |= {"TIMESTAMP", "TIMESTAMP_SEC", "TIMESTAMP_MS", "TIMESTAMP_NS", "LIST", "STRUCT"}
_ARROW_KEEPS |= {"TIMESTAMP WITH TIME ZONE"}
# Two made-up rows. A column takes the first text that is a value of its type.
_SPECIMENS = (
    ("1", "2001-02-03 04:05:06", "00000000-0000-0000-0000-000000000001"),
    ("0", "2012-11-10 09:08:07", "00000000-0000-0000-0000-000000000002"),
)
_OWN = ("temp", "system")
_REMEDY = "Write out its macros, and put what it takes from the session in a subquery"


class Mirror:
    def __init__(self, schema: DuckSchema, alias: str) -> None:
        self._schema, self._session = schema, schema.session
        self._alias, self._sandbox = alias, Sandbox()
        self._tables: set[str] = set()
        self._words: set[str] = set()
        self._macros = self._session.rows(
            "SELECT database_name, schema_name, function_name, parameter_types, "
            "macro_definition FROM duckdb_functions() WHERE function_type = 'macro' "
            "AND (NOT internal OR function_name = 'ago') ORDER BY function_oid ASC"
        )
        self._copy_session()

    def close(self) -> None:
        self._sandbox.close()

    def adopt(self, expression: str, columns: dict[str, str], *tables: str) -> None:
        """Get ready for an expression over the columns and tables, or refuse it."""
        self.copy_tables(*tables)
        self._copy_definitions(words_in(expression))
        source, _ = self._made_up(columns, tables)
        theirs = plans.bound(self._session.rows, expression, source)
        try:
            ours = plans.bound(self._sandbox.rows, expression, source)
        except duckdb.Error as error:
            raise _refusal(f"it cannot run apart from the session ({brief(error)})") from None
        if list(_meaning(ours)) != list(_meaning(theirs)):
            raise _refusal("it would mean something else apart from the session")

    def check(self, expression: str, columns: dict[str, str], *tables: str) -> None:
        """Raise if a part fails alike on different rows. It would silently match no key."""
        first, second = self._made_up(columns, tables)
        # Each part on its own, since a CASE could keep the made-up rows from it.
        for part in plans.parts(self._sandbox.rows, expression, _is_computed):
            mistake = self._mistake(part, first)
            if mistake and mistake == self._mistake(part, second):
                raise StatementError(f"A stream's DELETE cannot use {part:.200}: {mistake}.")

    def _made_up(self, columns: dict[str, str], tables: Sequence[str]) -> list[str]:
        others = "".join(f", (FROM {table} LIMIT 1)" for table in tables)
        return [f"{_specimen(columns, texts)} AS {self._alias}{others}" for texts in _SPECIMENS]

    def _mistake(self, part: str, source: str) -> str | None:
        """An error that is not about a value, such as a mistyped zone or unit."""
        try:
            plans.bound(self._sandbox.rows, part, source)
        except duckdb.Error:
            return None  # it names a lambda's parameter
        return self._sandbox.failure(f"SELECT TRY({part}) IS NULL FROM {source}")

    def matching(self, relation: str, opening: str, rest: str, values: Values) -> list[int]:
        """The numbers of the relation's rows that pass a query with it between the two parts."""
        rows, typed = self._exported(relation)
        query = f"SELECT {ROW} FROM {opening} (SELECT {typed} FROM _rs_rows)) {rest}"
        given = used_by(query, "duckdb", values)
        # What fails on a row of NULLs is no key's doing, and must not pass for no match.
        blank = pa.table([pa.nulls(1, field.type) for field in rows.schema], rows.column_names)
        if failure := self._sandbox.failure(query, given, blank):
            raise StatementError(f"Cannot run this DELETE: {failure}. Simplify its predicate.")
        return self._sandbox.matching(query, given, rows)

    def copy_tables(self, *tables: str) -> None:
        """They are temporary tables of the session, and hold no secret."""
        for table in sorted(set(tables) - self._tables):
            [(definition,)] = self._session.rows(
                "SELECT sql FROM duckdb_tables() WHERE temporary AND table_name = $name",
                {"name": table.rpartition(".")[2]},
            )
            rows, typed = self._exported(table)
            for name, sql_type in self._schema.describe(f"FROM {table}"):
                back = f"TRY_CAST(CAST({name} AS VARCHAR) AS {sql_type})"
                changed = f"SELECT 1 FROM {table} WHERE {back} IS DISTINCT FROM {name} LIMIT 1"
                if ("VARIANT" in sql_type or "UNION" in sql_type) and self._session.rows(changed):
                    raise StatementError(
                        f"A stream's DELETE cannot take a {sql_type} from a subquery. Cast it."
                    )
            self._copy_definitions(words_in(definition))
            self._sandbox.define(definition)
            self._sandbox.define(f"INSERT INTO {table} SELECT {typed} FROM _rs_rows", rows)
            self._tables.add(table)

    def _exported(self, relation: str) -> tuple[pa.Table, str]:
        """The rows, and select items that give them back their types."""
        sent, typed = [], []
        described = self._schema.describe(f"FROM {relation}")
        blanks = ", ".join(f"CAST(NULL AS {sql_type})" for _, sql_type in described)
        kinds = map(plans.type_ids, plans.bound(self._session.rows, blanks, "(SELECT 1)"))
        for place, ((name, sql_type), ids) in enumerate(zip(described, kinds, strict=True)):
            value = quoted(name) if ids <= _ARROW_KEEPS else f"CAST({quoted(name)} AS VARCHAR)"
            sent.append(f"{value} AS _rs_e{place}")
            typed.append(f"CAST(_rs_e{place} AS {sql_type}) AS {quoted(name)}")
        rows = self._session.relation(f"SELECT {', '.join(sent)} FROM {relation}").to_arrow_table()
        return rows, ", ".join(typed)

    def _copy_session(self) -> None:
        define = self._sandbox.define
        settings = dict[str, str](self._session.rows(f"SELECT name, value FROM {EVERY_SETTING}"))
        define("; ".join(f"SET {n} = {literal(settings[n])}" for n in _SETTINGS if n in settings))
        schemas = "SELECT database_name, schema_name FROM duckdb_schemas()"
        for database, schema in self._session.rows(f"{schemas} WHERE database_name NOT IN {_OWN}"):
            define(f"ATTACH IF NOT EXISTS ':memory:' AS {quoted(database)}")
            define(f"CREATE SCHEMA IF NOT EXISTS {quoted(database)}.{quoted(schema)}")
        define(f"USE {quoted(self._session.place()[0])}")
        if settings["search_path"]:
            define(f"SET search_path = {literal(settings['search_path'])}")
        # The clock stands still within the user's transaction.
        readings = (f"typeof({name}()), CAST({name}() AS VARCHAR)" for name in builtins().clocks)
        [row] = self._session.rows(f"SELECT {', '.join(readings)}")
        for name, sql_type, text in zip(builtins().clocks, row[::2], row[1::2], strict=True):
            define(f"CREATE TEMP MACRO {quoted(name)}() AS CAST({literal(text)} AS {sql_type})")

    def _copy_definitions(self, words: set[str]) -> None:
        """The variables, types and macros that the words may name."""
        bodies: dict[tuple[str, str, str], list[str]] = {}
        fresh: set[str] = set()
        while words := words - self._words:
            self._words |= words
            fresh |= words
            named = [macro for macro in self._macros if word_for(macro[2]) in words]
            for database, schema, name, _, body in named:
                bodies.setdefault((database, schema, name), []).append(body)
            words = words_in(" ".join(f"{types} {body}" for *_, types, body in named))
        pending = list(self._variables_and_types(fresh))
        for place, overloads in bodies.items():
            calls = plans.signatures(self._session.rows, ".".join(map(quoted, place)))
            lists = (call[call.index("(", len(place[2])) :] for call in calls)
            pairs = zip(lists, overloads, strict=False)
            pending.append(_creating("MACRO", *place) + ", ".join(map(" AS ".join, pairs)))
        # One may need another. What cannot be copied matters only if the expression uses it.
        for _ in range(len(pending)):
            for statement in list(pending):
                with suppress(duckdb.Error):
                    self._sandbox.define(statement)
                    pending.remove(statement)

    def _variables_and_types(self, words: set[str]) -> Iterator[str]:
        rows = self._session.rows
        if "getvariable" in words:
            for name, sql_type in rows("SELECT name, type FROM duckdb_variables()"):
                [(text,)] = rows(f"SELECT CAST(getvariable({literal(name)}) AS VARCHAR)")
                value = "NULL" if text is None else literal(text)
                yield f"SET VARIABLE {quoted(name)} = CAST({value} AS {sql_type})"
        types = "SELECT database_name, schema_name, type_name FROM duckdb_types()"
        for place in rows(f"{types} WHERE NOT internal"):
            if word_for(place[2]) in words:
                [(sql_type,)] = rows(f"SELECT typeof(CAST(NULL AS {'.'.join(map(quoted, place))}))")
                yield f"{_creating('TYPE', *place)} AS {sql_type}"


def _refusal(reason: str) -> StatementError:
    return StatementError(f"A stream's DELETE cannot use this predicate: {reason}. {_REMEDY}.")


def _is_computed(node: Node) -> bool:
    return bool(node["class"] != "COLUMN_REF")


def _creating(kind: str, database: str, schema: str, name: str) -> str:
    if database in _OWN:
        return f"CREATE OR REPLACE TEMP {kind} {quoted(name)}"
    return f"CREATE {kind} {quoted(database)}.{quoted(schema)}.{quoted(name)}"


def _specimen(columns: dict[str, str], texts: tuple[str, ...]) -> str:
    items = ["1 AS _rs_specimen"]
    for name, sql_type in columns.items():
        choices = ", ".join(f"TRY_CAST('{text}' AS {sql_type})" for text in texts)
        items.append(f"coalesce({choices}) AS {quoted(name)}")
    return f"(SELECT {', '.join(items)})"


def _meaning(expressions: list[Node]) -> Iterator[object]:
    """A plan without its spelling. A clock is a call in the session, and a cast of text here."""
    pending: list[object] = [expressions]
    while pending:
        item = pending.pop()
        if isinstance(item, list):
            pending += item
        elif not isinstance(item, dict):
            yield item
        elif _is_clock_or_text(item):
            pending.append(plans.type_of(item))
        else:
            pending += [v for k, v in item.items() if not k.startswith(("alias", "query_location"))]


def _is_clock_or_text(node: Node) -> bool:
    if node.get("expression_class") != "BOUND_FUNCTION":
        return False
    if node["type"] == "OPERATOR_CAST":
        return isinstance(node["children"][0].get("value", {}).get("value"), str)
    return node["qname"]["path"][-1] in builtins().clocks
