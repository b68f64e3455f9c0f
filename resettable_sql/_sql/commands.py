"""The statements that this package adds to SQL."""

from dataclasses import dataclass

from ..errors import StatementError
from .lexer import Lexemes, dotted, is_bracketed, keys_at, text_of
from .parameters import Parameters, Values, with_named_parameters
from .statements import Statement

VIEW, STREAM = "materialized view", "stream"
_FORMS = {
    ("create", VIEW): "CREATE [OR REPLACE] MATERIALIZED VIEW [IF NOT EXISTS] name AS SELECT ...",
    ("create", STREAM): "CREATE [OR REPLACE] STREAM [IF NOT EXISTS] name (column type, ...)",
    ("drop", VIEW): "DROP MATERIALIZED VIEW [IF EXISTS] name",
    ("drop", STREAM): "DROP STREAM [IF EXISTS] name [CASCADE]",
    ("alter", VIEW): "ALTER MATERIALIZED VIEW [IF EXISTS] name RENAME TO new_name",
    ("alter", STREAM): "ALTER STREAM [IF EXISTS] name SET CLOCK = time",
    ("refresh", VIEW): "REFRESH MATERIALIZED VIEW name",
}


@dataclass(frozen=True)
class Command:
    verb: str
    noun: str
    name: tuple[str, ...]
    replace: bool
    conditional: bool  # IF [NOT] EXISTS
    body: Lexemes  # the query, the columns, the new name, the time, or CASCADE
    values: Values  # of the time's parameters


def is_command(statement: Statement) -> bool:
    return _opening(statement.head) is not None


def _opening(head: tuple[str, ...]) -> tuple[str, int] | None:
    """The noun, and the position after it."""
    start = 3 if head[:3] == ("create", "or", "replace") else 1
    for noun in (VIEW, STREAM):
        end = start + len(noun.split())
        if head and (head[0], noun) in _FORMS and list(head[start:end]) == noun.split():
            return noun, end
    return None


def parse_command(statement: Statement, parameters: Parameters = None) -> Command:
    opening = _opening(statement.head)
    assert opening, "see is_command"
    (noun, position), verb = opening, statement.verb
    values: Values = {}
    if sets_clock := (verb, noun) == ("alter", STREAM):
        statement, values = with_named_parameters(statement, parameters)
    lexemes = statement.lexemes
    condition = ("if", "not", "exists") if verb == "create" else ("if", "exists")
    conditional = keys_at(lexemes, position, *condition)
    name, end = dotted(lexemes, position + conditional * len(condition))
    rest, replace = lexemes[end:], keys_at(lexemes, 1, "or")
    if sets_clock:
        assigns = any(keys_at(rest, 0, "set", "clock", sign) for sign in ("=", "to"))
        well_formed, rest = assigns and len(rest) > 3, rest[3:]
    elif verb == "alter":
        renames = keys_at(rest, 0, "rename", "to") and len(rest) == 3
        well_formed, rest = renames and rest[2].is_identifier and bool(rest[2].value), rest[2:]
    elif verb != "create":
        well_formed = not rest or (
            verb == "drop" and text_of(rest).lower() in ("cascade", "restrict")
        )
    elif noun == VIEW:
        well_formed, rest = keys_at(rest, 0, "as") and len(rest) > 1, rest[1:]
    else:
        well_formed, rest = is_bracketed(rest) and len(rest) > 2, rest[1:-1]
    named = name and all(name) and "\0" not in statement.text
    if not (well_formed and named) or (replace and conditional):
        raise StatementError(f"Cannot read {text_of(lexemes)!r:.120}. Write {_FORMS[verb, noun]}.")
    if not sets_clock and any(lexeme.kind == "parameter" for lexeme in rest):
        raise StatementError(f"A {noun} is stored, so it cannot hold a parameter. Write the value.")
    return Command(verb, noun, name, replace, conditional, rest, values)
