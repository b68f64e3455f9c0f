"""Rows that wait to be added to their groups, since each add is a pass over a group's sketch."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from .._engines.model import Chunk
from .._sketch.arrays import Indices
from .._sketch.keys import contiguous

_ROWS_PER_GROUP, _MOST_BYTES = 1 << 17, 128 << 20


class Backlog:
    """Chunks of one query. Each row comes with its group's position among the members."""

    def __init__(self) -> None:
        self._positions: list[Indices] = []
        self._chunks: list[Chunk] = []
        self._rows = self._bytes = 0

    def append(self, positions: Indices, chunk: Chunk) -> None:
        self._positions.append(positions)
        self._chunks.append(chunk)
        self._rows += len(positions)
        self._bytes += positions.nbytes + sum(column.nbytes for column in chunk)

    def is_due(self, groups: int) -> bool:
        return self._rows >= _ROWS_PER_GROUP * groups or self._bytes >= _MOST_BYTES

    def drained(self) -> Iterator[tuple[int, Chunk]]:
        if not self._chunks:
            return iter(())
        positions = np.concatenate(self._positions)
        chunk = [contiguous(pa.chunked_array(parts)) for parts in zip(*self._chunks, strict=True)]
        self._positions, self._chunks, self._rows, self._bytes = [], [], 0, 0
        return by_position(positions, chunk)


def by_position(positions: Indices, chunk: Chunk) -> Iterator[tuple[int, Chunk]]:
    """Each position that occurs, with its rows in their order."""
    sizes = np.bincount(positions)
    present = np.flatnonzero(sizes)
    order = pa.array(np.argsort(positions, kind="stable")) if len(present) > 1 else None
    start = 0
    for position, size in zip(present.tolist(), sizes[present].tolist(), strict=True):
        rows = None if order is None else order.slice(start, size)
        yield position, chunk if rows is None else [column.take(rows) for column in chunk]
        start += size
