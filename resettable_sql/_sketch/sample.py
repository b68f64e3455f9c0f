"""A sample: exact values up to the capacity, and a Poisson sample of tokens beyond it.

In sampled mode the ages of a key's tokens are a Poisson process on [0, value) with intensity
rate * f'(age). If the rows have times, a token has that of the row in which its age falls.
"""

from collections.abc import Callable, Iterator
from copy import copy
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ..errors import FormatError
from .alignment import NO_KEYS, aligned
from .arrays import Column, Floats, Indices, Mask, Ticks, as_column, as_numpy, is_rising
from .batch import Batch, Rows
from .join.matching import sorted_distinct
from .options import Options
from .randomness import Coins
from .statistics import Statistic
from .timeline import entries, times_of_tokens
from .times import NO_TIME

# The rate stays finite. The top binds only when the statistic is below 1e-292.
MIN_RATE, MAX_RATE = 1e-200, 1e300
# A batch that would draw more candidates than this many capacities is grouped first.
GROUPING_THRESHOLD = 8
MIN_CHUNK, MAX_CHUNK = 1 << 17, 1 << 21
# Each chunk costs a pass over the sample, and each candidate costs more than a row. These balance.
_EXACT_CHUNK, _CAPACITIES_DRAWN = 1 << 18, 3
_LOOKAHEAD = 4096
# Searching the sample for one key costs about as much as passing over this many tokens.
_TOKENS_PER_SEARCH = 32


