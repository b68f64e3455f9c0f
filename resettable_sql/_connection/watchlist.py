"""Telling from a statement's words alone which views and streams it could concern.

A word that merely looks like one of their names costs a little time and changes nothing.
"""

import re
from collections.abc import Iterable, Sequence, Set
from typing import NamedTuple

from .._functions import AGGREGATES, FUNCTIONS, aggregate_name
from .._sql.lexer import word_for, words_in
from .._views.catalog import Catalog
from .._views.definition import View
from ..errors import StatementError

# A word before a bracket, or the end of a quoted name or a comment.
_BEFORE_BRACKET = re.compile(r'(?:(\.?\b\w++)|"|\*/)\s*+\(')
# No macro can be called by these keywords, unless they are quoted or follow a dot.
_NEVER_CALLED = {"and", "as", "cast", "exists", "from", "in", "not", "on", "or", "select"}
_NEVER_CALLED |= {"using", "values", "where"}
_NEVER_CALLED |= {function.name for function in FUNCTIONS} | set(map(aggregate_name, AGGREGATES))


class Mentions(NamedTuple):
    by_name: Sequence[View] = ()  # views on tables that the statement may read
    by_source: Sequence[View] = ()  # views whose source or lookups it may write to
    any_view: bool = False  # on a table or on a stream
    any_stream: bool = False
    # Some are reached through a view, macro, trigger or foreign key, or from another database.
    indirect: bool = False

    def __bool__(self) -> bool:
        return bool(self.by_source or self.any_view or self.any_stream)


class Watchlist:
    def __init__(
        self, catalog: Catalog, dependencies: Iterable[tuple[str, str]], elsewhere: Set[str]
    ) -> None:
        """`elsewhere` has the views whose triggers would not find their log from this session."""
        self.catalog, self.elsewhere = catalog, elsewhere
        tracked = [view for view in catalog.views if view.on_table]
        self._names = {v: {word_for(v.name.name), word_for(v.estimates.name)} for v in tracked}
        self._sources = {v: {word_for(table.name) for table in v.tables} for v in tracked}
        own = {name.name for view in catalog.views for name in (view.name, view.estimates)}
        self._views = set(map(word_for, own))
        self._streams = {word_for(stream.name.name) for stream in catalog.streams}
        # A stream's lookup has no triggers, but must keep its name and columns.
        self._streams |= {
            word_for(table.name) for v in catalog.views if not v.on_table for table in v.tables
        }
        named = self._views.union(self._streams, *self._sources.values())
        edges = [(word_for(name), words_in(sql)) for name, sql in dependencies if name not in own]
        self._leads_to = _reachable(edges, named)
        self._words = named | set(self._leads_to)

    def refuse_miscounts(self, words: set[str]) -> None:
        for view in (view for view in self.catalog.views if view.miscounts):
            names = {word_for(view.name.name), word_for(view.estimates.name)}
            if names & (words | self._reached_from(words)):
                raise StatementError(
                    f"The view {view.name.name} has a tuple within its key, which the release that "
                    "created it counted wrongly. Create it again, with OR REPLACE."
                )

    def _reached_from(self, words: set[str]) -> set[str]:
        return set[str]().union(*(self._leads_to.get(word, ()) for word in words))

    def mentions(self, words: set[str]) -> Mentions:
        if not (words := words & self._words):
            return Mentions()
        further = self._reached_from(words)
        words |= further
        by_source = [view for view, tables in self._sources.items() if tables & words]
        return Mentions(
            [view for view, names in self._names.items() if names & words],
            by_source,
            bool(self._views & words),
            bool(self._streams & words),
            bool(further) or any(view.id in self.elsewhere for view in by_source),
        )


def may_call_macro(sql: str) -> bool:
    return "--" in sql or not _NEVER_CALLED.issuperset(_BEFORE_BRACKET.findall(sql.lower()))


def _reachable(edges: list[tuple[str, set[str]]], targets: set[str]) -> dict[str, set[str]]:
    """For each word, the targets that it leads to in one or more steps."""
    leads_to: dict[str, set[str]] = {}
    growing = True
    while growing:
        growing = False
        for word, uses in edges:
            reached = (uses & targets).union(*(leads_to[used] for used in uses & leads_to.keys()))
            if not reached <= leads_to.get(word, set()):
                leads_to.setdefault(word, set()).update(reached)
                growing = True
    return leads_to
