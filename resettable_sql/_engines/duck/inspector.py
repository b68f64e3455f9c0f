"""Judging expressions by DuckDB's bound plan, in which macros are expanded and casts explicit."""

import re
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import duckdb
from duckdb.sqltypes import DuckDBPyType

from ..._sql.lexer import dotted, fold_case, keys_at, scan, words_in
from ..model import Name
from ..roles import Inspector
from . import plans
from .plans import Node, nodes, type_ids, type_of
from .schema import DuckSchema
from .types import COLLATED, COMPOUNDS, NUMBERS, kind_of, quoted, unfit_key_type

# The plan shows these as constants, or DuckDB does not mark them.
_OF_THE_SESSION = frozenset(
    {"getvariable", "current_setting", "version", "current_date", "json_serialize_plan"}
    | {"current_role", "current_user", "session_user", "user"}
)
# These read a TIMESTAMPTZ as an instant, with no help from the session's zone or calendar.
_ZONE_FREE = re.compile(
    r"epoch(_[mun]s)?|is(inf|finite)|least|greatest|row|struct_\w+|hash|__(?!cast).*|[<>=!]+"
)
_WITH_OFFSET = re.compile(r":\d\d(\.\d+)?\s*(Z|[+-]\d\d(:?\d\d)?|[A-Z][\w/+-]+)\s*$")
_INSTANTS = ("TIMESTAMP WITH TIME ZONE", "TIMESTAMP_TZ_NS", "TIMESTAMPTZ_NS")
_ZONE = (
    "it depends on the session's time zone. "
    "Name the zone, as in ts AT TIME ZONE 'UTC' or '2026-01-01 00:00:00+00'"
)


class Builtins(NamedTuple):
    names: frozenset[str]
    volatile: frozenset[str]
    varying: frozenset[str]  # these read a clock or the session
    clocks: tuple[str, ...]  # those of them that take no argument


@cache
def builtins() -> Builtins:
    """A fresh database is asked, since DuckDB lists Python functions as built in."""
    with duckdb.connect() as fresh:
        functions = fresh.execute(
            "SELECT function_name, bool_or(stability = 'VOLATILE'), "
            "bool_and(stability = 'CONSISTENT_WITHIN_QUERY' "
            "AND NOT contains(parameter_types::VARCHAR || return_type, 'TIME ZONE') "
            "OR stability = 'CONSISTENT_WITHIN_QUERY' AND len(parameters) = 0), "
            "max(len(parameters)) = 0, "
            "string_agg(macro_definition, ' ') FILTER (function_type = 'macro') "
            "FROM duckdb_functions() GROUP BY 1 "
            "UNION ALL SELECT keyword_name, false, false, false, NULL FROM duckdb_keywords()"
        ).fetchall()
    varying = {name for name, _, varies, *_ in functions if varies}
    macros = {
        name
        for name, *_, body in functions
        for word in words_in(body or "")
        if word in varying or word.startswith(("current_", "duckdb_", "pragma_"))
    }
    return Builtins(
        frozenset(name for name, *_ in functions),
        frozenset(name for name, volatile, *_ in functions if volatile),
        frozenset(varying | macros),
        tuple(sorted(name for name, _, varies, bare, _ in functions if varies and bare)),
    )


