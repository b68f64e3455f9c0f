"""Rows of many groups, brought together by group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from .. import mixed
from ..arrays import Column, Indices, Ticks
from ..batch import Rows
from ..keys import contiguous
from ..times import END_OF_TIME, NO_TIME
from . import kernels
from .kernels import Entries


@dataclass(frozen=True, repr=False)
class Partition:
    """Each group's rows in their order of arrival, one group after another."""

    rows: Rows
    starts: Indices
    # The same rows for the C module, if it takes their keys.
    entries: Entries | None = None
    # Whether the keys came as SQLite's values, which have no type until there is one.
    loose: bool = False

    @classmethod
    def of(cls, parts: Sequence[tuple[Indices, Rows]], groups: int) -> "Partition":
        """Each part gives its rows' groups, which are numbered from 0."""
        first = parts[0][1]
        weighted, loose = first.weights is not None, first.keys.type == mixed.MIXED
        filled = [(where, rows) for where, rows in parts if rows.size]
        keys = [mixed.narrowed(rows.keys) if loose else rows.keys for _, rows in filled]
        key_type = keys[0].type if keys else pa.int64() if loose else first.keys.type
        uniform = key_type in kernels.KEY_TYPES and all(each.type == key_type for each in keys)
        if not (uniform and kernels.built()):
            return cls._sorted(parts, groups)
        given = [
            (where, Entries.of(own, rows.weights, rows.ticks if rows.times else None))
            for (where, rows), own in zip(filled, keys, strict=True)
        ]
        entries, starts = kernels.scattered(given, groups, key_type, weighted)
        rows = first.remade(
            entries.column(key_type, int(starts[-1])), entries.amounts, entries.times
        )
        return cls(rows, starts, entries, loose)

    @classmethod
    def _sorted(cls, parts: Sequence[tuple[Indices, Rows]], groups: int) -> "Partition":
        first = parts[0][1]
        order, starts = order_by_group(np.concatenate([where for where, _ in parts]), groups)
        keys: Column = contiguous(pa.chunked_array([rows.keys for _, rows in parts])).take(order)
        weighed, timed = first.weights is not None, first.times is not None
        weights = np.concatenate([rows.values for _, rows in parts])[order] if weighed else None
        ticks = np.concatenate([rows.ticks for _, rows in parts])[order] if timed else None
        return cls(first.remade(keys, weights, ticks), starts)

    def extreme_times(self, extreme: np.ufunc) -> Ticks:
        """Each group's oldest or newest time. One without rows gets a tick that never wins."""
        filled = np.diff(self.starts) > 0
        found = np.full(len(filled), END_OF_TIME if extreme is np.minimum else NO_TIME)
        found[filled] = extreme.reduceat(self.rows.ticks, self.starts[:-1][filled])
        return found

    def rows_of(self, group: int) -> Rows:
        start, end = self.starts[group : group + 2].tolist()
        rows = self.rows.slice(start, end - start)
        return rows.with_keys(mixed.widened(rows.keys)) if self.loose else rows


def order_by_group(where: Indices, groups: int) -> tuple[Indices, Indices]:
    """The rows by group and otherwise in order, and where each group starts."""
    # The narrowest type sorts fastest.
    order = np.argsort(where.astype(np.min_scalar_type(groups), copy=False), kind="stable")
    return order, kernels.starts_of(np.bincount(where, minlength=groups))
