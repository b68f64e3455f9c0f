"""DELETE and TRUNCATE on a stream, or on one of its views. No count of matches leaves here."""

from collections.abc import Sequence

import numpy as np

from .._engines.engine import Engine
from .._engines.model import Outcome
from .._engines.projection import ALL_ROWS, SET
from .._sketch.times import NO_TIME
from .._sql.parameters import Parameters, Values, with_named_parameters
from .._sql.statements import Statement
from .._views.catalog import locked_views
from .._views.definition import Stream, View
from .._views.groups import Groups, batched, ids_test
from .._views.targets import Target
from ..errors import StatementError
from .batches import loaded
from .clock import Clock
from .cutoffs import with_cutoffs
from .syntax import Deletion, read_deletion
from .verdicts import Judge, Verdicts


def delete(
    engine: Engine,
    stream: Stream,
    statement: Statement,
    parameter_sets: Sequence[Parameters],
    only: View | None = None,
) -> Outcome:
    def work() -> Outcome:
        views = [view for view in locked_views(engine, stream) if not only or view.id == only.id]
        if only and not views:
            raise StatementError(f"The view {only.name.name} was dropped. Create it again.")
        target = Target(engine, stream, views, alone=bool(only))
        for parameters in parameter_sets:
            named, values = with_named_parameters(statement, parameters)
            with engine.streams.with_files_read(named, values) as ready:
                deletion = read_deletion(engine, target, ready, ready.writes[0], values)
                _reset(engine, target, deletion, values)
        engine.transactions.count_as_written(0)
        return Outcome()

    return engine.transactions.run(work, user_write=True)


def truncate(engine: Engine, target: Target) -> None:
    for view in target.views:
        _clear(engine, view, ALL_ROWS)
    if target.stream.time and not target.alone:
        clock = Clock(engine, target.stream)
        clock.now = NO_TIME
        clock.save()


def _clear(engine: Engine, view: View, where: str) -> None:
    """Drop some groups, but only empty those that exist even without rows."""
    totals = ", ".join(map(str, view.grand_totals))
    if view.state_names:
        others = f"{where} AND {SET} NOT IN ({totals})" if totals else where
        engine.session.rows(f"DELETE FROM {engine.sql.qualified(view.state)} WHERE {others}")
    if totals or not view.state_names:
        groups = Groups(engine, view)
        groups.load(where)
        groups.clear()
        groups.save()


def _reset(engine: Engine, target: Target, deletion: Deletion, values: Values) -> None:
    if deletion.condition is None:
        truncate(engine, target)
        return
    # Every view is judged before any changes, since a subquery may read their estimates.
    alias = engine.sql.quote(deletion.alias)
    with engine.streams.matcher(alias, deletion.prefix, values) as matcher:
        condition = with_cutoffs(engine, target, deletion, values, deletion.condition)
        judge = Judge(engine, target, matcher, condition, deletion.alias)
        judged = [(view, verdicts) for view in target.views for verdicts in judge.verdicts(view)]
    for view, verdicts in judged:
        _apply(engine, view, verdicts)


def _apply(engine: Engine, view: View, verdicts: Verdicts) -> None:
    for some in batched(verdicts.cleared):
        _clear(engine, view, ids_test(some))
    ids, sizes = np.array(sorted(verdicts.sizes.items()), np.int64).reshape(-1, 2).T
    for groups in loaded(engine, view, ids, sizes):
        before = np.array([verdicts.before.get(group, NO_TIME) for group in groups.ids.tolist()])
        for bank, matches in zip(groups.banks, verdicts.matches, strict=True):
            masks = list(map(matches.get, groups.ids.tolist()))
            by_key = np.array([mask is not None for mask in masks])
            chosen, others = np.flatnonzero(by_key), np.flatnonzero(~by_key & (before > NO_TIME))
            bank.reset(chosen, [mask for mask in masks if mask is not None], before[chosen])
            groups.changed |= by_key
            groups.changed[others] |= bank.expire(others, before[others])
        groups.dropped = groups.known_empty()
        groups.save()
