"""Rows in time: one entry for each key and time, and the row in which a token's age falls."""

from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from .arrays import Column, Floats, Indices, Ticks, as_column, as_numpy, is_bytes
from .batch import Rows
from .bulk import kernels
from .bulk.kernels import Entries
from .join.matching import distinct, identify, located
from .times import NO_TIME


def entries(rows: Rows, most: int) -> Rows | None:
    """A row for each key and time, or for `card` each key's newest. None if more than `most`.

    Integers and texts come in order, and so do each key's times.
    """
    keys, codes = distinct(rows.keys)
    if len(keys) > most:
        return None
    if keys.type == pa.int64() or is_bytes(keys.type):
        order = as_numpy(pc.sort_indices(keys)) if is_bytes(keys.type) else as_numpy(keys).argsort()
        ranks = np.empty(len(keys), np.int64)
        ranks[order] = np.arange(len(keys))
        keys, codes = keys.take(as_column(order)), ranks.take(codes)
    if not rows.statistic.weighted:
        return rows.remade(keys, None, _newest(codes, rows.ticks, len(keys)))
    moments, when = distinct(as_column(rows.ticks))
    if len(moments) > most:
        return None
    pairs, places = distinct(as_column(codes.astype(np.int64) * len(moments) + when))
    if len(pairs) > most:
        return None
    owners, when = np.divmod(as_numpy(pairs), max(len(moments), 1))
    ticks, totals = as_numpy(moments).take(when), _sums(places, rows.values, len(pairs))
    order = np.lexsort((ticks, owners))
    return rows.remade(keys.take(as_column(owners[order])), totals[order], ticks[order])


def values_by_key(keys: Column, amounts: Floats) -> Floats:
    """In order of first appearance."""
    codes, count = identify(keys)
    return _sums(codes, amounts, count)


def times_of_tokens(keys: Column, ages: Floats, rows: Rows) -> Ticks:
    """Count each token's age back from its key's newest row. The rows may come in any order."""
    places, found = located(keys, rows.keys)
    if not rows.statistic.weighted:
        newest = np.full(len(keys), NO_TIME)
        for hits, owners in found:
            np.maximum.at(newest, owners, rows.ticks.take(hits))
        return newest.take(places)
    parts = [
        (
            owners,
            Entries(
                rows.ticks.take(hits),
                None,
                None if rows.weights is None else rows.weights.take(hits),
            ),
        )
        for hits, owners in found
    ]
    ticks, reach, starts = (kernels.histories if kernels.built() else _histories)(parts, len(keys))
    # Rounding can leave an age just past its key's total. That is the oldest row's.
    low, high = starts[places], starts[places + 1] - 1
    for _ in range(int((high - low).max(initial=0)).bit_length()):
        middle = (low + high) >> 1
        older = (reach.take(middle) <= ages) & (middle < high)
        low, high = np.where(older, middle + 1, low), np.where(older, high, middle)
    return ticks.take(low)


def _sums(codes: Indices, amounts: Floats, count: int) -> Floats:
    return np.bincount(codes, amounts, count).astype(np.float64, copy=False)


def _newest(codes: Indices, ticks: Ticks, count: int) -> Ticks:
    newest = np.full(count, NO_TIME)
    np.maximum.at(newest, codes, ticks)
    return newest


def _histories(parts: list[tuple[Indices, Entries]], count: int) -> tuple[Ticks, Floats, Indices]:
    """As `kernels.histories`."""
    owners = np.concatenate([where for where, _ in parts])
    ticks = np.concatenate([rows.keys for _, rows in parts])
    weights = [
        np.ones(len(rows.keys)) if rows.amounts is None else rows.amounts for _, rows in parts
    ]
    order = np.lexsort((~ticks, owners))
    reach, starts = (
        np.concatenate(weights)[order],
        kernels.starts_of(np.bincount(owners, None, count)),
    )
    # Key by key, since one running sum would lose a light row after a heavy one.
    for start, end in pairwise(starts.tolist()):
        if end - start > 1:
            reach[start:end] = reach[start:end].cumsum()
    return ticks[order], reach, starts
