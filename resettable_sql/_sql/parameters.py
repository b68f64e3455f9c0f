"""Naming a statement's parameters, so that its parts can run as separate statements."""

from collections.abc import Mapping
from typing import Any

from ..errors import StatementError
from .lexer import fold_case, scan
from .statements import Statement

Values = Mapping[str, Any]


def with_named_parameters(statement: Statement, given: Any) -> tuple[Statement, Values]:
    """The statement with each parameter spelled $p1, $p2 and so on, and their values."""
    by_name = isinstance(given, Mapping)
    supplied = dict(given) if by_name else {str(i + 1): v for i, v in enumerate(given or ())}
    supplied = {fold_case(str(name)): value for name, value in supplied.items()}
    numbers: dict[str, int] = {}
    pieces, values, copied, highest = [], {}, 0, 0
    for token in statement.tokens:
        if token.kind != "parameter":
            continue
        name = fold_case(token.text[1:])
        if not name:
            number = highest + 1
        else:
            number = int(name) if name.isdecimal() else numbers.setdefault(name, highest + 1)
        highest = max(highest, number)
        lookup = name if by_name and name else str(number)
        if lookup not in supplied:
            raise StatementError(f"The parameter {token.text} has no value. Pass one for each.")
        values[f"p{number}"] = supplied[lookup]
        pieces += [statement.text[copied : token.start], f"$p{number}"]
        copied = token.end
    if not by_name and len(supplied) != highest:
        raise StatementError(
            f"The statement takes {highest} parameters, found {len(supplied)}. Pass one for each."
        )
    return Statement("".join(pieces) + statement.text[copied:], statement.dialect), values


def used_by(sql: str, dialect: str, values: Values | None) -> Values | None:
    """The values that this part of the statement needs. DuckDB refuses any others."""
    if not values:
        return None
    names = {token.text[1:] for token in scan(sql, dialect) if token.kind == "parameter"}
    return {name: values[name] for name in names} or None
