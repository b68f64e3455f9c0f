"""What runs on the executors: a partition is read in chunks, and each chunk is a `Rows`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyspark import TaskContext

from .._sketch.alignment import aligned
from .._sketch.arrays import Column, ColumnType, Table, gathered
from .._sketch.batch import Rows
from .._sketch.envelope import refuse_sketches
from .._sketch.keys import canonical
from .._sketch.randomness import fresh_coins
from .._sketch.statistics import Statistic
from ..errors import InputError

Partition = Iterable[pa.RecordBatch]

TOTALS_SCHEMA = "position long, gain double, mass double"
# Matching a chunk costs the sample's size besides its own, so Spark's 10,000 rows are too few.
_CHUNK_ROWS, _CHUNK_BYTES = 1 << 18, 1 << 26


class Survey(NamedTuple):
    size: int
    mass: float
    key_type: ColumnType


def survey(
    partition: Partition, statistic: Statistic, key_type: ColumnType, trusted: bool
) -> Survey | InputError:
    """Measure the rows, and find the type that holds both their keys and those of key_type.

    A refusal is returned, since Spark would retry a raised one and bury it in a Java trace.
    """
    size, mass, held = 0, 0.0, pa.nulls(0, key_type)
    try:
        for chunk in _chunks(partition):
            rows = _rows(chunk, statistic) if trusted else _checked_rows(chunk, statistic)
            held = aligned(held, rows.keys)[0]
            size, mass = size + rows.size, mass + rows.mass
    except InputError as refusal:
        return refusal
    return Survey(size, mass, held.type)


def contents(partition: Partition, statistic: Statistic) -> list[Rows]:
    return [_rows(chunk, statistic) for chunk in _chunks(partition)]


def candidates(partition: Partition, statistic: Statistic, rate: float, seed: int) -> list[Column]:
    # Every attempt at a partition draws the same coins, so it cannot matter which one finishes.
    coins = fresh_coins(seed, TaskContext.get().partitionId())
    return [_rows(chunk, statistic).candidates(rate, coins) for chunk in _chunks(partition)]


def totals(partition: Partition, statistic: Statistic, keys: Column) -> Iterator[pa.RecordBatch]:
    sums = np.zeros((2, len(keys)))
    for chunk in _chunks(partition):
        sums += _rows(chunk, statistic).totals(keys)
    found = np.flatnonzero(sums[0])
    yield pa.record_batch({"position": found, "gain": sums[0, found], "mass": sums[1, found]})


def _chunks(partition: Partition) -> Iterator[Table]:
    return (table for table, _ in gathered(partition, _CHUNK_ROWS, _CHUNK_BYTES))


def _rows(chunk: Table, statistic: Statistic) -> Rows:
    """Rows that need no check. A key's total may exceed the limit on one weight."""
    weighted = statistic.weighted and "weight" in chunk.column_names
    weights = chunk["weight"].to_numpy() if weighted else None
    return Rows(statistic, canonical(chunk["key"]), weights)


def _checked_rows(chunk: Table, statistic: Statistic) -> Rows:
    try:
        # Spark lets a string hold any bytes, and a BLOB with such a key could not be read back.
        chunk["key"].validate(full=True)
    except pa.ArrowInvalid:
        raise InputError(
            "Found a text key that is not valid UTF-8. "
            "Cast the keys to binary, or repair them with make_valid_utf8."
        ) from None
    weights = chunk["weight"] if "weight" in chunk.column_names else None
    rows = Rows.checked(statistic, chunk["key"], weights)
    refuse_sketches(rows.keys)
    return rows
