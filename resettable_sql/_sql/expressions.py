"""Finding the subqueries and the names in an expression."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from .conditions import outside_cases, unwrapped
from .lexer import Lexemes, closing, dotted, keys_at, opens_query, split, text_of

Span = tuple[int, int]

# Operators that bind no tighter than = and IN do.
_LOOSE = {"=", "==", "<", ">", "<=", ">=", "<>", "!=", "not", "is", "isnull", "notnull", "in"}
_LOOSE |= {"between", "like", "ilike", "glob", "similar", "match", "regexp", "and", "or"}
_AFTER_A_QUERY = (")", "union", "intersect", "except", "order", "limit", "offset", "fetch")


def is_operand(lexemes: Lexemes) -> bool:
    """Whether the lexemes stay in one piece when they stand beside = or IN."""
    return bool(lexemes) and not any(lexeme.key in _LOOSE for _, lexeme in outside_cases(lexemes))


def is_query(lexemes: Lexemes) -> bool:
    """Whether the lexemes are one bracketed query."""
    return _starts_query(lexemes, 0) and closing(lexemes, 0) == len(lexemes) - 1


def _starts_query(lexemes: Lexemes, position: int) -> bool:
    if not keys_at(lexemes, position, "(", "("):
        return opens_query(lexemes, position)
    # ((SELECT 1) UNION (SELECT 2)) is a query, and ((SELECT 1) + 2) is not.
    return _starts_query(lexemes, position + 1) and any(
        keys_at(lexemes, closing(lexemes, position + 1) + 1, key) for key in _AFTER_A_QUERY
    )


def subqueries(lexemes: Lexemes) -> list[Span]:
    """The outermost ones, each with its EXISTS if it has one."""
    spans, position = [], 0
    while position < len(lexemes):
        if lexemes[position].key == "(" and _starts_query(lexemes, position):
            end = closing(lexemes, position) + 1
            spans.append((position - (position > 0 and lexemes[position - 1].key == "exists"), end))
            position = end
        else:
            position += 1
    return spans


def outside(lexemes: Lexemes, spans: Sequence[Span]) -> list[int]:
    covered = {position for start, end in spans for position in range(start, end)}
    return [position for position in range(len(lexemes)) if position not in covered]


def names(lexemes: Lexemes, skipped: Sequence[Span]) -> Iterator[Span]:
    """The dotted names that could be columns: not functions, types, units or labels."""
    for start in outside(lexemes, skipped):
        if not lexemes[start].is_identifier or _follows_keyword(lexemes, start):
            continue
        end = dotted(lexemes, start)[1]
        after = lexemes[end] if end < len(lexemes) else None
        if after and (after.kind == "string" or after.key in (":=", "=>")):
            continue
        if after and after.key == "(":
            end -= 2  # a function, or a method of the name before it
        if end > start:
            yield start, end


def _follows_keyword(lexemes: Lexemes, position: int) -> bool:
    """Whether what precedes a word makes it a member, type, collation or unit."""
    if position and lexemes[position - 1].key in (".", "::", "as", "collate"):
        return True
    if position and lexemes[position - 1].key == ")":
        intervals = (i + 1 for i in range(position) if keys_at(lexemes, i, "interval", "("))
        return any(closing(lexemes, opener) == position - 1 for opener in intervals)
    return position > 1 and (
        keys_at(lexemes, position - 2, "extract", "(")
        or (lexemes[position - 2].key == "interval" and not lexemes[position - 1].key)
    )


def pieces(lexemes: Lexemes, spans: Sequence[Span]) -> tuple[str, ...]:
    """The text, cut so that pieces 1, 3, 5 and so on are the spans."""
    cuts = [0, *(edge for span in spans for edge in span), len(lexemes)]
    return tuple(text_of(lexemes[start:end]) for start, end in pairwise(cuts))


def members(lexemes: Lexemes) -> tuple[str, ...]:
    """The members of a tuple, or the one expression that is not a tuple."""
    return tuple(map(text_of, split(unwrapped(lexemes))))
