"""Statements that give what a refused count, sum or HAVING asks for."""

from collections.abc import Callable, Iterator

from .._functions import AGGREGATES, aggregate_name
from .._sql import lexer
from .._sql.grouping import grouping_sets
from .._sql.lexer import Lexeme, Lexemes, keys_at, text_of
from .subexpressions import Spelling, spelling, substituted

_SKETCHES = set(map(aggregate_name, AGGREGATES))
_COUNTS = {"count", "sum"}
Clauses = dict[str, Lexemes]


def needs_remedy(clauses: Clauses) -> Lexemes:
    """The first HAVING, count or sum, if there is one."""
    if having := clauses.get("having"):
        return [Lexeme("word", "HAVING", 0, ""), *having]
    items = clauses["select"]
    return next((items[start:end] for start, end, _ in _calls(items, _COUNTS, _SKETCHES)), [])


def remedy(view: str, clauses: Clauses, dialect: str) -> str:
    """`view` is its name as SQL."""

    def scan(text: str) -> Lexemes:
        return list(lexer.scan(text, dialect))

    everything = [*clauses["select"], *clauses.get("having", [])]
    keys = (everything[start + 2 : end - 1] for start, end, _ in _calls(everything, _SKETCHES))
    key = next((text_of(lexer.split(arguments)[0]) for arguments in keys if arguments), "1")
    items = []
    for place, item in enumerate(lexer.split(clauses["select"]), 1):
        text = _sketched(item, key)
        is_nameless = text != text_of(item) and not _alias(item)
        items.append(f"{text} AS {item[0].key or 'figure'}_{place}" if is_nameless else text)
    reading = ""
    if having := scan(_sketched(clauses.get("having", []), key)):
        terms = [having[start:end] for start, _, end in _calls(having, {*_SKETCHES, "grouping"})]
        [*groups] = (g for each in grouping_sets(clauses.get("group by", [])) for g in each)
        terms += [group for group in groups if not text_of(group).isdecimal()]
        condition = text_of(_by_name(having, terms, items, scan))
        reading = f"; SELECT * FROM {view} WHERE {condition}"
    rest = (word for word in ("from", "where", "group by") if word in clauses)
    query = " ".join(f"{word.upper()} {text_of(clauses[word])}" for word in rest)
    return (
        f"CREATE OR REPLACE MATERIALIZED VIEW {view} AS SELECT {', '.join(items)} {query}{reading}"
    )


def _by_name(
    condition: Lexemes,
    terms: list[Lexemes],
    items: list[str],
    scan: Callable[[str], Lexemes],
) -> Lexemes:
    """The condition over the view's columns. A term that is no select item becomes one."""
    names: dict[Spelling, str] = {}
    for item in map(scan, items):
        if name := _alias(item):
            names[spelling(item[: -1 - (item[-2].key == "as")])] = names[spelling(scan(name))] = (
                name
            )
        elif lexer.dotted(item, 0)[1] == len(item):
            names[spelling(item)] = item[-1].text
    for term in terms:
        is_used = " ".join(spelling(term)) in " ".join(spelling(condition))
        if is_used and spelling(term) not in names:
            names[spelling(term)] = f"having_{len(items) + 1}"
            items.append(f"{text_of(term)} AS {names[spelling(term)]}")
    return substituted(condition, names, lambda _: True)


def _alias(item: Lexemes) -> str:
    """As SQL, or nothing. The item cannot be bound, so this goes by its last two lexemes."""
    ends_in_name = len(item) > 1 and item[-1].is_identifier and item[-1].key != "end"
    return item[-1].text if ends_in_name and item[-2].key in ("as", ")") else ""


def _sketched(lexemes: Lexemes, key: str) -> str:
    """With a sketch's estimate in place of each count and sum."""
    result = list(lexemes)
    for start, close, end in reversed(list(_calls(lexemes, _COUNTS, _SKETCHES))):
        argument = lexemes[start + 2 : close - 1]
        if lexemes[start].key == "count" and keys_at(argument, 0, "distinct"):
            call = f"robust_card_sketch({text_of(argument[1:])})"
        elif lexemes[start].key == "sum":
            call = f"robust_sum_sketch({key}, {text_of(argument)})"
        elif text_of(argument) in ("", "*", "1"):
            call = f"robust_sum_sketch({key}, 1)"
        else:
            call = (
                f"robust_sum_sketch({key}, CASE WHEN ({text_of(argument)}) IS NOT NULL THEN 1 END)"
            )
        text = f"robust_estimate({' '.join(filter(None, [call, text_of(lexemes[close:end])]))})"
        result[start:end] = [Lexeme("word", text, lexemes[start].start, "")]
    return text_of(result)


def _calls(
    lexemes: Lexemes, names: set[str], outside: set[str] | None = None
) -> Iterator[tuple[int, int, int]]:
    """Where each call starts, where its bracket ends, and where its FILTER ends."""
    position = 0
    while position < len(lexemes):
        start, name = position, lexemes[position].folded
        position += 1
        if name in names | (outside or set()) and keys_at(lexemes, position, "("):
            position = close = lexer.closing(lexemes, position) + 1
            if keys_at(lexemes, close, "filter", "("):
                position = lexer.closing(lexemes, close + 1) + 1
            if name in names:
                yield start, close, position
