"""DELETE and TRUNCATE on a stream: resetting the sampled keys that match.

Which sampled groups take a step, and which are dropped, depends on the statement and on group
values alone. An exact group holds no secret, and is rewritten only if it changes. No count of
matches leaves this module.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import chain

import numpy as np

from .._engines.engine import Engine
from .._engines.model import ROW, Chunk, Outcome
from .._engines.roles import Matcher
from .._sketch.arrays import Indices, Mask
from .._sketch.batch import weight_values
from .._sql import conditions
from .._sql.conditions import Condition, Junction, Test
from .._sql.lexer import fold_case, scan
from .._sql.parameters import Parameters, Values, with_named_parameters
from .._sql.statements import Statement
from .._views.catalog import locked_views
from .._views.definition import Stream, View
from .._views.groups import Groups, delete_groups
from ..errors import StatementError
from .samples import GROUP, TOKENS_AT_ONCE, Sample, samples_of
from .syntax import Deletion, read_deletion

# A condition with more levels of AND, OR and NOT is run in parts, or SQLite could not parse it.
_HEIGHT_AT_ONCE = 4


@dataclass
class _Verdicts:
    """What a DELETE does to the groups of a view, by id."""

    # Those whose own columns settle that every key matches.
    cleared: list[int]
    # For each sketch, the keys that match, in every sampled group and each exact one that has any.
    matches: list[dict[int, Mask]]
    # Those groups, and any that are empty already, each with a bound on its number of tokens.
    sizes: dict[int, int] = field(default_factory=dict)


def truncate(engine: Engine, stream: Stream) -> None:
    for view in locked_views(engine, stream):
        if view.groups:
            engine.session.rows(f"DELETE FROM {engine.sql.qualified(view.state)}")
        else:
            _clear_ungrouped(engine, view)


def _clear_ungrouped(engine: Engine, view: View) -> None:
    groups = Groups(engine, view)
    groups.load()
    groups.clear()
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
        _apply(engine, view, verdicts)


def _apply(engine: Engine, view: View, verdicts: _Verdicts) -> None:
    if view.groups:
        delete_groups(engine, view, verdicts.cleared)
    elif verdicts.cleared:
        _clear_ungrouped(engine, view)
    ids, sizes = np.array(sorted(verdicts.sizes.items()), np.int64).reshape(-1, 2).T
    for groups in _loaded(engine, view, ids, sizes):
        for bank, matches in zip(groups.banks, verdicts.matches, strict=True):
            masks = list(map(matches.get, groups.ids.tolist()))
            chosen = np.flatnonzero([mask is not None for mask in masks])
            bank.reset(chosen, [mask for mask in masks if mask is not None])
        groups.changed[:], groups.dropped = True, groups.known_empty()
        groups.save()


def _loaded(engine: Engine, view: View, ids: Indices, sizes: Indices) -> Iterator[Groups]:
    """Some groups at a time, which bounds memory."""
    batches = sizes.cumsum() // TOKENS_AT_ONCE
    for some in np.split(ids, np.flatnonzero(np.diff(batches)) + 1) if len(ids) else []:
        groups = Groups(engine, view)
        groups.load_ids(some.tolist())
        yield groups


def _stored_sizes(engine: Engine, view: View, ids: Indices) -> Indices:
    """The length of each group's exact BLOBs. A sampled one's is secret, so its capacity counts."""
    capacities = [measure.capacity for measure in view.definition.measures]
    if len(ids) * sum(capacities) < TOKENS_AT_ONCE:
        return np.full(len(ids), sum(capacities))
    lengths = ", ".join(
        f"CASE WHEN s{i}_epsilon = 0 THEN {engine.sql.blob_length}(s{i}) ELSE {capacity} END"
        for i, capacity in enumerate(capacities)
    )
    rows = f"{engine.sql.qualified(view.state)} WHERE id BETWEEN {ids[0]} AND {ids[-1]}"
    sizes = np.zeros(len(ids), np.int64)
    for chunk in engine.session.chunks(f"SELECT id, {lengths} FROM {rows}", 1 + len(capacities)):
        found, *each = (weight_values(column).astype(np.int64) for column in chunk)
        places = ids.searchsorted(found)
        wanted = ids[places] == found
        sizes[places[wanted]] = np.sum(each, axis=0)[wanted]
    return sizes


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

    def verdicts(self, view: View) -> _Verdicts:
        cleared = self._groups_matching(view, hopeful=False)
        verdicts = _Verdicts(cleared, [{} for _ in view.keys])
        reached = np.array(self._groups_matching(view, hopeful=True), np.int64)
        ids = reached[~np.isin(reached, cleared)]
        for groups in _loaded(self._engine, view, ids, _stored_sizes(self._engine, view, ids)):
            sizes = np.zeros(len(groups.ids), np.int64)
            changed = np.zeros(len(groups.ids), np.bool_)
            for sketch, bank in enumerate(groups.banks):
                for sample in samples_of(bank.held(groups.all), groups.ids):
                    sizes[sample.groups] += sample.known_sizes
                    for group, mask in sample.by_group(self._keys_matching(view, sketch, sample)):
                        verdicts.matches[sketch][int(groups.ids[group])] = mask
                        changed[group] = True
            changed |= sizes == 0
            verdicts.sizes.update(np.column_stack([groups.ids, sizes])[changed].tolist())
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

    def _keys_matching(self, view: View, sketch: int, sample: Sample) -> Mask:
        members, grouped_by = view.keys[sketch], self._plain_columns(view.groups)
        needed = self._read.difference(grouped_by)
        wanted = {name: i for name, i in self._plain_columns(members).items() if name in needed}
        places = [place if len(members) > 1 else None for place in wanted.values()]

        def matching(chunks: list[Chunk], with_groups: bool) -> list[int]:
            types = {ROW: "INTEGER"} | {name: self._types[name] for name in wanted}
            shown = [f"_rs_t.{name} AS {name}" for name in map(self._engine.sql.quote, types)]
            joined = ""
            if with_groups:
                types[GROUP], state = "BIGINT", self._engine.sql.qualified(view.state)
                shown += self._group_columns(view)
                joined = f" JOIN {state} AS _rs_s ON _rs_s.id = _rs_t.{GROUP}"
            with self._engine.session.uploaded(types, chunks) as rows:
                relation = f"(SELECT {', '.join(shown)} FROM {rows} AS _rs_t{joined})"
                return self._matching(relation, self._condition, self._sql.get)

        if sample.sampled or needed != self._read:
            return sample.judged_in_groups(places, partial(matching, with_groups=True))
        judge = partial(matching, with_groups=False)
        # An engine that takes whole columns judges a key sooner than we could find its repeats.
        return sample.judged(places, judge, once=self._engine.session.uploads_by_row)
