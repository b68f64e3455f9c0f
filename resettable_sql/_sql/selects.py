"""The clauses of a SELECT."""

from itertools import pairwise

from .lexer import Tokens, is_bracketed, keys_at, outermost

_KEYWORDS = {"with", "select", "from", "where", "having", "qualify", "limit"}
_KEYWORDS |= {"union", "intersect", "except"}


def clauses(tokens: Tokens) -> dict[str, Tokens]:
    """Each clause's tokens by its keyword, such as 'group by'. What precedes them is under ''."""
    while is_bracketed(tokens):
        tokens = tokens[1:-1]
    starts = [("", 0, 0)]
    for position, token in outermost(tokens):
        before = tokens[position - 1].key if position else ""
        if before in (".", "as") or (before == "distinct" and token.key == "from"):
            continue
        if token.key in ("group", "order") and keys_at(tokens, position + 1, "by"):
            starts.append((f"{token.key} by", position, position + 2))
        elif token.key in _KEYWORDS and not (position and token.key == "with"):
            starts.append((token.key, position, position + 1))
    found: dict[str, Tokens] = {}
    for (keyword, _, start), (_, end, _) in pairwise([*starts, ("", len(tokens), 0)]):
        if keyword or end:
            found[f"second {keyword}" if keyword in found else keyword] = tokens[start:end]
    return found
