"""Finding the subqueries and the names in an expression."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from .conditions import outside_cases, unwrapped
from .lexer import Tokens, closing, dotted, keys_at, opens_query, split, text_of

Span = tuple[int, int]

# Operators that bind no tighter than = and IN do.
_LOOSE = {"=", "==", "<", ">", "<=", ">=", "<>", "!=", "not", "is", "isnull", "notnull", "in"}
_LOOSE |= {"between", "like", "ilike", "glob", "similar", "match", "regexp", "and", "or"}
_AFTER_A_QUERY = (")", "union", "intersect", "except", "order", "limit", "offset", "fetch")


def is_operand(tokens: Tokens) -> bool:
    """Whether the tokens stay in one piece when they stand beside = or IN."""
    return bool(tokens) and not any(token.key in _LOOSE for _, token in outside_cases(tokens))


def is_query(tokens: Tokens) -> bool:
    """Whether the tokens are one bracketed query."""
    return _starts_query(tokens, 0) and closing(tokens, 0) == len(tokens) - 1


def _starts_query(tokens: Tokens, position: int) -> bool:
    if not keys_at(tokens, position, "(", "("):
        return opens_query(tokens, position)
    # ((SELECT 1) UNION (SELECT 2)) is a query, and ((SELECT 1) + 2) is not.
    return _starts_query(tokens, position + 1) and any(
        keys_at(tokens, closing(tokens, position + 1) + 1, key) for key in _AFTER_A_QUERY
    )


def subqueries(tokens: Tokens) -> list[Span]:
    """The outermost ones, each with its EXISTS if it has one."""
    spans, position = [], 0
    while position < len(tokens):
        if tokens[position].key == "(" and _starts_query(tokens, position):
            end = closing(tokens, position) + 1
            spans.append((position - (position > 0 and tokens[position - 1].key == "exists"), end))
            position = end
        else:
            position += 1
    return spans


def outside(tokens: Tokens, spans: Sequence[Span]) -> list[int]:
    covered = {position for start, end in spans for position in range(start, end)}
    return [position for position in range(len(tokens)) if position not in covered]


def names(tokens: Tokens, skipped: Sequence[Span]) -> Iterator[Span]:
    """The dotted names that could be columns: not functions, types, units or labels."""
    for start in outside(tokens, skipped):
        if not tokens[start].is_identifier or _follows_keyword(tokens, start):
            continue
        end = dotted(tokens, start)[1]
        after = tokens[end] if end < len(tokens) else None
        if after and (after.kind == "string" or after.key in (":=", "=>")):
            continue
        if after and after.key == "(":
            end -= 2  # a function, or a method of the name before it
        if end > start:
            yield start, end


def _follows_keyword(tokens: Tokens, position: int) -> bool:
    """Whether what precedes a word makes it a member, type, collation or unit."""
    if position and tokens[position - 1].key in (".", "::", "as", "collate"):
        return True
    return position > 1 and (
        keys_at(tokens, position - 2, "extract", "(")
        or (tokens[position - 2].key == "interval" and not tokens[position - 1].key)
    )


def pieces(tokens: Tokens, spans: Sequence[Span]) -> tuple[str, ...]:
    """The text, cut so that pieces 1, 3, 5 and so on are the spans."""
    cuts = [0, *(edge for span in spans for edge in span), len(tokens)]
    return tuple(text_of(tokens[start:end]) for start, end in pairwise(cuts))


def members(tokens: Tokens) -> tuple[str, ...]:
    """The members of a tuple, or the one expression that is not a tuple."""
    return tuple(map(text_of, split(unwrapped(tokens))))
