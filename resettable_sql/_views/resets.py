"""DELETE and TRUNCATE on a stream: resetting the sampled keys that match.

Which groups take a step, and which are dropped, depends on the statement and on group values
alone. No count of matches leaves this module.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from .._engines.base import ROW, Engine, Matcher
from .._engines.model import Outcome
from .._sketch.arrays import Mask
from .._sql import conditions
from .._sql.conditions import Condition, Test
from .._sql.lexer import fold_case, scan
from .._sql.parameters import with_named_parameters
from .._sql.statements import Statement, Write
from ..errors import StatementError
from .definition import Stream, View
from .deletions import read_deletion
from .groups import Group, Groups, batched, ids_test
from .intake import locked_views

# Groups are reset this many tokens' worth at a time, at most, which bounds memory.
_TOKENS_AT_ONCE = 1 << 24


def truncate(engine: Engine, stream: Stream) -> None:
    for view in locked_views(engine, stream):
        if view.feed.groups:
            engine.rows(f"DELETE FROM {engine.qualified(view.state)}")
        else:
            groups = Groups(engine, view)
            groups.load(lenient=True)
            groups.members[0].clear()
            groups.save()


def delete(
    engine: Engine,
    stream: Stream,
    statement: Statement,
    write: Write,
    parameter_sets: Sequence[Any],
) -> Outcome:
    def work() -> Outcome:
        views = locked_views(engine, stream)
        described = engine.describe(f"SELECT * FROM {engine.qualified(stream.shape)}")
        types = {fold_case(name): sql_type for name, sql_type in described}
        for parameters in parameter_sets:
            named, values = with_named_parameters(statement, parameters)
            deletion = read_deletion(engine, stream, named, write, values)
            if deletion.condition is None:
                truncate(engine, stream)
                continue
            with engine.streams.matcher(deletion.alias, deletion.prefix, values) as matcher:
                reset = _Reset(engine, matcher, deletion.condition, types)
                reset.prepare(stream, views)
                for view in views:
                    reset.apply(view)
        return Outcome()

    return engine.transact(work, user_write=True)


class _Reset:
    def __init__(
        self, engine: Engine, matcher: Matcher, condition: Condition, types: dict[str, str]
    ):
        self._engine, self._matcher, self._condition, self._types = (
            engine,
            matcher,
            condition,
            types,
        )
        self._tests = list(dict.fromkeys(conditions.tests_in(condition)))
        self._read = frozenset().union(*(test.columns for test in self._tests))
        self._sql: dict[Test, str] = {}

    def prepare(self, stream: Stream, views: list[View]) -> None:
        for view in views:
            for keys in view.feed.keys:
                known = {*self._columns(view.feed.groups), *self._columns(keys)}
                if unknown := sorted(self._read - known):
                    raise StatementError(
                        f"A DELETE on the stream {stream.name.name} cannot name {unknown[0]}, "
                        f"which the view {view.name.name} did not keep. Name only plain columns "
                        f"that are in the key or GROUP BY of every view ({view.name.name} has "
                        f"{', '.join(sorted(known)) or 'none'}), or keep the rows in a table."
                    )
        shape = self._engine.qualified(stream.shape)
        blank = f"(SELECT s.* FROM (SELECT 1) LEFT JOIN {shape} AS s ON 1 = 1)"
        self._sql = {test: self._matcher.prepare(test, blank) for test in self._tests}

    def _columns(self, expressions: Sequence[str]) -> dict[str, int]:
        """Those of the expressions that are plain columns, with their positions."""
        scanned = (list(scan(expression, self._engine.dialect)) for expression in expressions)
        single = {tokens[0].folded: i for i, tokens in enumerate(scanned) if len(tokens) == 1}
        return {name: i for name, i in single.items() if name in self._types}

    def apply(self, view: View) -> None:
        engine, grouped_by = self._engine, self._columns(view.feed.groups)
        group_columns = [f"g{i} AS {engine.quote(name)}" for name, i in grouped_by.items()]
        listed = ", ".join([f"id AS {ROW}", *group_columns])
        directory = f"(SELECT {listed} FROM {engine.qualified(view.state)})"

        def on_groups(test: Test) -> str | None:
            return self._sql[test] if test.columns <= set(grouped_by) else None

        possible, certain = (
            self._matcher.matching(
                directory, conditions.render(self._condition, on_groups, hopeful)
            )
            for hopeful in (True, False)
        )
        capacity = sum(measure.capacity for measure in view.definition.measures)
        for ids in batched(sorted(possible), max(_TOKENS_AT_ONCE // capacity, 1)):
            groups = Groups(engine, view)
            groups.load(ids_test(ids))
            emptied = set(certain)
            undecided = [group for group in groups.members if group.id not in emptied]
            for group in groups.members:
                if group.id in emptied:
                    group.clear()
            for sketch in range(len(view.definition.measures) * bool(undecided)):
                self._reset_keys(view, undecided, sketch, group_columns)
            for group in groups.members:
                group.changed, group.dropped = True, group.known_empty
            groups.save()

    def _reset_keys(
        self, view: View, groups: list[Group], sketch: int, group_columns: list[str]
    ) -> None:
        engine, members = self._engine, view.feed.keys[sketch]
        by_group = self._columns(view.feed.groups)
        wanted = {
            n: i for n, i in self._columns(members).items() if n in self._read and n not in by_group
        }
        samples = [group.samplers[sketch].keys for group in groups]
        starts = np.cumsum([0, *map(len, samples)])
        chunks = []
        for group, keys, start in zip(groups, samples, starts, strict=False):
            if len(keys):
                columns = keys.flatten() if len(members) > 1 else [keys]
                numbers = (
                    pa.array(np.arange(start, start + len(keys))),
                    pa.repeat(group.id, len(keys)),
                )
                chunks.append([*numbers, *(columns[i] for i in wanted.values())])
        types = {
            ROW: "INTEGER",
            "_rs_group": "BIGINT",
            **{name: self._types[name] for name in wanted},
        }
        with engine.uploaded(types, chunks) as tokens:
            shown = [f"t.{engine.quote(name)} AS {engine.quote(name)}" for name in (ROW, *wanted)]
            joined = f"{tokens} AS t JOIN {engine.qualified(view.state)} AS s ON s.id = t._rs_group"
            relation = (
                f"(SELECT {', '.join(shown + [f's.{c}' for c in group_columns])} FROM {joined})"
            )
            rows = self._matcher.matching(
                relation, conditions.render(self._condition, self._sql.get)
            )
        matched = np.zeros(starts[-1], np.bool_)
        matched[rows] = True
        for group, mask in zip(groups, np.split(matched, starts[1:-1]), strict=True):
            group.samplers[sketch].reset_where(_always(mask))


def _always(mask: Mask) -> Callable[[object], Mask]:
    return lambda _: mask
