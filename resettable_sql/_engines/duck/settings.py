"""Which of DuckDB's settings bear on an expression, judged by the functions in its bound plan."""

import json
import re
from collections.abc import Sequence

from ..base import Engine
from ..settings import reading

_SORTING = re.compile(r".*(sort|grade_up).*")
_DIVIDING = re.compile(r"//?|%|mod|divide")
_ZONED = re.compile(r"timezone|make_timestamptz|to_timestamp")
# TimeZone is not here, since a view may not depend on it.
_FUNCTIONS = {
    "integer_division": re.compile(r"//?|divide"),
    "ieee_floating_point_ops": _DIVIDING,
    "default_order": _SORTING,
    "default_null_order": _SORTING,
    "Calendar": _ZONED,
    "preserve_identifier_case": re.compile(r"struct_(pack|insert|update)"),
    "dialect_compatibility_mode": re.compile(r"(?!__cast$)[a-z].*"),
}
# These take or give text and never compare it.
_COLLATION_FREE = re.compile(
    r"__cast|\|\||concat(_ws)?|[lu]case|lower|upper|left|right|substr(ing)?|[lr]?trim|len(gth)?"
    r"|md5|sha\d+|str[fp]time|date_?(trunc|part|diff)|time_bucket|timezone|json_\w+|->>?|row"
)
MEANINGFUL = (*_FUNCTIONS, "default_collation")


def current(engine: Engine) -> dict[str, str]:
    [values] = engine.rows(f"SELECT {', '.join(map(reading, MEANINGFUL))}")
    return dict(zip(MEANINGFUL, values, strict=True))


def bearing_on(engine: Engine, expressions: Sequence[str], source: str) -> dict[str, str]:
    query = f"SELECT {', '.join(expressions)} FROM {source}"
    [(plan,)] = engine.rows("SELECT json_serialize_plan($query)", {"query": query})
    found: set[str] = set()

    def note(node: dict[str, object]) -> dict[str, object]:
        qualified = node.get("qname")
        if node.get("expression_class") == "BOUND_FUNCTION" and isinstance(qualified, dict):
            name = qualified["path"][-1]
            found.update(setting for setting, names in _FUNCTIONS.items() if names.fullmatch(name))
            compares = not _COLLATION_FREE.fullmatch(name)
        else:
            # Folds cannot group the text inside a struct by its bytes.
            compares = node.get("type") in ("COMPARE_IN", "COMPARE_NOT_IN")
            compares |= node.get("id") in ("STRUCT", "TUPLE")
        if compares and '"VARCHAR"' in json.dumps(node):
            found.add("default_collation")
        return node

    json.loads(plan, object_hook=note)
    return {name: value for name, value in current(engine).items() if name in found}
