"""Which expressions may see a sample inside the user's session.

TRY catches only some kinds of error, and any other would abort the user's transaction. These few
operations raise no other kind. Whatever is not listed runs in a private database.
"""

import re

from .plans import Node, nodes, type_ids, type_of

_ZONED = "TIMESTAMP WITH TIME ZONE"
_PLAIN_TYPES = frozenset(
    """NULL BOOLEAN TINYINT SMALLINT INTEGER BIGINT HUGEINT UTINYINT USMALLINT UINTEGER UBIGINT
    UHUGEINT FLOAT DOUBLE DECIMAL VARCHAR BLOB UUID ENUM DATE TIMESTAMP LIST STRUCT
    TUPLE""".split()  # noqa: SIM905
)
_PLAIN_FUNCTIONS = frozenset(
    """+ - * / // % abs || ~~ !~~ lower upper length starts_with ends_with contains list_contains
    list_value row""".split()  # noqa: SIM905
)
_NOT_CALLS = ("BOUND_REF", "BOUND_CONSTANT", "BOUND_CASE", "BOUND_CONJUNCTION", "BOUND_OPERATOR")
_NAMES_NO_ZONE = re.compile(r"[\d :.+-]+")


def try_catches_all(expression: Node) -> bool:
    return all(_is_plain(node) for node in nodes(expression) if "expression_class" in node)


def _is_plain(node: Node) -> bool:
    arguments = node.get("children", [])
    types = type_ids(node).union(*map(type_ids, arguments))
    # JSON and the types of extensions are other names for plain types, with casts of their own.
    if types - _PLAIN_TYPES - {_ZONED} or any(map(_is_renamed, [node, *arguments])):
        return False
    if node["expression_class"] != "BOUND_FUNCTION":
        return node["expression_class"] in _NOT_CALLS
    if node["type"].startswith("COMPARE_"):
        return True
    if node["type"] != "OPERATOR_CAST":
        return _ZONED not in types and node["qname"]["path"][-1] in _PLAIN_FUNCTIONS
    if _ZONED not in types or types == {_ZONED}:
        return True
    constant = arguments[0].get("value", {}).get("value")
    return isinstance(constant, str) and bool(_NAMES_NO_ZONE.fullmatch(constant))


def _is_renamed(node: Node) -> bool:
    return any(
        part.get("id") != "ENUM" and (part.get("type_info") or {}).get("alias")
        for part in nodes(type_of(node))
    )
