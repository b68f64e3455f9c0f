"""One sketch for each of many groups.

A *plain* sketch is exact, has never taken a step, and has integer, text or BLOB keys. Plain
sketches stay BLOBs, and the C module updates them together. Any other, and any that an update
would take beyond its capacity, is opened as a `Sampler`, which alone draws coins. Both ways give
the same bytes, and which one a group takes follows from its input alone.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...errors import FormatError
from .. import blob
from ..arrays import Column, ColumnType, Floats, Indices, Mask, Ticks
from ..counters import Counter
from ..envelope import refuse_sketches
from ..options import Options
from ..release import Release
from ..sampler import Sampler
from ..statistics import Statistic
from ..threads import on_all_cores
from ..times import NO_TIME, OLDEST_TIME, TimeType
from . import kernels
from .kernels import KEY_TYPES, Entries, sliced, spans_of, starts_of
from .partition import Partition

# A larger sample is left to the sampler, which refuses one that outgrows the format.
_MOST_BYTES = blob.MAX_SAMPLE_BYTES // 4
# A sampler with fewer rows spends its time in Python, where threads only get in each other's way.
_WORTH_A_THREAD = 1 << 15
# So many BLOBs are asked whether the bank is timed. A wrong guess only costs speed.
_GLANCE = 256
# A call for each group repays only beyond this many keys.
_ROWS_TO_SPLICE = 500


class Held(NamedTuple):
    """The keys of some groups, one group after another."""

    groups: Indices
    sizes: Indices
    keys: Column
    sampled: Release | None = None  # if so, there is one group
    times: Ticks | None = None
    # If a successor's keys follow the main sample's, a bound on their number that is no secret.
    spare: int = 0


class Bank:
    """Groups are numbered from 0 as they join. Methods take them in rising order."""

    def __init__(self, statistic: Statistic, options: Options) -> None:
        self.statistic, self._options = statistic, options
        empty = Sampler.empty(statistic, options)
        self._header, self._empty = blob.header(empty), blob.encode(empty)
        self._time_type: TimeType | None = None
        self._blobs: NDArray[np.object_] = np.empty(0, object)
        # The level of each BLOB that was written or verified here, and NaN for the rest.
        self._levels: Floats = np.empty(0)
        self._open: dict[int, Sampler] = {}
        self._first_counters: dict[int, Counter] = {}

    def extend(self, blobs: Sequence[object]) -> None:
        """Take in stored sketches. A damaged one raises an error only when it is used."""
        if self._time_type is None:
            self._take_times(blob.first_time_type(blobs[:_GLANCE]))
        self._append(blobs)

    def _take_times(self, time_type: TimeType | None) -> None:
        """From here on, the plain sketches are those with such times."""
        if time_type:
            self._time_type = time_type
            self._header = blob.header(self._without_rows(time_type))

    def _without_rows(self, time_type: TimeType) -> Sampler:
        empty = Sampler.empty(self.statistic, self._options)
        empty.time_type, empty.newest = time_type, OLDEST_TIME
        return empty

    def _append(self, blobs: Sequence[object]) -> None:
        self._blobs = np.concatenate([self._blobs, np.fromiter(blobs, object, len(blobs))])
        self._levels = np.concatenate([self._levels, np.full(len(blobs), np.nan)])

    def extend_empty(self, count: int) -> None:
        self._append([self._empty] * count)
        self._levels[len(self._levels) - count :] = 0

    def sampler(self, group: int) -> Sampler:
        """The group's sketch, to be updated in place."""
        if group not in self._open:
            self._opened(group, blob.decode(self._blobs[group]))
        return self._open[group]

    def _opened(self, group: int, sampler: Sampler) -> None:
        self._open[group], self._blobs[group], self._levels[group] = sampler, None, np.nan
        self._first_counters.setdefault(group, sampler.counter)

    def _claims(self, groups: Indices) -> NDArray[Any]:
        return kernels.claims(self._blobs[groups].tolist(), self._header)

    # Updates

    def clear(self, groups: Indices) -> None:
        """Empty the sketches, and keep their counters. A damaged one starts anew."""
        counters = {}
        for group in groups[self._claims(groups)["type"] == kernels.DECLINED].tolist():
            with suppress(FormatError):
                held = self._open.pop(group, None)
                counters[group] = held.counter if held else blob.read_counter(self._blobs[group])
        self._store(groups, [self._empty] * len(groups), np.zeros(len(groups)))
        for group, counter in counters.items():
            if counter.step:
                self._opened(group, Sampler(self.statistic, self._options, counter))

    def add(self, groups: Indices, partition: Partition) -> None:
        """Give each of the groups its rows, even if it has none."""
        refuse_sketches(partition.rows.keys)
        if partition.entries is not None:
            groups = self._add_to_plain(groups, partition, partition.entries)

        def add(group: int) -> None:
            self.sampler(group).add(partition.rows_of(group))

        large = np.diff(partition.starts)[groups] >= _WORTH_A_THREAD
        on_all_cores(add, groups[large].tolist())
        for group in groups[~large].tolist():
            add(group)

    def _add_to_plain(self, groups: Indices, partition: Partition, rows: Entries) -> Indices:
        """Returns the groups that are left."""
        key_type, times = partition.rows.keys.type, partition.rows.times
        spans = spans_of(partition.starts)[groups]
        counts = spans[:, 1] - spans[:, 0]
        if times and partition.rows.size:
            self._start_times(groups[counts > 0], times.type)
        if (times and times.type) != self._time_type or (times and not partition.rows.size):
            return groups
        claims = self._claims(groups)
        sizes = claims["size"] + 8 * counts + rows.text_in(spans)
        typed = claims["type"] == KEY_TYPES[key_type]
        untyped = claims["type"] == kernels.UNTYPED
        done = (typed | untyped) & (counts <= self._options.capacity) & (sizes <= _MOST_BYTES)
        if partition.loose:
            done &= typed | (counts > 0)
        newest = claims["newest"]
        if times:
            done &= partition.extreme_times(np.minimum)[groups] >= newest
            newest = np.maximum(newest, partition.extreme_times(np.maximum)[groups])

        def add(some: Indices) -> None:
            if (held := self._unpacked(groups[some], claims[some], key_type)) is None:
                done[some] = False
                return
            entries, starts = kernels.merged(*held, rows, spans[some], key_type)
            done[some] = fits = np.diff(starts) <= self._options.capacity
            self._pack(groups[some], entries, starts, newest[some], fits, key_type)

        few = done & (claims["rows"] > np.maximum(_ROWS_TO_SPLICE, 4 * counts))
        few &= claims["rows"] + counts <= self._options.capacity
        if few.any() and rows.offsets is not None and not (times or self.statistic.weighted):
            few[few] = self._splice(groups[few], rows, spans[few], key_type)
        else:
            few[:] = False
        on_all_cores(add, sliced(np.flatnonzero(done & ~few), sizes))
        return groups.compress(~done)

    def _splice(self, groups: Indices, rows: Entries, spans: Indices, key_type: ColumnType) -> Mask:
        """Put a few texts into large counts without opening them. Tells which took them."""
        blobs = kernels.spliced(self._blobs[groups].tolist(), self._header, rows, spans, key_type)
        took, made = np.array([each is not None for each in blobs]), list(filter(None, blobs))
        self._store(groups[took], made, kernels.claims(made, self._header)["level"])
        return took

    def _start_times(self, groups: Indices, time_type: TimeType) -> None:
        """Give the new ones among groups that are about to take timed rows the same header."""
        self._take_times(time_type)
        new = groups[[stored == self._empty for stored in self._blobs[groups].tolist()]]
        self._store(
            new, [blob.encode(self._without_rows(time_type))] * len(new), np.zeros(len(new))
        )

    def reset(
        self, groups: Indices, matches: Sequence[Mask], before: int | Ticks = NO_TIME
    ) -> None:
        """Drop what matches, in the order of `held`, and each group's rows before its cutoff.

        Each sampled group takes a step.
        """
        self._delete(groups, matches, before)

    def expire(self, groups: Indices, before: int | Ticks) -> Mask:
        """Drop each group's rows before its cutoff. Tells which were sampled, or have changed."""
        return self._delete(groups, None, before)

    def _delete(self, groups: Indices, matches: Sequence[Mask] | None, before: int | Ticks) -> Mask:
        cutoffs = np.broadcast_to(np.asarray(before, np.int64), len(groups))
        done, changed = np.zeros((2, len(groups)), np.bool_)

        def delete(some: Indices, claims: NDArray[Any], key_type: ColumnType) -> None:
            if (held := self._unpacked(groups[some], claims, key_type)) is None:
                return
            entries, starts = held
            gone = np.zeros(starts[-1], np.bool_)
            if matches is not None:
                gone |= np.concatenate([matches[place] for place in some.tolist()])
            if entries.times is not None:
                gone |= entries.times < cutoffs[some].repeat(claims["rows"])
            kept = np.flatnonzero(~gone)
            rest, starts = entries.taken(key_type, len(gone), kept), kept.searchsorted(starts)
            self._levels[groups[some]] = claims["level"]
            done[some], changed[some] = True, np.diff(starts) < claims["rows"]
            self._pack(groups[some], rest, starts, claims["newest"], changed[some], key_type)

        self._on_plain(delete, groups)
        for place in np.flatnonzero(~done).tolist():
            sampler, cutoff = self.sampler(int(groups[place])), int(cutoffs[place])
            exact, size = sampler.exact, len(sampler.keys)
            if matches is None:
                sampler.expire(cutoff)
            else:
                sampler.reset_where(lambda _: matches[place], cutoff)  # noqa: B023
            changed[place] = not exact or len(sampler.keys) < size
        return changed

    def lower_times(self, groups: Indices, most: int) -> Mask:
        """Tells which groups had a later time."""
        later: Mask = self.newest(groups) > most
        for group in groups[later].tolist():
            self.sampler(group).lower_times(most)
        return later

    # Plain sketches

    def _on_plain(
        self, work: Callable[[Indices, NDArray[Any], ColumnType], None], groups: Indices
    ) -> None:
        """Call `work` with places among the groups, their claims and their one type of key."""
        claims = self._claims(groups)
        codes = np.where(claims["type"] == kernels.UNTYPED, KEY_TYPES[pa.int64()], claims["type"])
        tasks = [
            (some, claims[some], key_type)
            for key_type in KEY_TYPES
            for some in sliced(np.flatnonzero(codes == KEY_TYPES[key_type]), claims["size"])
        ]
        on_all_cores(lambda task: work(*task), tasks)

    def _unpacked(
        self, groups: Indices, claims: NDArray[Any], key_type: ColumnType
    ) -> tuple[Entries, Indices] | None:
        """The groups' keys and where each group starts, or None if any of them is unsound."""
        if claims["rows"].max() > self._options.capacity:
            return None
        starts = starts_of(claims["rows"])
        rows, text = int(starts[-1]), int(claims["size"].sum())
        entries = Entries.room(key_type, rows, text, self.statistic.weighted, bool(self._time_type))
        if not kernels.unpack(self._blobs[groups].tolist(), self._header, key_type, entries):
            return None
        amounts = np.empty(0) if entries.amounts is None else entries.amounts
        if not (amounts.min(initial=0) >= 0 and amounts.max(initial=0) <= blob.MAX_AMOUNT):
            return None
        totals = self._totals(entries, starts)
        agree = np.abs(totals - claims["level"]) <= totals * (blob.LEVEL_TOLERANCE / 2)
        return (entries, starts) if agree.all() and entries.is_valid(key_type, rows) else None

    def _totals(self, entries: Entries, starts: Indices) -> Floats:
        """NaN if a key's times are out of order."""
        if entries.amounts is None:
            return np.diff(starts).astype(np.float64)
        if entries.times is None:
            return self.statistic.totals(entries.amounts, starts)
        values = kernels.values_by_key(entries, starts)
        return self.statistic.totals(*values) if values else np.full(len(starts) - 1, np.nan)

    def _pack(
        self,
        groups: Indices,
        entries: Entries,
        starts: Indices,
        newest: Ticks,
        chosen: Mask,
        key_type: ColumnType,
    ) -> None:
        levels = self._totals(entries, starts)[chosen]
        spans = spans_of(starts)[chosen]
        blobs = kernels.packed(entries, spans, levels, newest[chosen], self._header, key_type)
        self._store(groups[chosen], blobs, levels)

    def _store(self, groups: Indices, blobs: list[bytes], levels: Floats) -> None:
        self._blobs[groups], self._levels[groups] = np.fromiter(blobs, object, len(blobs)), levels

    # Reading

    def held(self, groups: Indices) -> Iterator[Held]:
        """Every group's keys. Sketches that are opened for this are not kept."""
        parts: dict[int, Held] = {}
        done = np.zeros(len(groups), np.bool_)

        def read(some: Indices, claims: NDArray[Any], key_type: ColumnType) -> None:
            if (held := self._unpacked(groups[some], claims, key_type)) is not None:
                keys = held[0].column(key_type, int(held[1][-1]))
                parts[int(some[0])] = Held(groups[some], claims["rows"], keys, None, held[0].times)
                done[some] = True

        self._on_plain(read, groups)
        yield from map(parts.pop, sorted(parts))
        for group in groups[~done].tolist():
            yield _held_by(group, self._open.get(group) or blob.decode(self._blobs[group]))

    def newest(self, groups: Indices) -> Ticks:
        """The newest time that each sketch has taken, or NO_TIME."""
        claims = self._claims(groups)
        newest: Ticks = claims["newest"].copy()
        for place in np.flatnonzero(claims["type"] == kernels.DECLINED).tolist():
            group = int(groups[place])
            sampler = self._open.get(group)
            newest[place] = sampler.newest if sampler else blob.read_newest(self._blobs[group])
        return newest

    def known_empty(self, groups: Indices) -> Mask:
        claims = self._claims(groups)
        empty: Mask = claims["rows"] == 0
        for place in np.flatnonzero(claims["type"] == kernels.DECLINED).tolist():
            empty[place] = self.sampler(int(groups[place])).known_empty
        return empty

    def opened(self) -> Iterator[tuple[int, Counter, Sampler]]:
        """Each group that was opened, with the counter that it had then."""
        return ((group, self._first_counters[group], s) for group, s in self._open.items())

    def mark_counters(self) -> None:
        """Count the groups that are open as opened now."""
        self._first_counters = {group: sampler.counter for group, sampler in self._open.items()}

    def stored(self, groups: Indices) -> tuple[Floats, list[bytes]]:
        """A row of estimate, bounds and epsilon (NaN for none) for each group, and the BLOBs."""
        levels, blobs = self._levels[groups], self._blobs[groups].tolist()
        figures = np.column_stack([levels, levels, levels, np.zeros(len(groups))])
        for place in np.flatnonzero(np.isnan(levels)).tolist():
            if sampler := self._open.get(int(groups[place])):
                blobs[place] = blob.encode(sampler)
            release = sampler.release if sampler else blob.read_release(blobs[place])
            figures[place] = release.estimate, *release.bounds(), release.epsilon
        return figures, blobs


def _held_by(group: int, sampler: Sampler) -> Held:
    keys, times, spare = sampler.all_keys, sampler.times, 0
    if heir := sampler.successor:
        times, spare = np.concatenate([times, heir.times]), heir.padded_size
    sampled = None if sampler.exact else sampler.release
    return Held(np.array([group]), np.array([len(keys)]), keys, sampled, times, spare)
