"""Putting a DELETE's tests to each sketch in terms of what it kept, or saying which one cannot."""

from collections.abc import Set
from dataclasses import dataclass
from functools import cache

from .._engines.engine import Engine
from .._sql.conditions import Existence, Link, Membership, Plain, Test
from .._sql.lexer import scan
from .._views.definition import View
from .._views.targets import Kept, Target
from ..errors import StatementError
from .cutoffs import upper_bound
from .watermarks import clause_for

_ORDERS = ("<", "<=", ">", ">=", "between")


@dataclass
class Questions:
    """What to ask of some of a view's grouping sets. Each test maps to its restatement."""

    sets: list[int]
    groups: dict[str, int]  # the group columns that are read, with their places
    of_groups: dict[Test, Test]  # the tests that the groups alone answer
    of_keys: list[dict[Test, Test]]  # every test, for each sketch

    @property
    def tests(self) -> list[Test]:
        return [test for each in (self.of_groups, *self.of_keys) for test in each.values()]


class Questioner:
    def __init__(self, engine: Engine, target: Target, tests: list[Test], alias: str) -> None:
        self._engine, self._target, self._tests, self._alias = engine, target, tests, alias
        self._restated = cache(self._restate)

    def questions(self, view: View) -> list[Questions]:
        """Grouping sets that get the same questions are asked together."""
        found: list[Questions] = []
        for kept in self._target.kept[view]:
            of_groups = self._answered(kept.groups.keys())
            of_keys = [self._answered(kept.groups.keys() | key) for key in kept.keys]
            for sketch, answered in enumerate(of_keys):
                if missing := [test for test in self._tests if test not in answered]:
                    raise self._refusal(view, kept, sketch, missing[0])
            own = Questions([], {}, of_groups, of_keys)
            read = {column for test in own.tests for column in test.columns}
            own.groups = {name: place for name, place in kept.groups.items() if name in read}
            alike = (
                q
                for q in found
                if (q.groups, q.of_groups, q.of_keys) == (own.groups, of_groups, of_keys)
            )
            if (same := next(alike, own)) is own:
                found.append(own)
            same.sets.append(kept.place)
        return found

    def _answered(self, known: Set[str]) -> dict[Test, Test]:
        pairs = ((test, self._restated(test, frozenset(known))) for test in self._tests)
        return {test: restated for test, restated in pairs if restated.columns <= known}

    def _restate(self, test: Test, known: frozenset[str]) -> Test:
        if test.columns <= known:
            return test
        read: set[str] = set()

        def restated(*pieces: str) -> tuple[str, ...]:
            changed, columns = self._target.restated(pieces, test.columns, known, self._alias)
            read.update(columns)
            return changed

        if isinstance(test, Plain):
            pieces = restated(*test.pieces)
            return Plain(" ".join(pieces), frozenset(read), pieces)
        if isinstance(test, Membership):
            probes = tuple(restated(probe)[0] for probe in test.probes)
            text = f"({', '.join(probes)}) IN ({test.query})"
            return Membership(text, frozenset(read), probes, test.query)
        assert isinstance(test, Existence)
        links = []
        for link in test.links:
            equality = link.equality and (link.equality[0], restated(link.equality[1])[0])
            links.append(Link(restated(*link.pieces), equality))
        return Existence.of(frozenset(read), test.source, links)

    def _refusal(self, view: View, kept: Kept, sketch: int, test: Test) -> StatementError:
        target, known = self._target, frozenset({*kept.groups, *kept.keys[sketch]})
        unknown = self._restated(test, known).columns - known
        if target.time and unknown == {target.time.column}:
            time = target.spelled(target.time.column)
            return StatementError(
                f"A DELETE on {target.subject} cannot use {test.shown}. It can take only each "
                "key's oldest rows: their tokens died when newer rows came, and cannot return. "
                f"Write {time} < c or {time} <= c, outside any NOT, where c names no column of it."
            )
        column = min(unknown - {target.time and target.time.column})
        place = f"the view {view.name.name} did not keep"
        if len(kept.keys) > 1:
            place += f" in the sketch {view.definition.measures[sketch].label}"
        if view.sets:
            grouped_by = ", ".join(map(target.shown, kept.groups))
            place += f" for its total by {grouped_by}" if grouped_by else " for its grand total"
        remedy = "Name only the keys and groups that every sketch has"
        remedy += f" ({', '.join(sorted(target.nameable())) or 'here there are none'})"
        if len(target.views) > 1:
            remedy += ", delete from one view at a time"
        return StatementError(
            f"A DELETE on {target.subject} cannot name {target.shown(column)}, which {place}. "
            f"{remedy}, or keep the rows in a table.{self._advice_on_time(test, column)}"
        )

    def _advice_on_time(self, test: Test, column: str) -> str:
        engine, stream = self._engine, self._target.stream
        found = None if stream.time else engine.streams.time_type(stream.shape, column)
        if found is None:
            return ""
        # A number is seldom a time, and on SQLite any text could be one.
        is_cutoff = upper_bound(test, column, self._alias, engine.sql.name)
        signs = {lexeme.key for lexeme in scan(test.text, engine.sql.name)}
        if not is_cutoff and (found.kind in ("number", "float") or signs.isdisjoint(_ORDERS)):
            return ""
        name = self._target.spelled(column)
        return (
            f" To delete by time, as in {name} < c, create the stream with "
            f"{clause_for(name, found.kind)} after its columns."
        )
