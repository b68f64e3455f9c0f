"""The C functions that work on many exact sketches at once, and the arrays that they take."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...errors import InputError
from ..arrays import (
    Column,
    ColumnType,
    Floats,
    Indices,
    Ticks,
    as_column,
    fixed_width_values,
    is_bytes,
    offsets_of,
)
from ..join import compiled
from ..threads import THREADS, on_all_cores

try:
    from . import _kernels
except ImportError:
    _BUILT = False
else:
    _BUILT = True

# The types that the module takes, with their codes in a BLOB.
KEY_TYPES = {pa.int64(): 1, pa.large_string(): 12, pa.large_binary(): 13}
# The `type` of a claim is a key type's code, or one of these.
UNTYPED, DECLINED = 0, -1
_CLAIM = np.dtype(
    [
        ("type", np.int64),
        ("rows", np.int64),
        ("size", np.int64),
        ("level", float),
        ("newest", np.int64),
    ]
)
_SLACK = 16
# Groups are worked on about this many bytes of keys at a time, which stay in the cache.
_SLICE_BYTES = 1 << 20


class Entries(NamedTuple):
    """Keys, amounts, which are all 1 if there are none, and times. Integers have no offsets."""

    keys: NDArray[Any]
    offsets: Indices | None
    amounts: Floats | None
    times: Ticks | None = None

    @classmethod
    def room(
        cls, key_type: ColumnType, rows: int, text: int, weighted: bool, timed: bool = False
    ) -> "Entries":
        amounts = _allocated(rows, np.float64) if weighted else None
        times = _allocated(rows, np.int64) if timed else None
        if not is_bytes(key_type):
            return cls(_allocated(rows, np.int64), None, amounts, times)
        offsets = _allocated(rows + 1, np.int64)
        return cls(_allocated(text + _SLACK, np.uint8), offsets, amounts, times)

    @classmethod
    def of(cls, keys: Column, amounts: Floats | None, times: Ticks | None = None) -> "Entries":
        """A view of the arrays. Its texts lack the slack that `merged` and `packed` need."""
        amounts, times = (None if each is None else _aligned(each) for each in (amounts, times))
        if not is_bytes(keys.type):
            return cls(_aligned(fixed_width_values(keys, "i8")), None, amounts, times)
        text = np.frombuffer(keys.buffers()[2] or b"", np.uint8)
        return cls(text, _aligned(offsets_of(keys)), amounts, times)

    def taken(self, key_type: ColumnType, rows: int, kept: Indices) -> "Entries":
        amounts = None if self.amounts is None else self.amounts.take(kept)
        times = None if self.times is None else self.times.take(kept)
        return Entries.of(
            self.column(key_type, rows).take(as_column(kept)), amounts, times
        ).with_slack()

    def column(self, key_type: ColumnType, rows: int) -> Column:
        parts = [self.keys] if self.offsets is None else [self.offsets, self.keys]
        return pa.Array.from_buffers(key_type, rows, [None, *map(pa.py_buffer, parts)])

    def with_slack(self) -> "Entries":
        if self.offsets is None:
            return self
        return self._replace(keys=np.concatenate([self.keys, np.zeros(_SLACK, np.uint8)]))

    def is_valid(self, key_type: ColumnType, rows: int) -> bool:
        """Whether any texts are UTF-8."""
        if self.offsets is None or self.keys[: self.offsets[rows]].max(initial=0) < 128:
            return True
        try:
            self.column(key_type, rows).validate(full=True)
        except pa.ArrowInvalid:
            return False
        return True

    def text_in(self, spans: Indices) -> Indices:
        if self.offsets is None:
            return np.zeros(len(spans), np.int64)
        sizes: Indices = self.offsets[spans[:, 1]] - self.offsets[spans[:, 0]]
        return sizes


def built() -> bool:
    return _BUILT and compiled.BUILT


def starts_of(sizes: Indices) -> Indices:
    """Where each of consecutive runs starts, and where the last one ends."""
    return np.concatenate([[0], sizes.cumsum()])


def spans_of(starts: Indices) -> Indices:
    return np.column_stack([starts[:-1], starts[1:]])


def sliced(places: Indices, sizes: Indices) -> list[Indices]:
    """The places in runs that fit the cache, given the size in bytes of every place."""
    slices = sizes[places].cumsum() // _SLICE_BYTES
    edges = [0, *(np.flatnonzero(np.diff(slices)) + 1).tolist(), len(places)]
    return [places[start:end] for start, end in pairwise(edges) if start < end]


def scattered(
    parts: Sequence[tuple[Indices, Entries]], groups: int, key_type: ColumnType, weighted: bool
) -> tuple[Entries, Indices]:
    """The rows by group and otherwise in order, and where each group starts."""
    parts = [(np.ascontiguousarray(where, np.uint32), rows) for where, rows in parts]
    lanes = min(len(parts), THREADS)
    # For each lane and group, rows and bytes: first how many, and then where the next ones go.
    places = np.zeros((lanes, groups, 2), np.int64)

    def run(lane: int, out: Entries | None) -> None:
        for where, rows in parts[len(parts) * lane // lanes : len(parts) * (lane + 1) // lanes]:
            if not _kernels.scatter(where, rows, places[lane], out):
                raise InputError(compiled.BAD_OFFSETS)

    on_all_cores(lambda lane: run(lane, None), range(lanes))
    sizes = places.sum(axis=0)
    places += sizes.cumsum(axis=0) - places[::-1].cumsum(axis=0)[::-1] - places
    rows, text = sizes.sum(axis=0).tolist()
    timed = any(part.times is not None for _, part in parts)
    out = Entries.room(key_type, rows, text, weighted, timed)
    on_all_cores(lambda lane: run(lane, out), range(lanes))
    if out.offsets is not None:
        out.offsets[-1] = text
    return out, starts_of(sizes[:, 0])


def histories(
    parts: Sequence[tuple[Indices, Entries]], count: int
) -> tuple[Ticks, Floats, Indices]:
    """From rows of `count` owners whose keys are times: each owner's times from the newest back,
    the weight up to and including each, and where each owner starts."""
    rows, starts = scattered(parts, count, pa.int64(), weighted=True)
    spans, sizes = spans_of(starts), np.diff(starts)
    slices = sliced(np.flatnonzero(sizes > 1), 8 * sizes)
    on_all_cores(lambda some: _kernels.accumulate(rows, spans[some]), slices)
    assert rows.amounts is not None
    return rows.keys, rows.amounts, starts


def values_by_key(entries: Entries, starts: Indices) -> tuple[Floats, Indices] | None:
    """The keys' sums over their times, and where each group starts. None if out of order."""
    values, value_starts = np.empty_like(entries.amounts), np.empty(len(starts), np.int64)
    return (values, value_starts) if _kernels.total(entries, starts, values, value_starts) else None


