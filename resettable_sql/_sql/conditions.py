"""The boolean structure of a WHERE clause, and the tests that a stream's DELETE can make."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

from .lexer import Lexeme, Lexemes, is_bracketed, keys_at, opens_query, outermost, text_of

# Within a subquery, SQLite counts a chain of ANDs twice towards its limit of 1,000.
_LONGEST_CHAIN = 100


@dataclass(frozen=True)
class Test:
    """A leaf of a condition. It reads the stream's `columns`."""

    text: str
    columns: frozenset[str]

    @property
    def shown(self) -> str:
        """For an error, and so without our names for the parameters."""
        return re.sub(r"\$_rs_\d+", "?", self.text)[:200]


@dataclass(frozen=True)
class Plain(Test):
    """An expression, cut so that pieces 1, 3, 5 and so on are subqueries of one value."""

    pieces: tuple[str, ...]


@dataclass(frozen=True)
class Membership(Test):
    """(probes) IN (query), where the query does not read the stream."""

    probes: tuple[str, ...]
    query: str


@dataclass(frozen=True)
class Link:
    """A test that reads both sides, cut so that pieces 1, 3, 5 and so on are the other side's."""

    pieces: tuple[str, ...]
    # (the other side, the stream's side), if the test is their equality.
    equality: tuple[str, str] | None


@dataclass(frozen=True)
class Existence(Test):
    """Whether a row of `source`, a FROM clause with its own filter, passes all the links."""

    source: str
    links: tuple[Link, ...]

    @classmethod
    def of(cls, columns: frozenset[str], source: str, links: Sequence[Link]) -> "Existence":
        linked = all_of([" ".join(link.pieces) for link in links])
        return cls(f"EXISTS (SELECT 1 FROM {source} AND {linked})", columns, source, tuple(links))


@dataclass(frozen=True)
class Junction:
    operator: str  # AND, OR or NOT
    parts: tuple["Condition", ...]


Condition = Junction | Test


def all_of(tests: Sequence[str]) -> str:
    if len(tests) > _LONGEST_CHAIN:
        return f"({all_of(tests[:_LONGEST_CHAIN])}) AND {all_of(tests[_LONGEST_CHAIN:])}"
    return " AND ".join(f"({test})" for test in tests) or "1 = 1"


def operands(lexemes: Lexemes, operator: str) -> list[Lexemes]:
    """Split at each 'and' or 'or' that is outside brackets, CASE and BETWEEN."""
    parts, start, open_betweens = [], 0, 0
    for position, lexeme in outside_cases(lexemes):
        if lexeme.key == "between":
            open_betweens += 1
        elif lexeme.key == "and" and open_betweens:
            open_betweens -= 1
        elif lexeme.key == operator:
            parts.append(lexemes[start:position])
            start = position + 1
    return [*parts, lexemes[start:]]


def outside_cases(lexemes: Lexemes) -> Iterator[tuple[int, Lexeme]]:
    depth = 0
    for position, lexeme in outermost(lexemes):
        if position and lexemes[position - 1].key == ".":
            continue
        if lexeme.key == "case":
            depth += 1
        elif lexeme.key == "end" and depth:
            depth -= 1
        elif not depth:
            yield position, lexeme


def unwrapped(lexemes: Lexemes) -> Lexemes:
    while is_bracketed(lexemes) and not opens_query(lexemes, 0):
        lexemes = lexemes[1:-1]
    return lexemes


def conjuncts(lexemes: Lexemes) -> list[Lexemes]:
    lexemes = unwrapped(lexemes)
    parts = operands(lexemes, "and")
    if len(parts) == 1 or len(operands(lexemes, "or")) > 1:
        return [lexemes]
    return [conjunct for part in parts for conjunct in conjuncts(part)]


def parse(lexemes: Lexemes, leaf: Callable[[Lexemes], Condition]) -> Condition:
    lexemes = unwrapped(lexemes)
    for operator in ("or", "and"):
        if len(parts := operands(lexemes, operator)) > 1:
            return Junction(operator.upper(), tuple(parse(part, leaf) for part in parts))
    negations = 0
    while keys_at(lexemes, negations, "not"):
        negations += 1
    if not negations:
        return leaf(lexemes)
    inner = parse(lexemes[negations:], leaf)
    return Junction("NOT", (inner,)) if negations % 2 else inner


def tests_in(condition: Condition) -> Iterator[Test]:
    if isinstance(condition, Test):
        yield condition
    else:
        for part in condition.parts:
            yield from tests_in(part)


def leaves(lexemes: Lexemes) -> list[str]:
    """The text of each test."""
    return [test.text for test in tests_in(parse(lexemes, lambda t: Test(text_of(t), frozenset())))]


def flattened(lexemes: Lexemes) -> str:
    """A condition that binds if this one does, without the brackets that fill SQLite's parser."""
    return " OR ".join(leaves(lexemes))


def height(condition: Condition) -> int:
    return 0 if isinstance(condition, Test) else 1 + max(map(height, condition.parts))


def render(condition: Condition, known: Callable[[Test], str | None], hopeful: bool = True) -> str:
    """The condition as SQL. A test that `known` gives no SQL for is assumed to favour a match if
    `hopeful`, and to go against one otherwise."""
    if isinstance(condition, Test):
        sql = known(condition)
        return f"({sql})" if sql is not None else "(1 = 1)" if hopeful else "(1 = 0)"
    if condition.operator == "NOT":
        return f"(NOT {render(condition.parts[0], known, not hopeful)})"
    parts = (render(part, known, hopeful) for part in condition.parts)
    return "(" + f" {condition.operator} ".join(parts) + ")"
