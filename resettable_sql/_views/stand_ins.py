"""Queries that stand in for a stored view which cannot answer, or would be slow to."""

from collections.abc import Sequence
from itertools import pairwise

from .._engines.engine import Engine
from .._sql.lexer import fold_case, keys_at
from .._sql.statements import DEFINITIONS, Statement
from .catalog import Catalog
from .definition import View
from .listing import LISTING, listing_query
from .stored_sql import estimates_query, fresh_estimates_query, view_query

_AFTER_FROM = ("select", "where", "group", "order", "limit")


def with_listing(engine: Engine, statement: Statement, words: set[str]) -> Statement:
    """A database without views stores no listing, so an empty one takes its place."""
    if LISTING not in words or statement.verb in DEFINITIONS:
        return statement
    pairs = pairwise(statement.lexemes)
    lexeme = next((t for before, t in pairs if before.key == "from" and t.folded == LISTING), None)
    if lexeme is None or engine.schema.resolve([LISTING]):
        return statement
    return statement.replacing([lexeme], f"({listing_query(engine, Catalog())})")


def from_state(engine: Engine, query: Statement, current: Sequence[View]) -> Statement | None:
    """Spare DuckDB the planning of a view's other branch, which is most of a small read.

    The view was current after the statement began, so its state table gives a true answer. A query
    that reads anything else is left alone, since that could be from a later moment, and so is one
    that reads its own text.
    """
    if not (engine.sql.plans_slowly and current) or "current_query" in query.text.lower():
        return None
    lexemes = query.lexemes
    starts = [i for i, lexeme in enumerate(lexemes) if lexeme.key in ("from", "with", "table", ".")]
    if len(starts) != 1 or lexemes[starts[0]].key != "from":
        return None
    name, *rest = lexemes[starts[0] + 1 :] or lexemes
    if not name.is_identifier or (rest and rest[0].key not in _AFTER_FROM):
        return None
    meant = engine.schema.resolve([name.value])
    # Outside the view's schema, a macro in its select list could mean something else.
    for view in (view for view in current if not view.calls_on_reading):
        for known, sql in ((view.name, view_query), (view.estimates, estimates_query)):
            if meant and meant.same_as(known):
                return query.replacing([name], f"({sql(engine, view, False)}) AS {name.text}")
    return None


def with_figures(engine: Engine, query: Statement, view: View) -> Statement:
    """The query with <view>_estimates computed from the table, if the name surely means that."""
    lexemes, text, name = query.lexemes, query.text, view.estimates.name
    ends = [i for i, t in enumerate(lexemes) if t.is_identifier and t.folded == fold_case(name)]
    for end in reversed(ends):
        start = end
        while start > 1 and lexemes[start - 1].key == ".":
            start -= 2
        meant = engine.schema.resolve([lexeme.value for lexeme in lexemes[start : end + 1 : 2]])
        forms = (["("], ["as", "("], ["as", "materialized"], ["as", "not"])
        is_defined_here = any(keys_at(lexemes, end + 1, *form) for form in forms)
        if is_defined_here or not (meant and meant.same_as(view.estimates)):
            return query
        text = text[: lexemes[start].start] + text[lexemes[end].start :]
    if not ends:
        return query
    figures = f"{engine.sql.quote(name)} AS MATERIALIZED ({fresh_estimates_query(engine, view)})"
    if query.verb != "with":
        return Statement(f"WITH {figures} {text}", query.dialect)
    place = lexemes[keys_at(lexemes, 1, "recursive")].end
    return Statement(f"{text[:place]} {figures}, {text[place:]}", query.dialect)