def claims(blobs: Sequence[object], header: bytes) -> NDArray[Any]:
    """What each BLOB says of itself, unverified. Those with another header are declined."""
    found = np.zeros(len(blobs), _CLAIM)
    found["type"] = DECLINED
    if built():
        _kernels.survey(tuple(blobs), header, found)
    return found


def unpack(blobs: Sequence[object], header: bytes, key_type: ColumnType, out: Entries) -> bool:
    """Fill `out` with the BLOBs' keys, unless one is damaged or out of order."""
    return _kernels.unpack(tuple(blobs), header, KEY_TYPES[key_type], out)


def merged(
    held: Entries, starts: Indices, rows: Entries, spans: Indices, key_type: ColumnType
) -> tuple[Entries, Indices]:
    """Each group's held keys with those of its span of rows, distinct and in order."""
    text = int(held.text_in(starts[None, [0, -1]])[0] + rows.text_in(spans).sum())
    size = int(starts[-1] + np.diff(spans).sum())
    out = Entries.room(key_type, size, text, held.amounts is not None, held.times is not None)
    out_starts = np.empty(len(starts), np.int64)
    _kernels.merge(held, starts, rows, spans, out, out_starts)
    return out, out_starts


def packed(
    entries: Entries,
    spans: Indices,
    levels: Floats,
    newest: Ticks,
    header: bytes,
    key_type: ColumnType,
) -> list[bytes]:
    return _kernels.pack(entries, spans, levels, _aligned(newest), header, KEY_TYPES[key_type])


def spliced(
    blobs: Sequence[bytes], header: bytes, rows: Entries, spans: Indices, key_type: ColumnType
) -> list[bytes | None]:
    """Counts of texts, each with its span of rows added, or None where that needs `unpack`."""
    nothing = Entries(np.zeros(_SLACK, np.uint8), np.zeros(1, np.int64), None)
    keys, starts = merged(nothing, np.zeros(len(spans) + 1, np.int64), rows, spans, key_type)
    assert keys.offsets is not None
    own = [keys._replace(offsets=keys.offsets[a : b + 1]) for a, b in pairwise(starts.tolist())]
    return on_all_cores(lambda g: _kernels.splice(blobs[g], header, own[g]), range(len(blobs)))


def packed_integers(keys: NDArray[np.int64]) -> bytes:
    """One column's integers in the relative form."""
    return _kernels.pack_integers(_aligned(keys))


def unpacked_integers(data: memoryview, count: int) -> tuple[NDArray[np.int64], int] | None:
    """Integers in the relative form and the bytes that they took, unless they are out of order."""
    keys = np.empty(count, np.int64)
    return (keys, size) if (size := _kernels.unpack_integers(data, keys)) else None


def packed_texts(text: NDArray[np.uint8], offsets: Indices) -> bytes:
    """One column's texts in the relative form."""
    return _kernels.pack_texts(Entries(text, offsets, None).with_slack())


def unpacked_texts(data: memoryview, count: int, size: int) -> NDArray[np.uint8] | None:
    """The bytes of texts in the relative form, unless they are out of order."""
    out = Entries.room(pa.large_binary(), count, size, weighted=False)
    return out.keys[:size] if _kernels.unpack_texts(data, out) else None


def _allocated(count: int, dtype: type[np.generic]) -> NDArray[Any]:
    """From Arrow's pool, which reuses memory where malloc would return it and fault it in again."""
    return np.frombuffer(pa.allocate_buffer((count + 1) * np.dtype(dtype).itemsize), dtype, count)


def _aligned(values: NDArray[Any]) -> NDArray[Any]:
    return np.require(values, None, ["CONTIGUOUS", "ALIGNED"])
