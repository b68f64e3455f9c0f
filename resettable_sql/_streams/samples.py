"""The keys of many groups as rows for the engine to judge, and its answers by group."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .._engines.model import Chunk
from .._sketch.arrays import Column, ColumnType, Indices, Mask, Ticks, as_column
from .._sketch.bulk.bank import Held
from .._sketch.bulk.kernels import starts_of
from .._sketch.join.matching import distinct

GROUP = "_rs_group"
TOKENS_AT_ONCE = 1 << 24
# In units of sqrt(capacity): over six standard deviations of the noise of any counter.
_MOST_NOISE = 40

# For each key, whether it matches or, in a DELETE by time, the tick before which its rows do.
Answers = NDArray[Any]
# Takes chunks whose first column numbers the keys from 1, and the number of keys.
Judge = Callable[[list[Chunk], int], Answers]
# The members of the key to show, by place. None stands for a key that is no tuple.
Members = Sequence[int | None]


class Sample:
    """One sketch's keys in groups that are all sampled, or all exact with one type of key."""

    def __init__(self, parts: list[Held], ids: Indices) -> None:
        self._keys = [part.keys for part in parts if len(part.keys)]
        self._parts, self._ids, self.sampled = parts, ids, parts[0].sampled is not None
        self.groups = np.concatenate([part.groups for part in parts])
        self.known_sizes = np.concatenate(list(map(_known_sizes, parts)))
        self._starts = starts_of(np.concatenate([part.sizes for part in parts]))

    def judged(self, members: Members, judge: Judge, once: bool) -> Answers:
        """For exact keys, whatever their group. With `once`, repeats are not shown."""
        if not self._keys:
            return np.zeros(0, np.bool_)
        keys = pa.concat_arrays(self._keys)
        keys, codes = distinct(keys) if once else (keys, None)
        numbers = as_column(np.arange(1, len(keys) + 1, dtype=np.int32))
        matched = judge([[numbers, *_columns(keys, members)]], len(keys))
        return matched if codes is None else matched.take(codes)

    def judged_in_groups(self, members: Members, judge: Judge) -> Answers:
        """A last column gives each one's group by id.

        Rows of NULLs, in no group, bring each sample up to a size that its release gives. An engine
        counts the rows that it is handed, and SQLite's total_changes() shows the count. It also
        numbers those rows, so its last rowid tells only the padded size.
        """
        chunks, count = [], 0
        for part in self._parts:
            if size := len(part.keys):
                numbers = as_column(np.arange(count + 1, count + size + 1))
                ids = as_column(self._ids[part.groups].repeat(part.sizes))
                chunks.append([numbers, *_columns(part.keys, members), ids])
                count += size
        missing = int(np.maximum(self.known_sizes - np.diff(self._starts), 0).sum())
        types = (
            [column.type for column in chunks[0]] if chunks else [pa.null()] * (len(members) + 2)
        )
        return judge([*chunks, [pa.nulls(missing, each) for each in types]], count)

    @property
    def times(self) -> Ticks:
        timed = (part.times for part in self._parts if part.times is not None)
        return np.concatenate([np.empty(0, np.int64), *timed])

    def by_group(self, matched: Mask) -> Iterator[tuple[int, Mask]]:
        """The groups to reset, with their parts of the mask: if sampled, even those with none."""
        hits = np.diff(np.flatnonzero(matched).searchsorted(self._starts))
        for place in np.flatnonzero((hits > 0) | self.sampled).tolist():
            start, end = self._starts[place : place + 2]
            yield int(self.groups[place]), matched[start:end].copy()


def samples_of(held: Iterable[Held], ids: Indices) -> Iterator[Sample]:
    """Which groups go together depends on exact sizes and on releases alone."""
    waiting: dict[ColumnType | None, list[Held]] = defaultdict(list)
    size = 0
    for part in held:
        waiting[None if part.sampled else part.keys.type].append(part)
        size += int(_known_sizes(part).sum())
        if size >= TOKENS_AT_ONCE:
            yield from (Sample(parts, ids) for parts in waiting.values())
            waiting, size = defaultdict(list), 0
    yield from (Sample(parts, ids) for parts in waiting.values())


def _known_sizes(part: Held) -> Indices:
    """Sizes that are no secret, and all but surely no less than the real ones."""
    if part.sampled is None:
        return part.sizes
    most = part.sampled.level + _MOST_NOISE * math.sqrt(part.sampled.options.capacity)
    return np.array([max(int(most), 1) + part.spare])


def _columns(keys: Column, members: Members) -> Chunk:
    return [keys if place is None else keys.field(place) for place in members]
