"""A batch of rows, and the few questions that the sampler asks of one."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pyarrow as pa
from pyarrow import types

from ..errors import InputError
from .alignment import aligned
from .arrays import (
    Column,
    Floats,
    Indices,
    Mask,
    Ticks,
    as_column,
    as_mask,
    as_numpy,
    fixed_width_values,
)
from .join.matching import distinct, one_per_bucket, sorted_distinct, sums_by_key
from .keys import canonical, contiguous
from .randomness import Coins
from .statistics import Statistic
from .times import Times

# Sums of any number of such weights, times any rate, stay finite.
MAX_WEIGHT = 1e100
WEIGHT_RULE = "A weight must be a number from 0 to 1e100. Filter out or correct such rows."
# Up to this ratio of the largest to the mean, rows are drawn evenly and then rejected by weight.
_EVEN_ENOUGH = 3


class Batch(Protocol):
    """Rows with a key and a weight above 0. They may lie on other machines."""

    @property
    def size(self) -> int:
        """The number of rows."""

    @property
    def mass(self) -> float:
        """The sum of the rows' masses. A row's mass is f(weight), or more unless grouped."""

    def grouped(self) -> "Batch":
        """One row for each key, with its total weight."""

    def collected(self) -> "Rows":
        """The rows in memory. Asked only of a batch no larger than the capacity."""

    def candidates(self, rate: float, coins: Coins) -> Column:
        """Each row's key, Poisson(rate * mass) times."""

    def totals(self, keys: Column) -> tuple[Floats, Floats]:
        """For each of the keys, which may repeat: sum(weight) and sum(mass)."""


