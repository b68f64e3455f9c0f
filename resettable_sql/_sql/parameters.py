"""Naming a statement's parameters, so that its parts can run as separate statements."""

from collections.abc import Mapping, Sequence

from ..errors import StatementError
from .lexer import fold_case, scan
from .statements import Statement

Values = Mapping[str, object]
# As a user passes them.
Parameters = Sequence[object] | Values | None


def with_named_parameters(statement: Statement, given: Parameters) -> tuple[Statement, Values]:
    """The statement with each parameter spelled $_rs_1, $_rs_2 and so on, and their values."""
    on_duckdb, by_name = statement.dialect == "duckdb", isinstance(given, Mapping)
    spelled = fold_case if on_duckdb else str
    pairs = given.items() if isinstance(given, Mapping) else enumerate(given or (), 1)
    supplied = {spelled(str(name)): value for name, value in pairs}
    numbers: dict[str, int] = {}
    pieces, values, copied, highest = [], {}, 0, 0
    for lexeme in statement.lexemes:
        if lexeme.kind != "parameter":
            continue
        name = spelled(lexeme.value)
        if name.isdecimal() and (on_duckdb or lexeme.text[0] == "?"):
            number = int(name)
        elif not name:
            number = highest + 1
        elif on_duckdb and name not in supplied and (by_name or not supplied):
            continue  # DuckDB looks for a variable of that name
        else:
            number = numbers.setdefault(spelled(lexeme.text), highest + 1)
        highest = max(highest, number)
        lookup = name if by_name and name else str(number)
        if lookup not in supplied:
            raise StatementError(f"The parameter {lexeme.text} has no value. Pass one for each.")
        values[f"_rs_{number}"] = supplied[lookup]
        pieces += [statement.text[copied : lexeme.start], f"$_rs_{number}"]
        copied = lexeme.end
    if not by_name and len(supplied) != highest:
        raise StatementError(
            f"The statement takes {highest} parameters, found {len(supplied)}. Pass one for each."
        )
    return Statement("".join(pieces) + statement.text[copied:], statement.dialect), values


def used_by(sql: str, dialect: str, values: Values | None) -> dict[str, object] | None:
    """The values that this part of the statement needs. DuckDB refuses any others."""
    if not values:
        return None
    names = {lexeme.value for lexeme in scan(sql, dialect) if lexeme.kind == "parameter"}
    return {name: values[name] for name in names if name in values} or None
