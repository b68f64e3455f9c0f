"""Putting more rows in order of time than memory holds, through a temporary file."""

import tempfile
import weakref
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from .._engines.model import Chunk
from .._sketch.arrays import Indices, Ticks, as_column, as_numpy
from ..errors import StatementError

_BLOCK_BYTES = 128 << 10


class _Block(NamedTuple):
    oldest: int
    offset: int
    size: int
    schema: pa.Schema


class Spill:
    """The last column of each chunk has its rows' ticks."""

    def __init__(self) -> None:
        # It has no name, and so is gone with the process.
        self._file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
        self._close = weakref.finalize(self, self._file.close)
        self._blocks: list[_Block] = []

    def write(self, chunks: Sequence[Chunk]) -> None:
        """Store the rows as one sorted run of blocks."""
        columns = [pa.concat_arrays(pieces) for pieces in zip(*chunks, strict=True)]
        run = pa.record_batch(columns, [f"c{place}" for place in range(len(columns))])
        order = _order(ticks := as_numpy(columns[-1]))
        step, rows = max(len(run) * _BLOCK_BYTES // run.nbytes, 1), as_column(order)
        for start in range(0, len(run), step):
            stored = run.take(rows[start : start + step]).serialize()
            oldest = int(ticks[order[start]])
            self._blocks.append(_Block(oldest, self._file.tell(), stored.size, run.schema))
            self._store(memoryview(stored))

    def _store(self, data: memoryview) -> None:
        try:
            while data:
                data = data[self._file.write(data) :]
        except OSError as error:
            raise StatementError(
                f"Cannot sort the rows in {tempfile.gettempdir()}: {error.strerror}. "
                "Make room there, or insert fewer rows at a time, from the oldest."
            ) from error

    def rounds(self, most_bytes: int) -> Iterator[list[Chunk]]:
        """No row of a round is older than one of an earlier round."""
        held: list[pa.RecordBatch] = []
        size = 0
        for block in sorted(self._blocks, key=lambda block: block[:2]):
            if size >= most_bytes:
                # No unread row is older than this block. At most a block of each run is newer.
                cuts = [
                    int(as_numpy(b.columns[-1]).searchsorted(block.oldest, "right")) for b in held
                ]
                ready = [batch[:cut] for batch, cut in zip(held, cuts, strict=True)]
                held = [
                    batch[cut:] for batch, cut in zip(held, cuts, strict=True) if cut < len(batch)
                ]
                size = 0
                yield _drained(ready)
            self._file.seek(block.offset)
            held.append(pa.ipc.read_record_batch(self._file.read(block.size), block.schema))
            size += block.size
        self._close()
        yield _drained(held)


def _drained(batches: list[pa.RecordBatch]) -> list[Chunk]:
    """Their rows in a few chunks. Each batch is let go once it is copied."""
    chunks = []
    while batches:
        some = [batches.pop() for _ in range(min(len(batches), 64))]
        chunks.append(pa.concat_batches(some).columns)
    return [chunk for chunk in chunks if len(chunk[0])]


def _order(ticks: Ticks) -> Indices:
    # Sorting values is several times as quick as sorting places, so each carries its place.
    least, bits = int(ticks.min()), len(ticks).bit_length()
    if int(ticks.max()) - least >= 1 << (63 - bits):
        return ticks.argsort()
    packed: Indices = (ticks - least) << bits | np.arange(len(ticks))
    packed.sort()
    return packed & ((1 << bits) - 1)
