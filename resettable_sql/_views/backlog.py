"""Rows that wait to be added to their groups, since each add is a pass over a group's sketch."""

from .._engines.model import Chunk
from .._sketch.arrays import Indices

_ROWS_PER_GROUP, _MOST_BYTES = 1 << 17, 128 << 20


class Backlog:
    """Chunks of one query, each with the numbers of its rows' groups."""

    def __init__(self) -> None:
        self._parts: list[tuple[Indices, Chunk]] = []
        self._rows = self._bytes = 0

    def append(self, groups: Indices, chunk: Chunk) -> None:
        self._parts.append((groups, chunk))
        self._rows += len(groups)
        self._bytes += groups.nbytes + sum(column.nbytes for column in chunk)

    def is_due(self, groups: int) -> bool:
        return self._rows >= _ROWS_PER_GROUP * groups or self._bytes >= _MOST_BYTES

    def drained(self) -> list[tuple[Indices, Chunk]]:
        parts, self._parts, self._rows, self._bytes = self._parts, [], 0, 0
        return parts
