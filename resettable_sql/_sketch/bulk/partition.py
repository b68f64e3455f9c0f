"""Rows of many groups, brought together by group."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from .. import mixed
from ..arrays import Column, Indices
from ..batch import Rows
from ..keys import contiguous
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
        given = [(w, Entries.of(k, r.weights)) for (w, r), k in zip(filled, keys, strict=True)]
        entries, starts = kernels.scattered(given, groups, key_type, weighted)
        rows = Rows(first.statistic, entries.column(key_type, int(starts[-1])), entries.amounts)
        return cls(rows, starts, entries, loose)

    @classmethod
    def _sorted(cls, parts: Sequence[tuple[Indices, Rows]], groups: int) -> "Partition":
        first = parts[0][1]
        order, starts = order_by_group(np.concatenate([where for where, _ in parts]), groups)
        keys: Column = contiguous(pa.chunked_array([rows.keys for _, rows in parts])).take(order)
        if first.weights is None:
            return cls(Rows(first.statistic, keys, None), starts)
        weights = np.concatenate([rows.values for _, rows in parts])[order]
        return cls(Rows(first.statistic, keys, weights), starts)

    def rows_of(self, group: int) -> Rows:
        start, end = self.starts[group : group + 2].tolist()
        rows = self.rows.slice(start, end - start)
        return rows.with_keys(mixed.widened(rows.keys)) if self.loose else rows


def order_by_group(where: Indices, groups: int) -> tuple[Indices, Indices]:
    """The rows by group and otherwise in order, and where each group starts."""
    # The narrowest type sorts fastest.
    order = np.argsort(where.astype(np.min_scalar_type(groups), copy=False), kind="stable")
    return order, kernels.starts_of(np.bincount(where, minlength=groups))