@dataclass(repr=False, eq=False)
class Sample:
    """Updates replace the arrays and never write into them, so a shallow copy is a snapshot."""

    statistic: Statistic
    options: Options
    _: KW_ONLY
    exact: bool = True
    rate: float = 1.0
    # In exact mode each key and its value; in sampled mode each token's key and age.
    keys: Column = field(default_factory=lambda: NO_KEYS)
    amounts: Floats = field(default_factory=lambda: np.empty(0))
    # With times, exact mode has a key's weight at each time, or for `card` its newest time.
    times: Ticks | None = None

    def keep(self, kept: Mask) -> None:
        if not kept.all():
            self._take(np.flatnonzero(kept))

    def _take(self, positions: Indices) -> None:
        self.keys, self.amounts = self.keys.take(as_column(positions)), self.amounts.take(positions)
        if self.times is not None:
            self.times = self.times.take(positions)

    def _chunks(self, rows: Rows, start: int = 0) -> Iterator[Rows]:
        """Each sized, once the one before it is added, to draw a few capacities of candidates."""
        if rows.size < MIN_CHUNK:
            yield rows
            return
        while start < rows.size:
            size = self._chunk_size(rows.slice(start, _LOOKAHEAD))
            if rows.size - start < size * 1.25:
                size = rows.size - start
            yield rows.slice(start, size)
            start += size

    def _chunk_size(self, ahead: Rows) -> int:
        capacity = self.options.capacity
        if self.exact:
            return max(_EXACT_CHUNK, 2 * capacity)
        per_row = max(self.rate * ahead.mass / ahead.size, 1e-9)
        size = int(min(_CAPACITIES_DRAWN * capacity / per_row, MAX_CHUNK))
        return max(size, MIN_CHUNK, 2 * capacity)

    def _draws_too_many(self, batch: Batch) -> bool:
        return self.rate * batch.mass > GROUPING_THRESHOLD * self.options.capacity

    def _birth_ages(self, gains: Floats, coins: Coins) -> Floats:
        return self.statistic.inverse(coins.random(len(gains)) * self.statistic(gains))

    def _sample(self, batch: Batch, coins: Coins) -> None:
        """Age the tokens of the batch's keys and add new ones, without grouping the batch."""
        keys = batch.keys if isinstance(batch, Rows) else NO_KEYS
        self._update_tokens_of(keys, lambda sample: sample._sample_in_one_pass(batch, coins))

    def _update_tokens_of(self, keys: Column, update: Callable[["Sample"], None]) -> None:
        """`update` gets a sample with at least these keys' tokens, and must change no others."""
        if not self._can_search_for(keys):
            update(self)
            return
        held, wanted = as_numpy(self.keys), as_numpy(sorted_distinct(keys))
        spans = _spans_of(wanted, held)
        starts, counts = spans[0], spans[1] - spans[0]
        part = copy(self)
        part._take(np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts))
        update(part)
        self._splice(np.column_stack([*spans, *_spans_of(wanted, as_numpy(part.keys))]), part)

    def _can_search_for(self, keys: Column) -> bool:
        """A few integers find their tokens in a sample that is in order. The result is the same."""
        few = len(keys) * _TOKENS_PER_SEARCH <= self.options.capacity
        integers = keys.type == self.keys.type == pa.int64()
        return few and integers and not self.exact and is_rising(as_numpy(self.keys))

    def _splice(self, spans: Indices, part: "Sample") -> None:
        """Each row of `spans` has where a key's tokens start and end: here, and then in `part`."""
        cuts = spans[(spans[:, 0] < spans[:, 1]) | (spans[:, 2] < spans[:, 3])].tolist()

        def spliced(whole: NDArray[Any], own: NDArray[Any]) -> NDArray[Any]:
            pieces, copied = [], 0
            for start, end, own_start, own_end in cuts:
                pieces += [whole[copied:start], own[own_start:own_end]]
                copied = end
            return np.concatenate([*pieces, whole[copied:]])

        self.keys = as_column(spliced(as_numpy(self.keys), as_numpy(part.keys)))
        if self.statistic.weighted:
            self.amounts = spliced(self.amounts, part.amounts)
        else:
            self.amounts = np.broadcast_to(0.0, len(self.keys))
        if self.times is not None and part.times is not None:
            self.times = spliced(self.times, part.times)

    def _sample_in_one_pass(self, batch: Batch, coins: Coins) -> None:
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
        if keys.type == pa.int64() and not self._is_keys_alone:
            # Leaves `_sort` two runs to merge. Ties are alike until their ages are drawn.
            born = born[np.argsort(as_numpy(keys)[born])]
        ages = self.amounts[stayed] + (gains[stayed] if self.statistic.weighted else 0.0)
        self.keys = keys.take(as_column(np.concatenate([stayed, born])))
        self.amounts = np.concatenate([ages, self._birth_ages(gains[born], coins)])
        if self.times is not None:
            self.times = np.concatenate([self.times[stayed], np.full(len(born), NO_TIME)])
        self._sort(in_order=len(stayed))

    @property
    def _is_keys_alone(self) -> bool:
        return not self.statistic.weighted and self.times is None

    def _sort(self, in_order: int = 0) -> None:
        """Integer keys stay in order, so that the BLOB can hold the small gaps between them."""
        if self.keys.type != pa.int64():
            return
        if self._is_keys_alone:
            keys = as_numpy(self.keys).copy()
            keys[in_order:].sort()
            keys.sort(kind="stable")  # a merge of the two runs
            self.keys = as_column(keys)
        else:
            self._take(np.argsort(as_numpy(self.keys), kind="stable"))

    def _thin(self, rate: float, coins: Coins) -> None:
        if rate < MIN_RATE:
            # No input comes near this, but a forged counter would thin for ever.
            raise FormatError("This sketch is damaged: its sampling rate ran out. Build it again.")
        self.keep(coins.random(len(self.keys)) < rate / self.rate)
        self.rate = rate

    # Times

    def _add_timed(self, rows: Rows, draw: Callable[[Rows], None]) -> None:
        """Add rows, in any order, that are no older than those held.

        `draw` adds rows without times, and ends in sampled mode. The law of the ages that it gives
        does not depend on the rows' order, so the new tokens can find their times afterwards.
        """
        if self.exact:
            if self._merge_entries(rows):
                return
            rows = self._followed_by(rows)
            self.keys, self.amounts, self.times = self.keys[:0], np.empty(0), None
        draw(Rows(rows.statistic, rows.keys, rows.weights))
        times = np.full(len(self.keys), NO_TIME) if self.times is None else self.times.copy()
        born = np.flatnonzero(times == NO_TIME)
        times[born] = times_of_tokens(self.keys.take(as_column(born)), self.amounts[born], rows)
        self.times = times

    def _merge_entries(self, rows: Rows) -> bool:
        """Take all of the rows exactly, or none if they do not fit."""
        capacity = self.options.capacity
        held = rows.remade(self.keys, self.amounts, self.times)
        # A first piece that is just long enough shows most rows that cannot fit.
        start, size = 0, capacity + capacity // 2
        while start < rows.size:
            # The held value comes last, as it does without times.
            merged = entries(Rows.joined([rows.slice(start, size), held]), capacity)
            if merged is None:
                return False
            held, start, size = merged, start + size, max(_EXACT_CHUNK, 2 * capacity)
        self.keys, self.amounts, self.times = held.keys, held.values, held.ticks
        return True

    def _followed_by(self, rows: Rows) -> Rows:
        if not len(self.keys):
            return rows
        return Rows.joined([rows.remade(self.keys, self.amounts, self.times), rows])


def _spans_of(wanted: NDArray[Any], ordered: NDArray[Any]) -> tuple[Indices, Indices]:
    return ordered.searchsorted(wanted), ordered.searchsorted(wanted, "right")
