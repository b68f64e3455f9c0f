"""Judging expressions by DuckDB's bound plan, in which macros are expanded and casts explicit."""

import json
import re
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

import duckdb

from ..._sql.lexer import dotted, fold_case, keys_at, scan
from ..model import Name
from ..roles import Inspector
from .types import COLLATED, COMPOUNDS, IS_THE_TABLE, NUMBERS, ZONED, kind_of, unfit_key_type

if TYPE_CHECKING:
    from .engine import DuckEngine

Node = dict[str, Any]

# The plan shows these as constants, or DuckDB does not mark them.
_OF_THE_SESSION = frozenset(
    {"getvariable", "current_setting", "version", "current_date"}
    | {"current_role", "current_user", "session_user", "user"}
)
# These read a TIMESTAMPTZ as an instant, with no help from the session's zone or calendar.
_ZONE_FREE = re.compile(
    r"epoch(_[mun]s)?|is(inf|finite)|least|greatest|row|struct_\w+|hash|__(?!cast).*|[<>=!]+"
)
_WITH_OFFSET = re.compile(r":\d\d(\.\d+)?\s*(Z|[+-]\d\d(:?\d\d)?|[A-Z][\w/+-]+)\s*$")
_ZONE = (
    "it depends on the session's time zone. "
    "Name the zone, as in ts AT TIME ZONE 'UTC' or '2026-01-01 00:00:00+00'"
)


@cache
def _builtins() -> tuple[frozenset[str], frozenset[str], frozenset[str]]:
    """The names that DuckDB itself defines: all, the volatile ones, and those that read a clock
    or the session. A fresh database is asked, since it lists Python functions as built in."""
    with duckdb.connect() as fresh:
        functions = fresh.execute(
            "SELECT function_name, bool_or(stability = 'VOLATILE'), "
            "bool_and(stability = 'CONSISTENT_WITHIN_QUERY' "
            "AND NOT contains(parameter_types::VARCHAR || return_type, 'TIME ZONE') "
            "OR stability = 'CONSISTENT_WITHIN_QUERY' AND len(parameters) = 0) "
            "FROM duckdb_functions() GROUP BY 1 "
            "UNION ALL SELECT keyword_name, false, false FROM duckdb_keywords()"
        ).fetchall()
    return (
        frozenset(name for name, _, _ in functions),
        frozenset(name for name, volatile, _ in functions if volatile),
        frozenset(name for name, _, varying in functions if varying),
    )


class DuckInspector(Inspector):
    def __init__(self, engine: "DuckEngine") -> None:
        self._engine = engine

    def unrepeatable(self, expression: str, source: str) -> str | None:
        if reason := _hidden_from_plan(expression, self._generations(source)):
            return reason
        calls, varying = list(self._calls(expression, source)), _builtins()[2]
        for name, node in calls:
            if name in varying or (name == "age" and len(node["children"]) == 1):
                return _varies(f"{name}()")
            if _reads_zone(name, node):
                return _ZONE
        return _side_effect(calls)

    def revealing(self, expression: str, source: str) -> str | None:
        """Why evaluating the expression could tell anyone about the rows."""
        return _side_effect(list(self._calls(expression, source)))

    def _generations(self, source: str) -> dict[str, str]:
        """Each column of a table, with its expression if it is generated."""
        database, schema, name = dotted(list(scan(source, "duckdb")), 0)[0]
        found = self._engine.rows(
            "SELECT column_name, CASE WHEN is_generated THEN column_default ELSE '' END "
            f"FROM duckdb_columns() WHERE {IS_THE_TABLE}",
            Name(database, schema, name)._asdict(),
        )
        return {fold_case(column): expression for column, expression in found}

    def unfit_key(self, expression: str, source: str) -> str | None:
        if reason := unfit_key_type(self._type(expression, source), expression):
            return reason
        sql_type = type_of(self._plan(expression, source)["expressions"][0])
        collations = {node.get("collation", "") for node in _nodes(sql_type)}
        [(default,)] = self._engine.rows("SELECT current_setting('default_collation')")
        if "VARCHAR" in json.dumps(sql_type) and not any(collations):
            collations = {default}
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

    def _type(self, expression: str, source: str) -> Any:
        return self._engine.relation(f"SELECT {expression} FROM {source}").types[0]

    def _plan(self, expression: str, source: str) -> Node:
        query = f"SELECT {expression} FROM {source}"
        [(text,)] = self._engine.rows("SELECT json_serialize_plan($query)", {"query": query})
        answer = json.loads(text)
        if answer["error"]:
            raise duckdb.BinderException(answer["error_message"])
        plan: Node = answer["plans"][0]
        return plan

    def _calls(self, expression: str, source: str) -> Iterator[tuple[str, Node]]:
        for node in _nodes(self._plan(expression, source)):
            if node.get("expression_class") == "BOUND_FUNCTION":
                yield node["qname"]["path"][-1], node


def _nodes(tree: Any) -> Iterator[Node]:
    pending = [tree]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield item
            pending.extend(item.values())
        elif isinstance(item, list):
            pending.extend(item)


def type_of(node: Node) -> Node:
    return node.get("return_type") or node.get("value", {}).get("type") or {}


def _hidden_from_plan(expression: str, columns: dict[str, str]) -> str | None:
    """A plan does not show that a constant came from the session, or a call from a macro."""
    tokens = list(scan(expression, "duckdb"))
    for position, token in enumerate(tokens):
        called = token.is_identifier and keys_at(tokens, position + 1, "(")
        before = tokens[position - 1].key if position else ""
        if token.folded in columns and not called:
            others = {**columns, token.folded: ""}
            if reason := _hidden_from_plan(columns[token.folded], others):
                return reason
        elif token.folded in _OF_THE_SESSION and (called or before != "."):
            return _varies(token.text)
        elif called and token.folded not in _builtins()[0] and before not in ("::", "as"):
            return _not_built_in(token.text)
    return None


def _varies(name: str) -> str:
    return f"{name} changes with time or the session. Store its value in a column"


def _side_effect(calls: list[tuple[str, Node]]) -> str | None:
    known, volatile, _ = _builtins()
    for name, node in calls:
        if name in volatile:
            return f"{name}() is volatile. Store its value in a column, or pass it as a parameter"
        # Casts and comparisons have types of their own, and names that are not listed.
        if name not in known and node["type"] == "BOUND_FUNCTION" and not node.get("is_operator"):
            return _not_built_in(name)
    return None


def _not_built_in(name: str) -> str:
    return f"{name}() is not built into DuckDB. Write it out, or store its value in a column"


def _is_zoned(node: Node) -> bool:
    return any(str(part.get("id")).lower() == ZONED for part in _nodes(type_of(node)))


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
    if name == "to_timestamp" or _ZONE_FREE.fullmatch(name):
        return False
    return takes or gives
