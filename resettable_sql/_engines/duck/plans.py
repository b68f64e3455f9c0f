"""What DuckDB's parser and binder make of an expression. Asking never harms a transaction."""

import json
from collections.abc import Callable, Iterator
from typing import Any, Protocol

import duckdb

from ..._sql.parameters import Values
from ..model import Row

Node = dict[str, Any]


class Ask(Protocol):
    """Runs a query in some session."""

    def __call__(self, sql: str, values: Values | None = None, /) -> list[Row]: ...


def bound(ask: Ask, items: str, source: str) -> list[Node]:
    """The select items with macros expanded, casts explicit and constant arguments computed."""
    answer = _answer(ask, "json_serialize_plan", f"SELECT {items} FROM {source}")
    expressions: list[Node] = answer["plans"][0]["expressions"]
    return expressions


def signatures(ask: Ask, name: str) -> list[str]:
    """Each overload of the macro that a name means, if it means one, as in f(x, y := 1).

    A wrong call is much quicker than duckdb_functions(), which also leaves out the defaults.
    """
    try:
        bound(ask, f"{name}(_rs_no := 1)", "(SELECT 1)")
    except duckdb.BinderException as error:
        return str(error).partition("Candidate macros:")[2].split("\n\t")[1:]
    return []


def parsed(ask: Ask, expression: str) -> Node:
    return _answer(ask, "json_serialize_sql", f"SELECT {expression}")


def _answer(ask: Ask, function: str, query: str) -> Node:
    [(text,)] = ask(f"SELECT system.main.{function}($query)", {"query": query})
    answer: Node = json.loads(text)
    if answer["error"]:
        raise duckdb.BinderException(answer["error_message"])
    return answer


def parts(ask: Ask, expression: str, wanted: Callable[[Node], bool] = bool) -> list[str]:
    """SQL for each call, cast and name within the expression.

    It is printed from a tree, so it serves to judge the expression and never to compute it.
    """
    tree = parsed(ask, expression)
    select, queries = tree["statements"][0]["node"], []
    for node in list(nodes(select["select_list"])):
        if node.get("class") in ("FUNCTION", "CAST", "COLUMN_REF") and wanted(node):
            select["select_list"] = [{**node, "alias": ""}]
            queries.append(json.dumps(tree))
    printing = "SELECT system.main.json_deserialize_sql(unnest($queries))"
    printed = ask(printing, {"queries": queries}) if queries else []
    return list(dict.fromkeys(query.removeprefix("SELECT ") for (query,) in printed))


def nodes(tree: object) -> Iterator[Node]:
    pending = [tree]
    while pending:
        item = pending.pop()
        if isinstance(item, dict):
            yield item
            pending.extend(item.values())
        elif isinstance(item, list):
            pending.extend(item)


def calls(tree: object) -> list[tuple[str, Node]]:
    found = (node for node in nodes(tree) if node.get("expression_class") == "BOUND_FUNCTION")
    return [(node["qname"]["path"][-1], node) for node in found]


def type_of(node: Node) -> Node:
    return node.get("return_type") or node.get("value", {}).get("type") or {}


def type_ids(node: Node) -> set[str]:
    """The kind of the node's type, and of each type within it."""
    return {part["id"] for part in nodes(type_of(node)) if "id" in part}
