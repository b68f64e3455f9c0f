"""Rows that wait to be added to their groups, since each add is a pass over a group's sketch."""

from collections.abc import Iterator

from .._engines.model import Chunk
from .._sketch.arrays import Indices, as_column, as_numpy
from .spill import Spill

_ROWS_PER_GROUP, _MOST_BYTES = 1 << 17, 128 << 20
# Rows with times wait in memory up to the first size, and go to disk in runs of the second.
_MOST_TIMED_BYTES, _RUN_BYTES = 384 << 20, 16 << 20
Parts = list[tuple[Indices, Chunk]]


class Backlog:
    """Chunks of one query, each with the numbers of its rows' groups."""

    def __init__(self) -> None:
        self._parts: Parts = []
        self._rows = self._bytes = 0

    def append(self, groups: Indices, chunk: Chunk) -> None:
        self._parts.append((groups, chunk))
        self._rows += len(groups)
        self._bytes += _size(groups, chunk)

    def is_due(self, groups: int) -> bool:
        return self._rows >= _ROWS_PER_GROUP * groups or self._bytes >= _MOST_BYTES

    def drained(self) -> Iterator[Parts]:
        """The rows for one add after another."""
        parts, self._parts, self._rows, self._bytes = self._parts, [], 0, 0
        return iter([parts] if parts else [])


class TimedBacklog(Backlog):
    """The last column has ticks. One add takes any order, but none takes a row that is older than
    an earlier add's, so every row waits for the end of the statement."""

    _spill: Spill | None = None

    def append(self, groups: Indices, chunk: Chunk) -> None:
        super().append(groups, chunk)
        if self._bytes >= (_RUN_BYTES if self._spill else _MOST_TIMED_BYTES):
            self._spill = self._spill or Spill()
            self._write_runs(self._spill)

    def _write_runs(self, spill: Spill) -> None:
        for parts in super().drained():
            run, size = [], 0
            while parts:
                groups, chunk = parts.pop()
                run.append([as_column(groups), *chunk])
                if (size := size + _size(groups, chunk)) >= _RUN_BYTES or not parts:
                    spill.write(run)
                    run, size = [], 0

    def is_due(self, groups: int) -> bool:
        return False

    def drained(self) -> Iterator[Parts]:
        if not (spill := self._spill):
            return super().drained()
        self._write_runs(spill)
        self._spill = None
        return map(_as_parts, filter(None, spill.rounds(_MOST_BYTES)))


def _size(groups: Indices, chunk: Chunk) -> int:
    return int(groups.nbytes + sum(column.nbytes for column in chunk))


def _as_parts(chunks: list[Chunk]) -> Parts:
    return [(as_numpy(groups), columns) for groups, *columns in chunks]
