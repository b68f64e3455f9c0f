"""Reading a stream's DELETE or TRUNCATE.

The engine never runs the statement itself, and a typing mistake that passed for a DELETE without
WHERE would empty views that cannot be rebuilt. So every lexeme must be accounted for here.
"""

from dataclasses import dataclass

from .._engines.engine import Engine
from .._engines.messages import PARSER_FULL
from .._engines.projection import ALL_ROWS
from .._predicates import checked_lexemes
from .._sql import lexer
from .._sql.conditions import Condition, flattened, leaves
from .._sql.lexer import Lexemes, keys_at, text_of
from .._sql.parameters import Values
from .._sql.selects import clauses
from .._sql.statements import Statement, Write
from .._views.targets import Target
from ..errors import StatementError
from .subqueries import Separator, check_count

_OPENINGS = (["delete", "from"], ["truncate"], ["truncate", "table"])


@dataclass(frozen=True)
class Deletion:
    condition: Condition | None  # None deletes everything
    alias: str
    prefix: str  # the WITH clause


@dataclass(frozen=True)
class _Clauses:
    """Each starts with its keyword, and is empty if it is absent."""

    prefix: Lexemes
    alias: Lexemes
    using: Lexemes
    where: Lexemes


def read_deletion(
    engine: Engine, target: Target, statement: Statement, write: Write, values: Values
) -> Deletion:
    name, lexemes = target.name, lexer.requoted(statement.lexemes, engine.sql.quote)
    rest = lexemes[write.name_end :]
    if lexer.find(rest, "returning") < len(rest):
        raise StatementError(
            f"A DELETE on {target.subject} takes no RETURNING, which would reveal its sample. "
            "Remove the clause."
        )
    where = lexer.find(rest, "where")
    using = lexer.find(rest[:where], "using")
    parts = _Clauses(lexemes[: write.start], rest[:using], rest[using:where], rest[where:])
    if not _is_well_formed(lexemes, write, parts):
        raise StatementError(
            f"Cannot read {text_of(statement.lexemes)!r:.120}. Write TRUNCATE {name}, or "
            f"DELETE FROM {name} [AS alias] [USING tables] [WHERE condition]."
        )
    predicate = checked_lexemes(text_of(parts.where[1:]) or ALL_ROWS, engine.sql.name)
    problem = engine.schema.bind_error(_as_query(engine, target, statement, write, parts), values)
    if problem == PARSER_FULL and parts.where:
        # The tests are run in parts, so they need to parse only one at a time.
        head = statement.text[: parts.where[0].end]
        flat = Statement(f"{head} {flattened(predicate)}", engine.sql.name)
        problem = engine.schema.bind_error(_as_query(engine, target, flat, write, parts), values)
    if problem:
        check_count(target.subject, len(leaves(predicate)))
        raise StatementError(
            f"Cannot run this {write.verb.upper()} on {target.subject}: {problem}."
        )
    alias, prefix = parts.alias[-1].value if parts.alias else name, text_of(parts.prefix)
    condition = None
    if parts.using or parts.where:
        separator = Separator(engine, target, alias, prefix, values)
        condition = separator.condition(predicate, text_of(parts.using[1:]))
    return Deletion(condition, alias, prefix)


def _is_well_formed(lexemes: Lexemes, write: Write, parts: _Clauses) -> bool:
    opening = [lexeme.key for lexeme in lexemes[write.start : write.name_start]]
    if opening not in _OPENINGS or lexemes[write.name_end - 1].key == ".":
        return False
    if write.verb == "truncate":
        return write.name_end == len(lexemes)
    prefix, alias = parts.prefix, parts.alias
    if prefix and (prefix[0].key, prefix[-1].key) != ("with", ")"):
        return False
    # A lone word at the end is more likely a misspelt WHERE than an alias.
    alias_lengths = (2,) if keys_at(alias, 0, "as") else (0, bool(parts.using or parts.where))
    return (
        len(alias) in alias_lengths
        and all(lexeme.is_identifier for lexeme in alias)
        and len(parts.where) != 1
        and len(parts.using) != 1
        and set(clauses(parts.using)) <= {""}
    )


def _as_query(
    engine: Engine, target: Target, statement: Statement, write: Write, parts: _Clauses
) -> str:
    """A SELECT with the statement's own text, comments and all, for the engine to parse."""
    text, lexemes = statement.text, statement.lexemes
    after_name = lexemes[write.name_end - 1].end
    rest = text[after_name:]
    if parts.using:
        rest = f"{text[after_name : parts.using[0].start]}, {text[parts.using[0].end :]}"
    alias = "" if parts.alias else f"AS {engine.sql.quote(target.name)}"
    source = f"{target.relation()} {alias}"
    return f"{text[: lexemes[write.start].start]} SELECT 1 FROM {source} {rest}"
