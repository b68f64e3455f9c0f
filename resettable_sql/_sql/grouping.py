"""The grouping sets that a GROUP BY stands for."""

from collections.abc import Iterable, Iterator
from itertools import chain, compress, islice, product

from .conditions import unwrapped
from .lexer import Lexemes, is_bracketed, keys_at, split

MAX_SETS = 64
GroupingSet = list[Lexemes]


def grouping_sets(clause: Lexemes) -> list[GroupingSet]:
    """Stops at one more than `MAX_SETS`. A plain GROUP BY has one."""
    sets: list[GroupingSet] = [[]]
    for element in filter(None, split(clause)):
        choices = list(islice(_sets_of(element), MAX_SETS + 1))
        sets = [first + second for first, second in islice(product(sets, choices), MAX_SETS + 1)]
    return sets


def _sets_of(element: Lexemes) -> Iterator[GroupingSet]:
    opening = 2 if keys_at(element, 0, "grouping", "sets") else 1
    form = element[0].key if is_bracketed(element[opening:]) else ""
    parts = [part for part in split(element[opening + 1 : -1]) if part]
    if form == "grouping" and opening == 2 and parts:
        yield from chain.from_iterable(map(_sets_of, parts))
    elif form == "rollup" and parts:
        yield from (_members(parts[:size]) for size in range(len(parts), -1, -1))
    elif form == "cube" and parts:
        choices = product((True, False), repeat=len(parts))
        yield from (_members(compress(parts, chosen)) for chosen in choices)
    else:
        yield _members([element])


def _members(parts: Iterable[Lexemes]) -> GroupingSet:
    return [member for part in parts for member in split(unwrapped(part))]