class DuckInspector(Inspector):
    def __init__(self, schema: DuckSchema) -> None:
        self._schema, self._session = schema, schema.session

    def unrepeatable(self, expression: str, source: str) -> str | None:
        columns, lexemes = self._generations(source), list(scan(expression, "duckdb"))
        if len(lexemes) == 1 and columns.get(lexemes[0].folded) == "" and lexemes[0].is_identifier:
            return None  # a stored column
        for text in _with_generations(expression, columns):
            if reason := _hidden_from_plan(text, columns) or self._macro_in(text):
                return reason
            for plan in self._plans(text, source, columns):
                if reason := _varies_in(plan) or side_effect(plan):
                    return reason
        return None

    def _plans(self, expression: str, source: str, columns: dict[str, str]) -> Iterator[Node]:
        """The binder computes constant arguments, now() among them. So each is also bound alone."""

        def is_constant(part: Node) -> bool:
            names = (name for node in nodes(part) for name in node.get("column_names", []))
            return columns.keys().isdisjoint(map(fold_case, names))

        for part in plans.parts(self._session.rows, expression, is_constant):
            with suppress(duckdb.BinderException):  # it names a lambda's parameter
                yield from plans.bound(self._session.rows, part, source)
        yield from plans.bound(self._session.rows, expression, source)

    def _macro_in(self, expression: str) -> str | None:
        """A user's macro can take the name of a built-in function, or of an operator."""
        tree = plans.parsed(self._session.rows, expression)
        called = [node for node in nodes(tree) if node.get("class") == "FUNCTION"]
        names = {quoted(call["function_name"]) for call in called}
        is_scoped = any(call.get("schema") for call in called)
        if not is_scoped and not any(plans.signatures(self._session.rows, n) for n in names):
            return None
        macros = self._session.rows(
            "SELECT function_name, schema_name, database_name, "
            "in_search_path(database_name, schema_name) "
            "FROM duckdb_functions() WHERE function_type = 'macro' AND NOT internal"
        )
        for call in called:
            scope = fold_case(call.get("schema", ""))
            for name, schema, database, on_path in macros:
                in_scope = scope in (fold_case(schema), fold_case(database))
                if fold_case(name) == fold_case(call["function_name"]) and (on_path or in_scope):
                    return _not_built_in(name)
        return None

    def _generations(self, source: str) -> dict[str, str]:
        """Each column, with its expression if the relation is a table that generates it."""
        if source.startswith("("):
            return {
                fold_case(name): "" for name in self._session.relation(f"FROM {source}").columns
            }
        table = Name.of(dotted(list(scan(source, "duckdb")), 0)[0])
        items = "column_name, CASE WHEN is_generated THEN column_default ELSE '' END"
        found = self._schema.facts(items, "columns", table)
        return {fold_case(column): expression for column, expression in found}

    def is_built_in(self, table_function: str) -> bool:
        query = "FROM duckdb_functions() WHERE NOT internal AND lower(function_name) = $name"
        return not self._session.rows(query, {"name": table_function})

    def reading_of(self, expression: str, source: str) -> object:
        try:
            tree = plans.parsed(self._session.rows, f"({expression})")
        except duckdb.BinderException:
            return None
        for node in nodes(tree):
            for name in [name for name in node if name.startswith("query_location")]:
                del node[name]
        return tree

    def unfit_key(self, expression: str, source: str) -> str | None:
        if reason := unfit_key_type(self._type(expression, source), expression):
            return reason
        [plan] = plans.bound(self._session.rows, f"({expression})", source)
        [(default,)] = self._session.rows("SELECT current_setting('default_collation')")
        texts = (node for node in nodes(type_of(plan)) if node.get("id") == "VARCHAR")
        collations = {(text["type_info"] or {}).get("collation") or default for text in texts}
        if {collation.lower() for collation in collations} - {"", "binary", "c", "posix"}:
            return COLLATED.format(expression)
        return None

    def unfit_group(self, expression: str, source: str) -> str | None:
        if kind_of(self._type(expression, source)) in COMPOUNDS:
            return "it is a tuple. Group by its members"
        return self.unfit_key(expression, source)

    def unfit_weight(self, expression: str, source: str) -> str | None:
        sql_type = self._type(expression, source)
        return None if kind_of(sql_type) in NUMBERS else f"it is {sql_type}. Cast it to a number"

    def _type(self, expression: str, source: str) -> DuckDBPyType:
        found: DuckDBPyType = self._session.relation(f"SELECT ({expression}) FROM {source}").types[
            0
        ]
        return found


def _with_generations(expression: str, columns: dict[str, str]) -> list[str]:
    """The expression, and that of each generated column that it may read."""
    found = [expression]
    for text in found:
        named = (columns.get(lexeme.folded) for lexeme in scan(text, "duckdb"))
        found += [other for other in dict.fromkeys(named) if other and other not in found]
    return found


def _hidden_from_plan(expression: str, columns: dict[str, str]) -> str | None:
    """A plan does not show that a constant came from the session, or a call from a macro."""
    lexemes = list(scan(expression, "duckdb"))
    for position, lexeme in enumerate(lexemes):
        called = lexeme.is_identifier and keys_at(lexemes, position + 1, "(")
        before = lexemes[position - 1].key if position else ""
        if lexeme.folded in columns and not called:
            continue
        if lexeme.folded in _OF_THE_SESSION and (called or before != "."):
            return _varies(lexeme.text)
        if called and lexeme.folded in builtins().varying:
            return _varies(f"{lexeme.text}()")
        if called and lexeme.folded not in builtins().names and before not in ("::", "as"):
            return _not_built_in(lexeme.text)
    return None


def _varies_in(plan: Node) -> str | None:
    for name, call in plans.calls(plan):
        if name in builtins().varying or (name == "age" and len(call["children"]) == 1):
            return _varies(f"{name}()")
        if _reads_zone(name, call):
            return _ZONE
    return None


def _varies(name: str) -> str:
    return f"{name} changes with time or the session. Store its value in a column"


def side_effect(plan: Node) -> str | None:
    """Why evaluating the expression could tell anyone about the rows."""
    known, volatile, *_ = builtins()
    for name, node in plans.calls(plan):
        if name in volatile:
            return f"{name}() is volatile. Store its value in a column, or pass it as a parameter"
        # Casts and comparisons have types of their own, and names that are not listed.
        if name not in known and node["type"] == "BOUND_FUNCTION" and not node.get("is_operator"):
            return _not_built_in(name)
    return None


def _not_built_in(name: str) -> str:
    return f"{name}() is not built into DuckDB. Write it out, or store its value in a column"


def _is_zoned(node: Node) -> bool:
    return not type_ids(node).isdisjoint(_INSTANTS)


def _reads_zone(name: str, call: Node) -> bool:
    arguments = call["children"]
    takes, gives = any(map(_is_zoned, arguments)), _is_zoned(call)
    if name == "__cast":
        value = arguments[0].get("value")
        if gives and value is not None:
            return not (value["is_null"] or takes or _WITH_OFFSET.search(str(value.get("value"))))
        return takes != gives
    if name == "timezone":
        return len(arguments) == 1
    if name == "time_bucket" and type_of(arguments[-1]).get("id") == "VARCHAR":
        return False  # that names the zone
    if name == "to_timestamp" or _ZONE_FREE.fullmatch(name):
        return False
    return takes or gives
