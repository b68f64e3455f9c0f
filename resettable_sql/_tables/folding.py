"""Bringing a table's view up to date from its change log, or from the table itself."""

from contextlib import closing

import numpy as np

from .._engines.engine import Engine
from .._engines.model import Change, Routine, marking
from .._engines.session import Session
from .._progress import with_progress
from .._sketch.arrays import Column, Floats, as_column, as_mask
from .._sketch.batch import Rows, weight_values
from .._sketch.sampler import Sampler
from .._views.definition import View
from .._views.groups import Groups, batched, ids_test, key_of
from .._views.locked import Locked

# A log with removals and more rows than this costs about as much to net as a rebuild does.
MAX_NETTED_ROWS = 1 << 17


def logged_rows(engine: Engine, view: View) -> int:
    [(count,)] = engine.session.rows(f"SELECT count(*) FROM {engine.sql.qualified(view.log)}")
    return int(count)


def request_rebuild(engine: Engine, view: View, change: Change) -> None:
    engine.session.rows(marking(engine.sql.qualified(view.log), change))


def fold(engine: Engine, view: View, in_user_transaction: bool, refresh: bool = False) -> None:
    """Apply the log and empty it. With `refresh`, rebuild whatever the log says."""
    locked, log = Locked(engine, view), engine.sql.qualified(view.log)
    # REBUILD_LATER is for a transaction that can see more than this one.
    due = f"{log} WHERE change <> {Change.REBUILD_LATER.value}" if in_user_transaction else log
    summary = Routine(f"SELECT count(*), max(change) FROM {due}")
    [(size, gravest)] = engine.session.rows(summary)
    if not size and not refresh:
        return
    # Where it is read, the log holds no request for a rebuild other than the one below.
    changes = engine.capture.changed_rows(view) if view.joins or in_user_transaction else log
    if in_user_transaction:
        # DuckDB has no savepoints. With this in the log, it is safe to stop at any point.
        request_rebuild(engine, view, Change.REBUILD)
    if refresh or gravest >= Change.REBUILD:
        rebuild(engine, view)
    elif gravest > Change.INSERTED and _netted_rows(engine, view, changes, size) > MAX_NETTED_ROWS:
        # Totals take every row in any case.
        named = f"SELECT {', '.join(['change', *view.group_names])} FROM {changes}"
        rebuild(engine, view, None if view.sets else named)
    else:
        _apply(engine, view, locked, changes, has_removals=gravest > Change.INSERTED)
    engine.session.rows(Routine(f"DELETE FROM {due}"))


def _netted_rows(engine: Engine, view: View, changes: str, logged: int) -> int:
    if view.joins and logged <= MAX_NETTED_ROWS:
        [(logged,)] = engine.session.rows(f"SELECT count(*) FROM {changes}")
    return logged * max(len(view.sets), 1)


def rebuild(
    engine: Engine, view: View, chosen: str | None = None, reader: Session | None = None
) -> None:
    """Build every group from the table, or at least those that the query `chosen` names."""
    names, rows = view.state_names, engine.capture.source_rows(view)
    where = engine.sql.among("s", names, chosen) if chosen and names else "1 = 1"
    groups = Groups(engine, view)
    groups.load(where)
    groups.clear()
    if chosen:
        rows = view.in_each_set(rows, view.measured_names)
    _add_rows(reader or engine.session, view, groups, f"{rows} AS s WHERE {where}", bool(chosen))
    groups.save()


def _add_rows(
    reader: Session, view: View, groups: Groups, rows: str, in_sets: bool = False
) -> None:
    names = [*view.state_names, *view.measured_names] if in_sets else view.names
    query = f"SELECT {', '.join(names)} FROM {rows}"
    with closing(reader.chunks(query, len(view.weighings))) as chunks:
        for chunk in with_progress(chunks, view.name.name):
            groups.add(chunk, in_sets)


