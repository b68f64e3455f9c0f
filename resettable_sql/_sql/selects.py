"""The clauses of a SELECT."""

from itertools import pairwise

from .lexer import Lexemes, is_bracketed, keys_at, outermost

_KEYWORDS = {"with", "select", "from", "where", "having", "qualify", "limit"}
_KEYWORDS |= {"union", "intersect", "except"}


def clauses(lexemes: Lexemes) -> dict[str, Lexemes]:
    """Each clause's lexemes by its keyword, such as 'group by'. What precedes them is under ''."""
    while is_bracketed(lexemes):
        lexemes = lexemes[1:-1]
    starts = [("", 0, 0)]
    for position, lexeme in outermost(lexemes):
        before = lexemes[position - 1].key if position else ""
        if before in (".", "as") or (before == "distinct" and lexeme.key == "from"):
            continue
        if lexeme.key in ("group", "order") and keys_at(lexemes, position + 1, "by"):
            starts.append((f"{lexeme.key} by", position, position + 2))
        elif lexeme.key in _KEYWORDS and not (position and lexeme.key == "with"):
            starts.append((lexeme.key, position, position + 1))
    found: dict[str, Lexemes] = {}
    for (keyword, _, start), (_, end, _) in pairwise([*starts, ("", len(lexemes), 0)]):
        if keyword or end:
            found[f"second {keyword}" if keyword in found else keyword] = lexemes[start:end]
    return found
