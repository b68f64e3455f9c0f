"""Adding a DataFrame to a sketch, and resetting its keys."""

import pyarrow as pa
from pyspark.sql import Column, DataFrame

from .._python_sketch import Sketch
from .._sketch.sampler import Sampler
from ..errors import InputError
from ._batch import FrameBatch
from ._columns import counted, projected
from ._snapshots import Snapshots


def add(
    sketch: Sketch, frame: DataFrame, key: str | Column, weight: str | Column | None = None
) -> None:
    """Raise each row's key by its weight, 1 by default. Rows with a NULL are skipped."""
    check_sketch(sketch)
    rows = projected(frame, key=key, weight=weight)
    with sketch._updating() as sampler, Snapshots() as snapshots:
        add_batch(sampler, batch_for(sampler, snapshots.take(rows), snapshots))


def reset(sketch: Sketch, frame: DataFrame, key: str | Column) -> None:
    """Set the values of the frame's keys to 0. The keys stay on the cluster."""
    check_sketch(sketch)
    rows = projected(frame, key=key)
    with sketch._updating() as sampler, Snapshots() as snapshots:
        reset_batch(sampler, batch_for(sampler, snapshots.take(rows), snapshots))


def reset_where(sketch: Sketch, sql: str) -> None:
    """Reset the keys that satisfy a DuckDB expression over `key`. No Spark job runs."""
    check_sketch(sketch)
    if isinstance(sql, Column):
        raise InputError(
            "Found a Spark Column as the predicate, which could report on the sample. Pass DuckDB "
            "SQL such as 'key < 100', or filter a DataFrame of keys and pass it to reset()."
        )
    sketch.reset_where(sql)


def check_sketch(sketch: object) -> None:
    if not isinstance(sketch, Sketch):
        raise InputError(
            f"Expected a Sketch, found a {type(sketch).__name__}. "
            "Pass Sketch('card') or the like, or Sketch.from_bytes(blob)."
        )


def batch_for(sampler: Sampler, snapshot: DataFrame, snapshots: Snapshots) -> FrameBatch:
    return FrameBatch.surveyed(sampler.statistic, counted(snapshot), snapshots, sampler.keys.type)


def add_batch(sampler: Sampler, batch: FrameBatch) -> None:
    sampler.check_times(None)
    # The type must follow from all the rows, and not from those that happen to be drawn.
    if not len(sampler.keys):
        sampler.keys = pa.nulls(0, batch.key_type)
    elif sampler.keys.type != batch.key_type:
        sampler.keys = sampler.keys.cast(batch.key_type)
    sampler.add_batch(batch)


def reset_batch(sampler: Sampler, batch: FrameBatch) -> None:
    sampler.reset_where(lambda keys: batch.totals(keys)[0] > 0)
