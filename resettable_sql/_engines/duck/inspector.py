"""Judging expressions by DuckDB's bound plan, in which macros are expanded and casts explicit."""

import json
import re
from collections.abc import Iterator
from functools import cache
from typing import TYPE_CHECKING, Any

import duckdb

from ..._sql.lexer import keys_at, replaced, scan, text_of
from ..base import Inspector
from .types import COLLATED, COMPOUNDS, NUMBERS, ZONED, kind_of, unfit_key_type

if TYPE_CHECKING:
    from .engine import DuckEngine

Node = dict[str, Any]

# The plan shows these as constants, or DuckDB does not mark them.
_OF_THE_SESSION = frozenset({"getvariable", "current_setting", "version", "current_user", "user"})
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
        known, _, varying = _builtins()
        tokens = list(scan(expression, "duckdb"))
        for position, token in enumerate(tokens):
            if token.is_identifier and keys_at(tokens, position + 1, "("):
                if token.folded in _OF_THE_SESSION:
                    return f"{token.text}() depends on the session. Store its value in a column"
                if token.folded not in known and tokens[position - 1].key not in ("::", "as"):
                    return _not_built_in(token.text)
        calls = list(self._calls(expression, source))
        for name, node in calls:
            if name in varying or (name == "age" and len(node["children"]) == 1):
                return f"{name}() changes with time or the session. Store its value in a column"
            if _reads_zone(name, node):
                return _ZONE
        return _side_effect(calls)

    def revealing(self, expression: str, source: str) -> str | None:
        """Why evaluating the expression could tell anyone about the rows."""
        tokens = scan(expression, "duckdb")
        unbound = [replaced([t], "NULL") if t.kind == "parameter" else t for t in tokens]
        return _side_effect(list(self._calls(text_of(unbound), source)))

    def unfit_key(self, expression: str, source: str) -> str | None:
        if reason := unfit_key_type(self._type(expression, source), expression):
            return reason
        projection = self._plan(expression, source)["expressions"][0]
        collations = {node.get("collation", "") for node in _nodes(projection["return_type"])}
        [(default,)] = self._engine.rows("SELECT current_setting('default_collation')")
        if "VARCHAR" in json.dumps(projection["return_type"]) and not any(collations):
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


def _side_effect(calls: list[tuple[str, Node]]) -> str | None:
    known, volatile, _ = _builtins()
    for name, node in calls:
        if name in volatile:
            return f"{name}() is volatile. Store its value in a column, or pass it as a parameter"
        if name not in known and not (name.startswith("__") or node.get("is_operator")):
            return _not_built_in(name)
    return None


def _not_built_in(name: str) -> str:
    return f"{name}() is not built into DuckDB. Write it out, or store its value in a column"


def _is_zoned(node: Node) -> bool:
    sql_type = node.get("return_type") or node.get("value", {}).get("type")
    return any(str(part.get("id")).lower() == ZONED for part in _nodes(sql_type))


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
