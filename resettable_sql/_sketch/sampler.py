"""The sampler: exact values up to the capacity, and a Poisson sample of tokens beyond it.

In sampled mode the ages of a key's tokens are a Poisson process on [0, value) with intensity
rate * f'(age). Every branch here depends on the inputs and on released values only, never on the
number of tokens.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import FormatError, InputError
from .alignment import NO_KEYS, aligned
from .arrays import Column, Floats, Indices, Mask, as_column, as_numpy, is_bytes
from .batch import Batch, Rows
from .counters import Counter
from .envelope import refuse_sketches
from .guarantee import FILL
from .join.matching import distinct, sums_by_key
from .options import Options
from .randomness import Coins, fresh_coins
from .release import Release
from .statistics import Statistic

# The rate stays finite. The top binds only when the statistic is below 1e-292.
MIN_RATE, MAX_RATE = 1e-200, 1e300
# A batch that would draw more candidates than this many capacities is grouped first.
_GROUPING_THRESHOLD = 8
_MIN_CHUNK, _MAX_CHUNK = 1 << 17, 1 << 21
# Each chunk costs a pass over the sample, and each candidate costs more than a row. These balance.
_EXACT_CHUNK, _CAPACITIES_DRAWN = 1 << 18, 3
_LOOKAHEAD = 4096


@dataclass(repr=False, eq=False)
class Sampler:
    """Updates replace the arrays and never write into them, so a shallow copy is a snapshot."""

    statistic: Statistic
    options: Options
    counter: Counter
    exact: bool = True
    rate: float = 1.0
    level: float = 0.0
    # In exact mode each key and its value; in sampled mode each token's key and age.
    keys: Column = field(default_factory=lambda: NO_KEYS)
    amounts: Floats = field(default_factory=lambda: np.empty(0))

    @classmethod
    def empty(cls, statistic: Statistic, options: Options) -> "Sampler":
        return cls(statistic, options, Counter(options.noise))

    def copy(self) -> "Sampler":
        return replace(self)

    def cleared(self) -> "Sampler":
        """Exact and empty. The counter stays, since delta covers the counter's whole life."""
        return Sampler(self.statistic, self.options, self.counter)

    @property
    def release(self) -> Release:
        step = self.counter.step
        return Release(self.statistic, self.options, self.exact, step, self.rate, self.level)

    @property
    def known_empty(self) -> bool:
        return self.exact and not len(self.keys)

    def add(self, rows: Rows) -> None:
        """Add rows in chunks, each sized to draw a few capacities of candidates."""
        refuse_sketches(rows.keys)
        self.keys, keys = aligned(self.keys, rows.keys)
        if keys is not rows.keys:
            rows = rows.with_keys(keys)
        if rows.size < _MIN_CHUNK:
            self.add_batch(rows)
            return
        start = self._head_start(rows.slice(0, _MAX_CHUNK)) if self.known_empty else 0
        while start < rows.size:
            size = self._chunk_size(rows.slice(start, _LOOKAHEAD))
            if rows.size - start < size * 1.25:
                size = rows.size - start
            self.add_batch(rows.slice(start, size))
            start += size

    def _head_start(self, rows: Rows) -> int:
        """Add the first rows as one batch, if a floor under their statistic can set the rate.

        That spares the small chunks that would bring the rate down. Returns the rows added.
        """
        capacity = self.options.capacity
        if rows.size < 2 * self._chunk_size(rows):
            return 0
        least_keys, least_total = rows.floors()
        if least_keys <= capacity or FILL * rows.mass > _GROUPING_THRESHOLD * least_total:
            return 0
        coins = self._coins()
        self._start_sampling(least_total, coins)
        self._sample(rows, coins)
        self._release(coins)
        return rows.size

    def _chunk_size(self, ahead: Rows) -> int:
        capacity = self.options.capacity
        if self.exact:
            return max(_EXACT_CHUNK, 2 * capacity)
        per_row = max(self.rate * ahead.mass / ahead.size, 1e-9)
        size = int(min(_CAPACITIES_DRAWN * capacity / per_row, _MAX_CHUNK))
        return max(size, _MIN_CHUNK, 2 * capacity)

    def add_batch(self, batch: Batch) -> None:
        capacity = self.options.capacity
        if self.exact:
            batch = batch.grouped() if batch.size > capacity else batch
            if batch.size <= capacity:
                self._merge_exact(batch.collected())
                return
        coins = self._coins()
        if self.exact:
            self._start_sampling(max(self.level, batch.mass), coins)
        elif self.rate * batch.mass > _GROUPING_THRESHOLD * capacity:
            batch = batch.grouped()
            if self.rate * batch.mass > capacity:
                self._thin(FILL * capacity / batch.mass, coins)
        self._sample(batch, coins)
        self._release(coins)

    def reset(self, keys: Column) -> None:
        self.trim(keys, np.zeros(len(keys)))

    def reset_where(self, matches: Callable[[Column], Mask]) -> None:
        self._keep(~matches(self.keys))
        self._settle()

    def subtract(self, rows: Rows) -> None:
        if self.statistic.name != "sum":
            raise InputError(
                f"Only a sum sketch can subtract, and this is a {self.statistic} sketch. "
                "Reset the keys and add what is left of them."
            )
        self.amounts = self.amounts - rows.totals(self.keys)[0]
        self._keep(self.amounts > 0 if self.exact else self.amounts >= 0)
        self._settle()

    def revise(self, keys: Column, totals: Floats, gains: Floats) -> None:
        """Move distinct keys to known totals, of which at most `gains` is new.

        A key is trimmed to the part that it surely had before, and the rest is added.
        """
        fresh = totals if self.exact else np.clip(gains, 0.0, totals)
        self.trim(keys, totals - fresh)
        if fresh.any():
            weights = fresh[fresh > 0] if self.statistic.weighted else None
            self.add(Rows(self.statistic, keys.filter(fresh > 0), weights))

    def trim(self, keys: Column, values: Floats) -> None:
        """Lower keys to values that are at most their current ones."""
        if values.any():
            keys, codes = distinct(keys)
            values, given = np.full(len(keys), np.inf), values
            np.minimum.at(values, codes, given)
        named, limits = sums_by_key(*aligned(self.keys, keys), [None, values])
        limits[named == 0] = np.inf
        if self.exact:
            self.amounts = np.minimum(self.amounts, limits)
        self._keep(limits > 0 if self.exact else self.amounts < limits)
        self._settle()

    def resume(self, counter: Counter) -> None:
        """After a rollback: keep the sample, and go on from a later state of its counter."""
        self.counter = counter
        self._settle()

    def _coins(self) -> Coins:
        return fresh_coins(self.options.seed, self.counter.step)

    def _keep(self, kept: Mask) -> None:
        self._take(np.flatnonzero(kept))

    def _take(self, positions: Indices) -> None:
        self.keys, self.amounts = self.keys.take(as_column(positions)), self.amounts[positions]

    def _merge_exact(self, rows: Rows) -> None:
        held, keys = aligned(self.keys, rows.keys)
        # The held value comes last, so a sum rounds alike whether or not the rows were grouped.
        values = np.concatenate([rows.values, self.amounts]) if self.statistic.weighted else None
        merged = Rows(self.statistic, pa.concat_arrays([keys, held]), values).grouped()
        self.keys, self.amounts = merged.keys, merged.values
        self._sort()
        if merged.size <= self.options.capacity:
            if is_bytes(self.keys.type):  # so that the BLOB can leave out what neighbours share
                self._take(as_numpy(pc.sort_indices(self.keys)))
            self._settle()
        else:
            coins = self._coins()
            self._start_sampling(merged.mass, coins)
            self._release(coins)

    def _start_sampling(self, least_total: float, coins: Coins) -> None:
        """Draw tokens from the exact values, at the rate that suits a statistic of least_total."""
        self.rate = FILL * self.options.capacity / max(least_total, 1e-300)
        self.rate, self.exact = min(self.rate, MAX_RATE), False
        counts = coins.poisson(self.rate * self.statistic(self.amounts))
        self._take(np.repeat(np.arange(len(counts)), counts))
        self.amounts = self._birth_ages(self.amounts, coins)

    def _birth_ages(self, gains: Floats, coins: Coins) -> Floats:
        return self.statistic.inverse(coins.random(len(gains)) * self.statistic(gains))

    def _sample(self, batch: Batch, coins: Coins) -> None:
        """Age the tokens of the batch's keys and add new ones, without grouping the batch."""
        keys = pa.concat_arrays(aligned(self.keys, batch.candidates(self.rate, coins)))
        gains, masses = batch.totals(keys)
        old = len(self.amounts)
        touched = np.flatnonzero(gains[:old] > 0)
        kept = np.ones(old, np.bool_)
        survival = self.statistic.survival(self.amounts[touched], gains[touched])
        kept[touched] = coins.random(len(touched)) < survival
        # Rows drew candidates in proportion to sum(f(w)), but their key is due f(sum(w)).
        due = coins.random(len(keys) - old) * masses[old:] < self.statistic(gains[old:])
        stayed, born = np.flatnonzero(kept), old + np.flatnonzero(due)
        if keys.type == pa.int64() and self.statistic.weighted:
            # Leaves `_sort` two runs to merge. Ties are alike until their ages are drawn.
            born = born[np.argsort(as_numpy(keys)[born])]
        ages = self.amounts[stayed] + (gains[stayed] if self.statistic.weighted else 0.0)
        self.keys = keys.take(as_column(np.concatenate([stayed, born])))
        self.amounts = np.concatenate([ages, self._birth_ages(gains[born], coins)])
        self._sort(in_order=len(stayed))

    def _sort(self, in_order: int = 0) -> None:
        """Integer keys stay in order, so that the BLOB can hold the small gaps between them."""
        if self.keys.type != pa.int64():
            return
        if self.statistic.weighted:
            self._take(np.argsort(as_numpy(self.keys), kind="stable"))
        else:  # the amounts are all alike
            keys = as_numpy(self.keys).copy()
            keys[in_order:].sort()
            keys.sort(kind="stable")  # a merge of the two runs
            self.keys = as_column(keys)

    def _thin(self, rate: float, coins: Coins) -> None:
        if rate < MIN_RATE:
            # No input comes near this, but a forged counter would thin for ever.
            raise FormatError("This sketch is damaged: its sampling rate ran out. Build it again.")
        self._keep(coins.random(len(self.keys)) < rate / self.rate)
        self.rate = rate

    def _settle(self) -> None:
        if self.exact:
            whole = np.array([0, len(self.keys)])
            self.level = float(self.statistic.totals(self.amounts, whole)[0])
        else:
            self._release(self._coins())

    def _release(self, coins: Coins) -> None:
        """Take a step, and thin for as long as the noisy size is above the capacity."""
        capacity = self.options.capacity
        while True:
            self.counter = self.counter.advanced(coins)
            self.level = len(self.keys) + capacity**0.5 * self.counter.value
            if self.level <= capacity:
                return
            self._thin(self.rate * (FILL * capacity / self.level), coins)
