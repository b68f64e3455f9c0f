"""The sampler's `Batch`, answered by Spark jobs."""

import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, functions

from .._sketch.alignment import aligned
from .._sketch.arrays import Column, ColumnType, Floats
from .._sketch.batch import Rows
from .._sketch.join.matching import distinct
from .._sketch.randomness import Coins
from .._sketch.statistics import Statistic
from ..errors import Error, InputError
from . import _tasks
from ._snapshots import Snapshots

_Answer = TypeVar("_Answer")


@dataclass(frozen=True, repr=False)
class FrameBatch:
    """Rows that count, from a snapshot with the column `key` and perhaps `weight`."""

    statistic: Statistic
    frame: DataFrame
    snapshots: Snapshots
    size: int
    mass: float
    key_type: ColumnType  # holds these keys and the sketch's

    @classmethod
    def surveyed(
        cls,
        statistic: Statistic,
        frame: DataFrame,
        snapshots: Snapshots,
        key_type: ColumnType,
        trusted: bool = False,
    ) -> "FrameBatch":
        """Check every row now: a refusal that came from a drawn row would tell of the coins."""
        while True:
            surveys = []
            for answer in _ask(frame, _tasks.survey, statistic, key_type, trusted):
                if isinstance(answer, InputError):
                    raise answer
                surveys.append(answer)
            needed = [survey.key_type for survey in surveys if survey.key_type != key_type]
            key_type = needed[0] if needed else key_type
            # Partitions may widen different members of a struct, so ask until they agree.
            if all(found == key_type for found in needed):
                size, mass = sum(s.size for s in surveys), sum(s.mass for s in surveys)
                return cls(statistic, frame, snapshots, size, mass, key_type)

    def grouped(self) -> "FrameBatch":
        if not self.size:
            return self
        if self.statistic.weighted:
            weight = functions.col("weight") if "weight" in self.frame.columns else 1.0
            frame = self.frame.groupBy("key").agg(
                functions.sum(functions.lit(weight)).alias("weight")
            )
        else:
            frame = self.frame.select("key").distinct()
        frame = self.snapshots.take(frame)
        return self.surveyed(self.statistic, frame, self.snapshots, self.key_type, trusted=True)

    def collected(self) -> Rows:
        answers = _ask(self.frame, _tasks.contents, self.statistic) if self.size else []
        parts = [rows for answer in answers for rows in answer]
        values = np.concatenate([np.empty(0), *(rows.values for rows in parts)])
        keys = self._united([rows.keys for rows in parts])
        # Keys that Spark kept apart can meet in the sketch's type, as two spellings of a date do.
        return Rows(self.statistic, keys, values if self.statistic.weighted else None).grouped()

    def candidates(self, rate: float, coins: Coins) -> Column:
        if not self.size:
            return self._united([])
        seed = int.from_bytes(coins.bytes(16))
        with _discreetly():
            answers = _ask(self.frame, _tasks.candidates, self.statistic, rate, seed)
            return self._united([keys for answer in answers for keys in answer])

    def totals(self, keys: Column) -> tuple[Floats, Floats]:
        gains, masses = np.zeros((2, len(keys)))
        if not self.size:
            return gains, masses
        wanted, codes = distinct(keys)
        statistic, task = self.statistic, _tasks.totals
        with _discreetly():
            # In a closure the keys would make Spark warn of a large task, and print its size.
            shared = self.frame.sparkSession.sparkContext.broadcast(wanted)
            try:
                sums = self.frame.mapInArrow(
                    lambda partition: task(partition, statistic, shared.value),
                    _tasks.TOTALS_SCHEMA,
                )
                # Added up on the cluster, or every partition would send a sample's worth.
                table = sums.groupBy("position").sum("gain", "mass").toArrow()
            finally:
                shared.destroy()
        found = table.column(0).to_numpy()
        gains[found], masses[found] = table.column(1).to_numpy(), table.column(2).to_numpy()
        return gains[codes], masses[codes]

    def _united(self, parts: list[Column]) -> Column:
        none = pa.nulls(0, self.key_type)
        return pa.concat_arrays([none, *(aligned(none, keys)[1] for keys in parts)])


def _ask(frame: DataFrame, task: Callable[..., _Answer], *arguments: Any) -> list[_Answer]:
    """Each partition's answer. Keys travel in Arrow's own types, which Spark's would not keep."""

    def answer(partition: _tasks.Partition) -> Iterator[pa.RecordBatch]:
        yield pa.record_batch({"answer": [pickle.dumps(task(partition, *arguments))]})

    return [pickle.loads(row[0]) for row in frame.mapInArrow(answer, "answer binary").collect()]


@contextmanager
def _discreetly() -> Iterator[None]:
    """For jobs that handle the sample, whose failures could quote its keys or its size."""
    try:
        yield
    except Exception:
        raise Error(
            "A Spark job failed or was cancelled while it handled the sample, and the sketch is "
            "unchanged. Run the update again. The cause is in Spark's own log."
        ) from None
