"""The sampler: a sample, its counter, and the releases that set its rate.

Every branch here depends on the inputs and on released values only, never on the number of tokens.
"""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .alignment import aligned
from .arrays import Column, Floats, Mask, as_column, as_numpy, is_bytes
from .batch import Batch, Rows
from .counters import Counter
from .envelope import refuse_sketches
from .guarantee import FILL
from .join.matching import distinct, sums_by_key
from .options import Options
from .randomness import Coins, fresh_coins, successor_coins
from .release import Release
from .sample import GROUPING_THRESHOLD, MAX_CHUNK, MAX_RATE, MIN_CHUNK, Sample
from .statistics import Statistic
from .successor import Successor
from .timeline import entries, values_by_key
from .times import NO_TIME, Times, TimeType


@dataclass(repr=False, eq=False)
class Sampler(Sample):
    counter: Counter
    _: KW_ONLY
    level: float = 0.0
    # A sketch is timed from its first row with a time. Deletes do not lower `newest`.
    time_type: TimeType | None = None
    newest: int = NO_TIME
    successor: Successor | None = None

    @classmethod
    def empty(cls, statistic: Statistic, options: Options) -> "Sampler":
        return cls(statistic, options, Counter(options.noise))

    def copy(self) -> "Sampler":
        return replace(self, successor=self.successor and replace(self.successor))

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

    @property
    def samples(self) -> list[Sample]:
        return [self, self.successor] if self.successor else [self]

    @property
    def all_keys(self) -> Column:
        """Those of the main sample, and then those of any successor."""
        return pa.concat_arrays([self.keys, self.successor.keys]) if self.successor else self.keys

    @property
    def exact_total(self) -> float:
        """The statistic, in exact mode."""
        repeats = self.times is not None and self.statistic.weighted
        values = values_by_key(self.keys, self.amounts) if repeats else self.amounts
        return float(self.statistic.totals(values, np.array([0, len(values)]))[0])

    # Adding

    def add(self, rows: Rows) -> None:
        """Rows with times may come in any order, but none behind those of an earlier add."""
        refuse_sketches(rows.keys)
        if rows.size:
            self.check_times(rows.times)
        self.keys, keys = aligned(self.keys, rows.keys)
        if self.successor:
            self.successor.keys = aligned(self.successor.keys, rows.keys)[0]
        if keys is not rows.keys:
            rows = rows.with_keys(keys)
        if rows.size and rows.times:
            self._add_with_times(rows, rows.times)
        elif self.time_type:
            self._settle()
        else:
            self._add_in_chunks(rows)

    def check_times(self, times: Times | None) -> None:
        if times is None:
            if self.time_type:
                raise InputError(
                    "This sketch keeps its rows' times, and these rows have none. "
                    "Insert them into its stream, or use Sketch.add with times."
                )
        elif self.time_type is None:
            if not self.known_empty:
                raise InputError(
                    "These rows have times, and the sketch holds rows that have none. "
                    "Start a new sketch, and give times from its first add."
                )
        elif times.type != self.time_type:
            raise InputError(
                f"The sketch's times are {self.time_type}, and these are {times.type}. Cast them."
            )
        elif (oldest := int(times.ticks.min())) < self.newest:
            raise InputError(
                f"Found the time {times.type.text(oldest)}, which is behind the sketch's newest, "
                f"{times.type.text(self.newest)}. Add overlapping rows in one call, "
                "or raise late rows' times to the newest."
            )

    def _add_with_times(self, rows: Rows, times: Times) -> None:
        self.time_type, self.newest = times.type, int(times.ticks.max())
        self._add_timed(rows, self._draw)
        if self.exact:
            self._settle()
        elif self.successor:
            coins = successor_coins(self.options.seed, self.counter.step)
            self.successor.add(rows, self.release.bounds()[1], coins)

    def _draw(self, rows: Rows) -> None:
        if self.exact:
            self.level = 0.0
        self._add_in_chunks(rows)
        if self.exact:  # the keys fit, but not with their times
            self._leave_exact(self.level)

    def _add_in_chunks(self, rows: Rows) -> None:
        long = self.known_empty and rows.size >= MIN_CHUNK
        for chunk in self._chunks(rows, self._head_start(rows.slice(0, MAX_CHUNK)) if long else 0):
            self.add_batch(chunk)

    def _head_start(self, rows: Rows) -> int:
        """Add the first rows as one batch, if a floor under their statistic can set the rate.

        That spares the small chunks that would bring the rate down. Returns the rows added.
        """
        capacity = self.options.capacity
        if rows.size < 2 * self._chunk_size(rows):
            return 0
        least_keys, least_total = rows.floors()
        if least_keys <= capacity or FILL * rows.mass > GROUPING_THRESHOLD * least_total:
            return 0
        coins = self._coins()
        self._start_sampling(least_total, coins)
        self._sample(rows, coins)
        self._release(coins)
        return rows.size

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
        elif self._draws_too_many(batch):
            batch = batch.grouped()
            if self.rate * batch.mass > capacity:
                self._thin(FILL * capacity / batch.mass, coins)
        self._sample(batch, coins)
        self._release(coins)

    def _merge_exact(self, rows: Rows) -> None:
        held, keys = aligned(self.keys, rows.keys)
        # The held value comes last, so a sum rounds alike whether or not the rows were grouped.
        values = np.concatenate([rows.values, self.amounts]) if self.statistic.weighted else None
        merged = Rows(self.statistic, pa.concat_arrays([keys, held]), values).grouped()
        self.keys, self.amounts = merged.keys, merged.values
        self._sort()
        if merged.size <= self.options.capacity:
            if is_bytes(self.keys.type):  # so that the BLOB can leave out what neighbours share
                self._take(as_numpy(pc.sort_indices(self.keys)).view(np.int64))
            self._settle()
        else:
            self._leave_exact(merged.mass)

    def _leave_exact(self, total: float) -> None:
        coins = self._coins()
        self._start_sampling(total, coins)
        self._release(coins)

    def _start_sampling(self, least_total: float, coins: Coins) -> None:
        """Draw tokens from the exact values, at the rate that suits a statistic of least_total."""
        self.rate = FILL * self.options.capacity / max(least_total, 1e-300)
        self.rate, self.exact = min(self.rate, MAX_RATE), False
        counts = coins.poisson(self.rate * self.statistic(self.amounts))
        self._take(np.repeat(np.arange(len(counts)), counts))
        self.amounts = self._birth_ages(self.amounts, coins)

    # Deleting

    def reset(self, keys: Column) -> None:
        self.reset_where(lambda held: sums_by_key(*aligned(held, keys), [None])[0] > 0)

    def reset_where(self, matches: Callable[[Column], Mask], before: int = NO_TIME) -> None:
        """Drop what matches among `all_keys`, and for every key the rows before a time."""
        self._delete(~matches(self.all_keys), before)

    def expire(self, before: int) -> None:
        self._delete(np.ones(sum(len(sample.keys) for sample in self.samples), np.bool_), before)

    def _delete(self, kept: Mask, before: int) -> None:
        for sample, own in zip(self.samples, np.split(kept, [len(self.keys)]), strict=False):
            sample.keep(own if sample.times is None else own & (sample.times >= before))
        if self.time_type and before > self.newest:
            self.exact, self.rate, self.successor = True, 1.0, None
        elif (heir := self.successor) and before > heir.start:
            self.successor = None
            if heir.exact or heir.rate > self.rate:
                self.exact, self.rate = heir.exact, 1.0 if heir.exact else heir.rate
                self.keys, self.amounts, self.times = heir.keys, heir.amounts, heir.times
        self._settle()
        thin = not self.exact and self.level < self.options.capacity / 2
        if thin and self.time_type and not self.successor:
            keys, times = self.keys[:0], np.empty(0, np.int64)
            self.successor = Successor(
                self.statistic, self.options, keys=keys, times=times, start=self.newest
            )

    def lower_times(self, most: int) -> None:
        """No token is born or dies, so this takes no step."""
        if self.time_type is None or self.newest <= most:
            return
        self.newest = most
        for sample in self.samples:
            assert sample.times is not None
            sample.times = np.minimum(sample.times, most)
            if sample.exact and self.statistic.weighted:
                times = Times(self.time_type, sample.times)
                rows = Rows(self.statistic, sample.keys, sample.amounts, times)
                rows = entries(rows, rows.size) or rows
                sample.keys, sample.amounts, sample.times = rows.keys, rows.values, rows.ticks
        if self.successor:
            self.successor.start = min(self.successor.start, most)
        if self.exact:
            self._settle()

    def subtract(self, rows: Rows) -> None:
        if self.statistic.name != "sum":
            raise InputError(
                f"Only a sum sketch can subtract, and this is a {self.statistic} sketch. "
                "Reset the keys and add what is left of them."
            )
        if self.time_type:
            raise InputError(
                "This sketch keeps its rows' times, so it cannot subtract. "
                "Expire old rows, or reset the keys."
            )
        self.amounts = self.amounts - rows.totals(self.keys)[0]
        self.keep(self.amounts > 0 if self.exact else self.amounts >= 0)
        self._settle()

    def revise(self, keys: Column, totals: Floats, gains: Floats) -> None:
        """Move distinct keys to known totals, of which at most `gains` is new.

        A key is trimmed to the part that it surely had before, and the rest is added.
        """
        fresh = totals if self.exact else np.clip(gains, 0.0, totals)
        self.trim(keys, totals - fresh)
        if fresh.any():
            weights = fresh[fresh > 0] if self.statistic.weighted else None
            self.add(Rows(self.statistic, keys.filter(as_column(fresh > 0)), weights))

    def trim(self, keys: Column, values: Floats) -> None:
        """Lower keys to values that are at most their current ones."""
        if values.any():
            keys, codes = distinct(keys)
            values, given = np.full(len(keys), np.inf), values
            np.minimum.at(values, codes, given)

        def lower(sample: Sample) -> None:
            named, limits = sums_by_key(*aligned(sample.keys, keys), [None, values])
            limits[named == 0] = np.inf
            if sample.exact:
                sample.amounts = np.minimum(sample.amounts, limits)
            sample.keep(limits > 0 if sample.exact else sample.amounts < limits)

        self._update_tokens_of(keys, lower)
        self._settle()

    # Releasing

    def resume(self, counter: Counter) -> None:
        """After a rollback: keep the sample, and go on from a later state of its counter."""
        self.counter = counter
        self._settle()

    def _coins(self) -> Coins:
        return fresh_coins(self.options.seed, self.counter.step)

    def _settle(self) -> None:
        if self.exact:
            self.level = self.exact_total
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
