"""Settings that change what an expression means, and the guard that holds a view to them."""

from collections.abc import Mapping

from .._sql.lexer import literal
from ..errors import StatementError
from .messages import failing

CASE_SENSITIVE_LIKE = "case_sensitive_like"


def reading(setting: str) -> str:
    """SQL for the setting's value as text."""
    if setting == CASE_SENSITIVE_LIKE:  # SQLite cannot be asked for it
        return "CASE WHEN 'a' LIKE 'A' THEN 'false' ELSE 'true' END"
    return f"lower(current_setting({literal(setting)})::VARCHAR)"


def guarded(where: str, settings: Mapping[str, str], view: str) -> str:
    """A filter that fails on any row, in any client, while a setting differs."""
    refusals = []
    for name, value in settings.items():
        verb = "PRAGMA" if name == CASE_SENSITIVE_LIKE else "SET"
        error = StatementError(
            f"The view {view} was created under {name} = {literal(value)}, which bears on what it "
            f"counts, and this session has another value. Run {verb} {name} = {literal(value)}, "
            "or create the view again."
        )
        refusal = failing(error, "sqlite" if verb == "PRAGMA" else "duckdb")
        refusals.append(f"WHEN {reading(name)} <> {literal(value)} THEN {refusal}")
    return f"CASE {' '.join(refusals)} ELSE ({where}) END" if settings else where
