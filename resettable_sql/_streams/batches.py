"""Loading a view's groups a few at a time, which bounds memory."""

from collections.abc import Iterator

import numpy as np

from .._engines.engine import Engine
from .._sketch.arrays import Indices
from .._sketch.batch import weight_values
from .._views.definition import View
from .._views.groups import Groups
from .samples import TOKENS_AT_ONCE


def loaded(engine: Engine, view: View, ids: Indices, sizes: Indices) -> Iterator[Groups]:
    batches = sizes.cumsum() // TOKENS_AT_ONCE
    for some in np.split(ids, np.flatnonzero(np.diff(batches)) + 1) if len(ids) else []:
        groups = Groups(engine, view)
        groups.load_ids(some.tolist())
        yield groups


def ids_in(engine: Engine, rows: str) -> Indices:
    """Of some rows of a state table, in order."""
    found = [weight_values(ids) for [ids] in engine.session.chunks(f"SELECT id FROM {rows}", 1)]
    return np.sort(np.concatenate([[], *found])).astype(np.int64)


def stored_sizes(engine: Engine, view: View, ids: Indices) -> Indices:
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