@dataclass(frozen=True, repr=False)
class Rows:
    """A batch in memory, with canonical keys. Without weights, each row weighs 1."""

    statistic: Statistic
    keys: Column
    weights: Floats | None
    times: Times | None = None

    @classmethod
    def checked(
        cls,
        statistic: Statistic,
        keys: Column,
        weights: Column | None = None,
        times: Times | None = None,
    ) -> "Rows":
        """The rows that count: those with a key, and a weight that is neither NULL nor 0."""
        return cls.counted(statistic, keys, weights, times)[0]

    @classmethod
    def counted(
        cls, statistic: Statistic, keys: Column, weights: Column | None, times: Times | None = None
    ) -> "tuple[Rows, Mask | None]":
        """The rows that count, and which those are unless all do."""
        keys, values = canonical(keys), None
        kept = as_mask(keys.is_valid()) if keys.null_count else None
        for name, given in (("weight", weights), ("time", times and times.ticks)):
            if given is not None and len(given) != len(keys):
                raise InputError(
                    f"Found {len(keys)} keys and {len(given)} {name}s. "
                    f"Give one {name} for each key."
                )
        if weights is not None:
            values = weight_values(weights)
            values = values if kept is None else np.where(kept, values, 0.0)
            least = values.min(initial=1.0)
            if not (least >= 0 and values.max(initial=0.0) <= MAX_WEIGHT):
                bad = values[~((values >= 0) & (values <= MAX_WEIGHT))][0]
                raise InputError(f"Found the weight {bad}. {WEIGHT_RULE}")
            kept = values > 0 if least == 0 else None
        values = values if statistic.weighted else None
        if kept is None:
            return cls(statistic, keys, values, times), None
        values = None if values is None else values[kept]
        return cls(statistic, keys.filter(as_column(kept)), values, times and times.at(kept)), kept

    @classmethod
    def joined(cls, parts: Sequence["Rows"]) -> "Rows":
        """The parts have one type of key, and all of them or none have times."""
        first, keys = parts[0], pa.concat_arrays([part.keys for part in parts])
        weighed = any(part.weights is not None for part in parts)
        weights = np.concatenate([part.values for part in parts]) if weighed else None
        ticks = np.concatenate([part.ticks for part in parts]) if first.times else None
        return first.remade(keys, weights, ticks)

    def remade(self, keys: Column, weights: Floats | None, ticks: Ticks | None) -> "Rows":
        """Other rows for the same sketch. An empty sketch has no ticks yet."""
        times = self.times and Times(self.times.type, self.ticks[:0] if ticks is None else ticks)
        return Rows(self.statistic, keys, weights if self.statistic.weighted else None, times)

    def with_keys(self, keys: Column) -> "Rows":
        return Rows(self.statistic, keys, self.weights, self.times)

    def slice(self, start: int, size: int) -> "Rows":
        some = slice(start, start + size)
        weights = None if self.weights is None else self.weights[some]
        times = self.times and self.times.at(some)
        return Rows(self.statistic, self.keys.slice(start, size), weights, times)

    @property
    def ticks(self) -> Ticks:
        assert self.times
        return self.times.ticks

    @property
    def size(self) -> int:
        return len(self.keys)

    @property
    def values(self) -> Floats:
        return np.ones(self.size) if self.weights is None else self.weights

    @cached_property
    def _masses(self) -> Floats:
        return self.statistic(self.values)

    @cached_property
    def mass(self) -> float:
        if self.weights is None:
            return self.size * float(self.statistic(np.ones(1))[0])
        return float(self._masses.sum())

    def floors(self) -> tuple[int, float]:
        """No more than the number of distinct keys, and than the statistic of these rows.

        One row stands for each bucket. Such rows have different keys, whatever the hash does.
        """
        standing = one_per_bucket(self.keys, None if self.weights is None else self._masses)
        count = int(np.count_nonzero(standing))
        total = count * self.mass / self.size if self.weights is None else standing.sum()
        return count, float(total)

    def grouped(self) -> "Rows":
        if not self.statistic.weighted and self.keys.type == pa.int64():
            return _SortedKeys(self.statistic, sorted_distinct(self.keys), None)
        keys, codes = distinct(self.keys)
        if not self.statistic.weighted:
            return Rows(self.statistic, keys, None)
        totals = np.bincount(codes, self.weights, len(keys)).astype(np.float64, copy=False)
        return Rows(self.statistic, keys, totals)

    def collected(self) -> "Rows":
        return self

    def candidates(self, rate: float, coins: Coins) -> Column:
        return self.keys.take(as_column(self._drawn_rows(rate, coins)))

    def _drawn_rows(self, rate: float, coins: Coins) -> Indices:
        # Independent Poisson counts are a Poisson total spread in proportion, so only hits cost.
        if self.weights is None:
            return self._any_rows(rate * self.mass, coins)
        most = float(self._masses.max(initial=0.0))
        if most * self.size <= _EVEN_ENOUGH * self.mass:
            rows = self._any_rows(rate * most * self.size, coins)
            return rows.compress(coins.random(len(rows)) * most < self._masses.take(rows))
        points = np.sort(coins.random(coins.poisson(rate * self.mass)))
        edges = np.cumsum(self._masses)
        rows = edges.searchsorted(points * edges[-1], side="right")
        return np.asarray(np.minimum(rows, self.size - 1))

    def _any_rows(self, mean: float, coins: Coins) -> Indices:
        # In order, so that fetching them is quick. A batch is small enough for 32 bits.
        rows = coins.integers(max(self.size, 1), size=coins.poisson(mean), dtype=np.uint32)
        rows.sort()
        return rows

    def totals(self, keys: Column) -> tuple[Floats, Floats]:
        wanted, rows = aligned(keys, self.keys)
        if self.weights is None:
            [counts] = sums_by_key(wanted, rows, [None])
            return counts, counts * self.statistic(np.ones(1))
        gains, masses = sums_by_key(wanted, rows, [self.weights, self._masses])
        return gains, masses


class _SortedKeys(Rows):
    """Distinct integer keys in order, without weights."""

    def grouped(self) -> Rows:
        return self

    def totals(self, keys: Column) -> tuple[Floats, Floats]:
        if keys.type != self.keys.type or not self.size:
            return super().totals(keys)
        wanted, rows = as_numpy(keys), as_numpy(self.keys)
        counts = (rows.take(rows.searchsorted(wanted), mode="clip") == wanted).astype(np.float64)
        return counts, counts


def weight_values(weights: Column) -> Floats:
    """A numeric column as floats, with 0 for NULL."""
    weights = contiguous(weights)
    if isinstance(weights.type, pa.BaseExtensionType) or types.is_dictionary(weights.type):
        weights = canonical(weights)
    numeric = (types.is_integer, types.is_floating, types.is_decimal, types.is_boolean)
    if not any(test(weights.type) for test in (*numeric, types.is_null)):
        raise InputError(f"Found weights of type {weights.type}. Cast them to a number.")
    floats = weights.cast(pa.float64(), safe=False)
    values = fixed_width_values(floats, "f8")
    return np.where(as_mask(floats.is_valid()), values, 0.0) if floats.null_count else values
