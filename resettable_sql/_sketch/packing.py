"""Integers and texts in few bytes, without a compressor. See docs/format.md."""

import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Indices, Ticks
from .bulk import kernels

Bytes = NDArray[np.uint8]
_MOST_SHARED = 255


class Cursor:
    """Reads bytes in order, and raises ValueError where they run out."""

    def __init__(self, data: memoryview) -> None:
        self._data, self._at = data, 0

    @property
    def rest(self) -> memoryview:
        return self._data[self._at :]

    @property
    def left(self) -> int:
        return len(self._data) - self._at

    def take(self, size: int) -> memoryview:
        if size > self.left:
            raise ValueError("length")
        self._at += size
        return self._data[self._at - size : self._at]

    def fields(self, layout: str) -> tuple[Any, ...]:
        return struct.unpack(layout, self.take(struct.calcsize(layout)))

    def array(self, size: int) -> Bytes:
        return np.frombuffer(self.take(size), np.uint8)


def _pack_numbers(numbers: NDArray[np.uint64]) -> list[bytes]:
    """Each in the narrow width that makes the whole shortest. The few that overflow it follow."""
    wide = max((int(numbers.max(initial=0)).bit_length() + 7) // 8, 1)

    def cost(width: int) -> int:
        overflowing = np.count_nonzero(numbers >= 256**width - 1) if width < wide else 0
        return len(numbers) * width + int(overflowing) * wide

    narrow = min(range(wide, 0, -1), key=cost)
    widths, escape = bytes([wide << 4 | narrow]), 256**narrow - 1
    if narrow == wide:
        return [widths, _cut(numbers, wide)]
    return [
        widths,
        _cut(np.minimum(numbers, escape), narrow),
        _cut(numbers[numbers >= escape], wide),
    ]


def _unpack_numbers(cursor: Cursor, count: int) -> NDArray[np.uint64]:
    wide, narrow = divmod(cursor.fields("B")[0], 16)
    if not 1 <= narrow <= wide <= 8:
        raise ValueError("widths")
    numbers = _widened(cursor.array(count * narrow), narrow)
    if narrow < wide:
        escaped = np.flatnonzero(numbers == 256**narrow - 1)
        numbers[escaped] = _widened(cursor.array(len(escaped) * wide), wide)
    return numbers


def _cut(numbers: NDArray[np.uint64], width: int) -> bytes:
    if width.bit_count() == 1:
        return numbers.astype(f"<u{width}").tobytes()
    return numbers.astype("<u8", copy=False).view(np.uint8).reshape(-1, 8)[:, :width].tobytes()


def _widened(data: Bytes, width: int) -> NDArray[np.uint64]:
    if width.bit_count() == 1:
        return data.view(f"<u{width}").astype(np.uint64)
    padded = np.zeros((len(data) // width, 8), np.uint8)
    padded[:, :width] = data.reshape(-1, width)
    return padded.view("<u8").ravel()


def pack_integers(values: NDArray[np.int64], relative: bool) -> list[bytes]:
    if relative and kernels.built():
        return [kernels.packed_integers(values)]
    base = values[0] if relative else values.min()
    numbers = values[1:] - values[:-1] if relative else values - base
    return [struct.pack("<q", base), *_pack_numbers(numbers.view(np.uint64))]


def unpack_integers(cursor: Cursor, count: int, relative: bool) -> NDArray[np.int64]:
    if relative and kernels.built() and (found := kernels.unpacked_integers(cursor.rest, count)):
        cursor.take(found[1])
        return found[0]
    base = np.array(cursor.fields("<Q"), np.uint64)
    numbers = _unpack_numbers(cursor, count - relative)
    return (np.concatenate([base, numbers]).cumsum() if relative else numbers + base).view(np.int64)


def pack_times(ticks: Ticks) -> list[bytes]:
    """Whole seconds or days take no more room for being counted in microseconds."""
    oldest = ticks.min()
    spans = (ticks - oldest).view(np.uint64)
    unit = np.gcd.reduce(spans[:16])
    if unit != 1:
        # Dividing by one number is many times quicker than finding each divisor.
        odd = spans[spans // unit * unit != spans] if unit else spans
        unit = max(np.gcd.reduce(odd, initial=unit), np.uint64(1))
        spans //= unit
    return [struct.pack("<qQ", oldest, unit), *_pack_numbers(spans)]


def unpack_times(cursor: Cursor, count: int) -> Ticks:
    base, unit = np.array(cursor.fields("<QQ"), np.uint64)
    ticks: Ticks = (_unpack_numbers(cursor, count) * unit + base).view(np.int64)
    return ticks


def pack_texts(text: Bytes, offsets: Indices, relative: bool) -> list[bytes]:
    lengths = np.diff(offsets)
    if not relative:
        return [*_pack_numbers(lengths.view(np.uint64)), text.tobytes()]
    if kernels.built():
        return [kernels.packed_texts(text, offsets)]
    shared, own = np.zeros(len(lengths), np.uint8), np.ones(len(text), np.bool_)
    # The rows that have matched the row before them so far.
    rows, room = np.arange(1, len(lengths)), np.minimum(lengths, np.roll(lengths, 1))
    for depth in range(_MOST_SHARED):
        rows = rows[room[rows] > depth]
        rows = rows[text[offsets[rows] + depth] == text[offsets[rows - 1] + depth]]
        if not len(rows):
            break
        shared[rows], own[offsets[rows] + depth] = depth + 1, False
    rest = (lengths - shared).view(np.uint64)
    return [shared.tobytes(), *_pack_numbers(rest), text[own].tobytes()]


def unpack_texts(
    cursor: Cursor, count: int, relative: bool, claim: Callable[[int], None]
) -> tuple[Indices, Bytes]:
    """The offsets and the bytes, whose number `claim` may refuse before they are allocated."""
    data = cursor.rest
    shared = cursor.array(count) if relative else np.zeros(count, np.uint8)
    rest = _unpack_numbers(cursor, count)
    if rest.max() > cursor.left:
        raise ValueError("length")
    own, lengths = cursor.array(int(rest.sum())), rest.view(np.int64) + shared
    if shared[0] or (shared[1:] > lengths[:-1]).any():
        raise ValueError("prefix")
    offsets = np.concatenate([[0], lengths.cumsum()])
    claim(int(offsets[-1]))
    if not relative:
        return offsets, own.copy()
    if kernels.built() and (whole := kernels.unpacked_texts(data, count, offsets[-1])) is not None:
        return offsets, whole
    text = np.empty(offsets[-1], np.uint8)
    runs = np.column_stack([shared, rest.view(np.int64)]).ravel()
    text[np.tile([False, True], count).repeat(runs)] = own
    rows = np.arange(count)
    for depth in range(shared.max()):
        # Of the rows that reach this depth, each that shares it copies the last that does not.
        rows = rows[lengths[rows] > depth]
        places = offsets[rows] + depth
        text[places] = text[np.maximum.accumulate(np.where(shared[rows] > depth, 0, places))]
    return offsets, text
