"""Which of DuckDB's settings bear on an expression, judged by the functions in its bound plan."""

import re
from collections.abc import Sequence

from ..model import Routine
from ..settings import reading
from . import plans
from .types import COMPOUNDS

_SORTING = r".*(sort|grade_up).*"
# TimeZone is not here, since a view may not depend on it.
_FUNCTIONS = {
    "integer_division": r"//?|divide",
    "ieee_floating_point_ops": r"//?|%|mod|divide",
    "default_order": _SORTING,
    "default_null_order": _SORTING,
    "regex_match_operator_semantics": r"regexp_(full_match|matches)",
    "Calendar": r"timezone|time_bucket",
    "preserve_identifier_case": r"struct_(pack|insert|update)",
    "dialect_compatibility_mode": r"[a-z].*",
}
# These take or give text and never compare it.
_COLLATION_FREE = (
    r"__cast|\|\||concat(_ws)?|[lu]case|lower|upper|left|right|substr(ing)?|[lr]?trim|len(gth)?"
    r"|md5|sha\d+|str[fp]time|date_?(trunc|part|diff)|time_bucket|timezone|json_\w+|->>?"
)
# The last few decide only whether an expression fails, so a view need not be held to them.
SHARED = (*_FUNCTIONS, "default_collation")
SHARED += ("error_on_division_by_zero", "old_implicit_casting", "lambda_syntax")
EVERY_SETTING = "(FROM duckdb_settings() UNION ALL FROM duckdb_settings(deprecated := true))"
# Some are deprecated, and a later DuckDB may lack them.
_available: list[str] = []


def current(ask: plans.Ask) -> dict[str, str]:
    if not _available:
        known = ask(f"SELECT name FROM {EVERY_SETTING}")
        _available[:] = [name for name in SHARED if (name,) in known]
    [values] = ask(Routine(f"SELECT {', '.join(map(reading, _available))}"))
    return dict(zip(_available, values, strict=True))


def bearing_on(ask: plans.Ask, expressions: Sequence[str], source: str) -> dict[str, str]:
    found: set[str] = set()
    for plan in plans.bound(ask, ", ".join(f"({e})" for e in expressions), source):
        calls = list(plans.calls(plan))
        found |= {s for s, names in _FUNCTIONS.items() for n, _ in calls if re.fullmatch(names, n)}
        comparing = [call for name, call in calls if not re.fullmatch(_COLLATION_FREE, name)]
        comparing += [node for node in plans.nodes(plan) if _compares(node)]
        if any(node.get("id") == "VARCHAR" for node in plans.nodes(comparing)):
            found.add("default_collation")
    return {name: value for name, value in current(ask).items() if name in found}


def _compares(node: plans.Node) -> bool:
    """Folds group the text within a struct as the session does."""
    return str(node.get("type")).startswith("COMPARE") or str(node.get("id")).lower() in COMPOUNDS