def _apply(engine: Engine, view: View, locked: Locked, changes: str, has_removals: bool) -> None:
    groups = locked.groups(view)
    groups.load_named_in(changes)
    if has_removals:
        for sketch in range(len(view.definition.measures)):
            _apply_netted(engine, view, groups, sketch, changes)
    else:
        _add_rows(engine.session, view, groups, changes)
    groups.save()
    # Only the table can tell whether an empty group still has rows, such as ones with a NULL key.
    due = (
        groups.known_empty() if has_removals and view.state_names else np.zeros_like(groups.changed)
    )
    for bank in groups.banks:
        due[[group for group, _, sampler in bank.opened() if _thin(sampler)]] = True
    if not due.any():
        locked.keep()
    names = ", ".join(["id", *view.state_names])
    for some in batched(groups.ids[due].tolist(), 20_000):
        rebuild(
            engine,
            view,
            f"SELECT {names} FROM {engine.sql.qualified(view.state)} WHERE {ids_test(some)}",
        )


def _thin(sampler: Sampler) -> bool:
    """Whether a sample has become too small to be accurate for what is left."""
    return not sampler.exact and sampler.level < sampler.options.capacity / 2


def _apply_netted(engine: Engine, view: View, groups: Groups, sketch: int, changes: str) -> None:
    """Move each key that lost or changed a row to its total in the table, and add the rest.

    Removed weights are never subtracted from added ones. That could cancel to nothing, and a log
    may report removals that did not happen.
    """
    members, sql = view.key_names(sketch), engine.sql
    identity, names = ", ".join(view.group_names + members), view.state_names + members
    weight = f"coalesce(w{sketch} + 0.0, 0)" if view.weights[sketch] else "1e0"
    if view.joins and view.definition.measures[sketch].weight:
        _check_weights(engine, view, sketch, changes)
    revised = f"SELECT {', '.join(members)} FROM {changes} WHERE change > {Change.INSERTED.value}"
    # A NULL key counts for nothing, but a tuple with a NULL in it does.
    is_revised = sql.among("s", members, revised, with_nulls=len(members) > 1)
    rows = f"""(
        SELECT {identity}, 0 AS total, change,
            CASE WHEN change = {Change.REMOVED.value} THEN 0 ELSE {weight} END AS gain
        FROM {changes}
        UNION ALL
        SELECT {identity}, {weight}, NULL, 0 FROM {engine.capture.source_rows(view)} AS s
        WHERE {is_revised}
    )"""
    query = (
        f"SELECT {', '.join(names)}, sum(total), sum(gain), max(change) "
        f"FROM {view.in_each_set(rows, [*members, 'total', 'change', 'gain'])} "
        f"GROUP BY {sql.grouping(names)} HAVING max(change) IS NOT NULL"
    )
    if view.definition.measures[sketch].seed is not None:
        query += f" ORDER BY {', '.join(f'{name} ASC' for name in names)}"
    for chunk in list(engine.session.chunks(query, 3)):
        for group, (*keys, totals, gains, gravest) in groups.split(chunk):
            numbers = map(weight_values, (totals, gains, gravest))
            _move(groups.banks[sketch].sampler(group), key_of(keys), *numbers)


def _check_weights(engine: Engine, view: View, sketch: int, changes: str) -> None:
    """Behind a join no trigger has done that, and a sum would hide a bad one."""
    listed = ", ".join([*view.key_names(sketch), f"w{sketch}"])
    query = f"SELECT {listed} FROM {changes} WHERE change < {Change.REMOVED.value}"
    statistic = view.definition.measures[sketch].empty_sampler().statistic
    for *keys, weights in list(engine.session.chunks(query, 1)):
        Rows.checked(statistic, key_of(keys), weights)


def _move(sampler: Sampler, keys: Column, totals: Floats, gains: Floats, gravest: Floats) -> None:
    keyed = as_mask(keys.is_valid())
    revised = keyed & (gravest > Change.INSERTED)
    added = keyed & (gravest == Change.INSERTED) & (gains > 0)
    if revised.any():
        sampler.revise(keys.filter(as_column(revised)), totals[revised], gains[revised])
    if added.any():
        weights = gains[added] if sampler.statistic.weighted else None
        sampler.add(Rows(sampler.statistic, keys.filter(as_column(added)), weights))
