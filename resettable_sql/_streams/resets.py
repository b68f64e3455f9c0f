"""DELETE and TRUNCATE on a stream: resetting the sampled keys that match.

Which groups take a step, and which are dropped, depends on the statement and on group values
alone. No count of matches leaves this module.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np
import pyarrow as pa

from .._engines.engine import Engine
from .._engines.model import ROW, Chunk, Outcome
from .._engines.roles import Matcher
from .._sketch.arrays import Mask
from .._sketch.sampler import Sampler
from .._sql import conditions
from .._sql.conditions import Condition, Junction, Test
from .._sql.lexer import fold_case, scan
from .._sql.parameters import Parameters, Values, with_named_parameters
from .._sql.statements import Statement
from .._views.catalog import locked_views
from .._views.definition import Stream, View
from .._views.groups import Group, Groups, batched, ids_test
from ..errors import StatementError
from .syntax import Deletion, read_deletion

# Groups are loaded this many tokens' worth at a time, at most, which bounds memory.
_TOKENS_AT_ONCE = 1 << 24
# In units of sqrt(capacity): over six standard deviations of the noise of any counter.
_MOST_NOISE = 40
# A condition with more levels of AND, OR and NOT is run in parts, or SQLite could not parse it.
_HEIGHT_AT_ONCE = 4

# For each group that a DELETE reaches, by id: the keys that match in each of its sketches, or None
# if the group's own columns settle that they all do.
Verdicts = dict[int, list[Mask] | None]


def truncate(engine: Engine, stream: Stream) -> None:
    for view in locked_views(engine, stream):
        if view.groups:
            engine.session.rows(f"DELETE FROM {engine.sql.qualified(view.state)}")
        else:
            groups = Groups(engine, view)
            groups.load(lenient=True)
            groups.members[0].clear()
            groups.save()


def delete(
    engine: Engine, stream: Stream, statement: Statement, parameter_sets: Sequence[Parameters]
) -> Outcome:
    def work() -> Outcome:
        views = locked_views(engine, stream)
        for parameters in parameter_sets:
            named, values = with_named_parameters(statement, parameters)
            with engine.streams.with_files_read(named, values) as ready:
                deletion = read_deletion(engine, stream, ready, ready.writes[0], values)
                _reset(engine, stream, views, deletion, values)
        engine.transactions.count_as_written(0)
        return Outcome()

    return engine.transactions.run(work, user_write=True)


def _reset(
    engine: Engine, stream: Stream, views: list[View], deletion: Deletion, values: Values
) -> None:
    if deletion.condition is None:
        truncate(engine, stream)
        return
    # Every view is judged before any changes, since a subquery may read their estimates.
    with engine.streams.matcher(deletion.alias, deletion.prefix, values) as matcher:
        judge = _Judge(engine, stream, views, matcher, deletion.condition)
        judged = [(view, judge.verdicts(view)) for view in views]
    for view, verdicts in judged:
        for groups in _loaded(engine, view, list(verdicts)):
            for group in groups.members:
                _apply(group, verdicts[_id(group)])
            groups.save()


def _apply(group: Group, matched: list[Mask] | None) -> None:
    if matched is None:
        group.clear()
    else:
        masks = iter(matched)
        for sampler in group.samplers:
            sampler.reset_where(lambda _: next(masks))
    group.changed, group.dropped = True, group.known_empty


def _id(group: Group) -> int:
    assert group.id is not None
    return group.id


def _loaded(engine: Engine, view: View, ids: list[int]) -> Iterator[Groups]:
    capacity = sum(measure.capacity for measure in view.definition.measures)
    for some in batched(ids, max(_TOKENS_AT_ONCE // capacity, 1)):
        groups = Groups(engine, view)
        groups.load(ids_test(some))
        yield groups


class _Judge:
    """Decides what a condition matches. Building one raises all that is wrong with it."""

    def __init__(
        self,
        engine: Engine,
        stream: Stream,
        views: list[View],
        matcher: Matcher,
        condition: Condition,
    ) -> None:
        self._engine, self._matcher, self._condition = engine, matcher, condition
        shape = engine.sql.qualified(stream.shape)
        described = engine.schema.describe(f"SELECT * FROM {shape}")
        self._types = {fold_case(name): sql_type for name, sql_type in described}
        tests = dict.fromkeys(conditions.tests_in(condition))
        self._read = frozenset().union(*(test.columns for test in tests))
        for view in views:
            self._check_kept(view)
        listed = ", ".join(f"_rs_s.{q} AS {q}" for q in (engine.sql.quote(n) for n, _ in described))
        blank = f"(SELECT {listed} FROM (SELECT 1) LEFT JOIN {shape} AS _rs_s ON 1 = 1)"
        self._sql = {test: matcher.prepare(test, blank) for test in tests}

    def _check_kept(self, view: View) -> None:
        for members in view.keys:
            kept = {*self._plain_columns(view.groups), *self._plain_columns(members)}
            if unknown := sorted(self._read - kept):
                raise StatementError(
                    f"A DELETE on the stream {view.source.name} cannot name {unknown[0]}, "
                    f"which the view {view.name.name} did not keep. Name only plain columns "
                    f"that are in the key or GROUP BY of every view ({view.name.name} has "
                    f"{', '.join(sorted(kept)) or 'none'}), or keep the rows in a table."
                )

    def _plain_columns(self, expressions: Sequence[str]) -> dict[str, int]:
        """Those of the expressions that are just a column, with their positions."""
        scanned = (list(scan(expression, self._engine.sql.name)) for expression in expressions)
        single = {lexemes[0].folded: i for i, lexemes in enumerate(scanned) if len(lexemes) == 1}
        return {name: i for name, i in single.items() if name in self._types}

    def _group_columns(self, view: View) -> list[str]:
        """Select items that give the state table `_rs_s` the stream's names."""
        grouped_by = self._plain_columns(view.groups)
        return [f"_rs_s.g{i} AS {self._engine.sql.quote(name)}" for name, i in grouped_by.items()]

    def verdicts(self, view: View) -> Verdicts:
        verdicts: Verdicts = dict.fromkeys(self._groups_matching(view, hopeful=False))
        undecided = sorted(set(self._groups_matching(view, hopeful=True)) - set(verdicts))
        for groups in _loaded(self._engine, view, undecided):
            sketches = range(len(view.definition.measures))
            masks = [self._keys_matching(view, groups.members, sketch) for sketch in sketches]
            for group, *own in zip(groups.members, *masks, strict=True):
                verdicts[_id(group)] = own
        return verdicts

    def _groups_matching(self, view: View, hopeful: bool) -> list[int]:
        """The groups in which some key could match if `hopeful`, and otherwise every key must."""
        grouped_by = set(self._plain_columns(view.groups))

        def on_groups(test: Test) -> str | None:
            return self._sql[test] if test.columns <= grouped_by else None

        listed = ", ".join([f"_rs_s.id AS {ROW}", *self._group_columns(view)])
        relation = f"(SELECT {listed} FROM {self._engine.sql.qualified(view.state)} AS _rs_s)"
        return sorted(self._matching(relation, self._condition, on_groups, hopeful))

    def _matching(
        self,
        relation: str,
        condition: Condition,
        known: Callable[[Test], str | None],
        hopeful: bool = True,
        negated: bool = False,
    ) -> list[int]:
        """The rows for which the condition is true or, if `negated`, false."""
        if isinstance(condition, Test) or conditions.height(condition) <= _HEIGHT_AT_ONCE:
            whole = Junction("NOT", (condition,)) if negated else condition
            return self._matcher.matching(relation, conditions.render(whole, known, hopeful))
        negated ^= condition.operator == "NOT"
        found = (self._matching(relation, p, known, hopeful, negated) for p in condition.parts)
        needs_all = (condition.operator == "AND") != negated
        return list(set(next(found)).intersection(*found) if needs_all else set(chain(*found)))

    def _keys_matching(self, view: View, groups: list[Group], sketch: int) -> list[Mask]:
        engine, members = self._engine, view.keys[sketch]
        needed = self._read.difference(self._plain_columns(view.groups))
        wanted = {name: i for name, i in self._plain_columns(members).items() if name in needed}
        samplers = [group.samplers[sketch] for group in groups]
        # From 1, as SQLite numbers the padding, so that its last rowid tells only the padded size.
        starts = np.cumsum([1, *(len(sampler.keys) for sampler in samplers)])
        chunks = []
        for group, sampler, start in zip(groups, samplers, starts, strict=False):
            if size := len(sampler.keys):
                columns = sampler.keys.flatten() if len(members) > 1 else [sampler.keys]
                numbers = pa.array(np.arange(start, start + size)), pa.repeat(group.id, size)
                chunks.append([*numbers, *(columns[i] for i in wanted.values())])
        types = {ROW: "INTEGER", "_rs_group": "BIGINT"} | {n: self._types[n] for n in wanted}
        with engine.session.uploaded(
            types, [*chunks, _padding(samplers, chunks, len(types))]
        ) as sample:
            shown = [f"_rs_t.{name} AS {name}" for name in map(engine.sql.quote, (ROW, *wanted))]
            relation = (
                f"(SELECT {', '.join(shown + self._group_columns(view))} FROM {sample} AS _rs_t "
                f"JOIN {engine.sql.qualified(view.state)} AS _rs_s ON _rs_s.id = _rs_t._rs_group)"
            )
            rows = self._matching(relation, self._condition, self._sql.get)
        matched = np.zeros(starts[-1], np.bool_)
        matched[rows] = True
        return np.split(matched, starts[:-1])[1:]


def _padding(samplers: list[Sampler], chunks: list[Chunk], width: int) -> Chunk:
    """Rows of NULLs, in no group, that bring each sample up to a size that its release gives.

    An engine counts the rows that it is handed, and SQLite's total_changes() shows the count.
    """
    missing = sum(
        max(int(s.level + _MOST_NOISE * math.sqrt(s.options.capacity)) - len(s.keys), 0)
        for s in samplers
        if not s.exact
    )
    types = [column.type for column in chunks[0]] if chunks else [pa.null()] * width
    return [pa.nulls(missing, column_type) for column_type in types]
