"""Telling from a statement's words alone which views and streams it could concern.

A word that merely looks like one of their names costs a little time and changes nothing.
"""

import re
from collections.abc import Iterable, Set
from dataclasses import dataclass

from .._functions import AGGREGATES, FUNCTIONS, aggregate_name
from .._sql.lexer import word_for, words_in
from .catalog import Catalog
from .definition import View

# A word before a bracket, or the end of a quoted name or a comment.
_BEFORE_BRACKET = re.compile(r'(?:(\.?\b\w++)|"|\*/)\s*+\(')
# No macro can be called by these keywords, unless they are quoted or follow a dot.
_NEVER_CALLED = {"and", "as", "cast", "exists", "from", "in", "not", "on", "or", "select"}
_NEVER_CALLED |= {"using", "values", "where"}
_NEVER_CALLED |= {function.name for function in FUNCTIONS} | set(map(aggregate_name, AGGREGATES))


@dataclass(frozen=True)
class Concern:
    reads: list[View]  # views on tables that the statement may read
    feeds: list[View]  # views whose table it may write to
    shows: bool  # it names a view, on a table or on a stream
    names_stream: bool
    # It reaches some of these through a user's view, macro, trigger or foreign key, or from
    # another database.
    indirect: bool

    def __bool__(self) -> bool:
        return bool(self.feeds or self.shows or self.names_stream)


class Watchlist:
    def __init__(
        self, catalog: Catalog, dependencies: Iterable[tuple[str, str]], elsewhere: Set[str]
    ) -> None:
        """`elsewhere` has the views whose triggers would not find their log from this session."""
        self.catalog, self.elsewhere = catalog, elsewhere
        self._tracked = [view for view in catalog.views if view.on_table]
        own = {name.name for view in catalog.views for name in (view.name, view.estimates)}
        self._views = set(map(word_for, own))
        self._streams = {word_for(stream.name.name) for stream in catalog.streams}
        named = self._views | self._streams | {word_for(v.source.name) for v in self._tracked}
        edges = [(word_for(name), words_in(sql)) for name, sql in dependencies if name not in own]
        self._leads_to = _reachable(edges, named)

    def concern(self, words: set[str]) -> Concern:
        further = set().union(*(self._leads_to[word] for word in words & self._leads_to.keys()))
        reached = words | further
        feeds = [view for view in self._tracked if word_for(view.source.name) in reached]
        return Concern(
            [
                v
                for v in self._tracked
                if {word_for(v.name.name), word_for(v.estimates.name)} & reached
            ],
            feeds,
            not self._views.isdisjoint(reached),
            not self._streams.isdisjoint(reached),
            bool(further) or any(view.id in self.elsewhere for view in feeds),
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
