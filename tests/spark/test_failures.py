"""Retried tasks, lost blocks and frames that change between reads."""

import traceback
import uuid

import numpy as np
import pyarrow as pa
import pytest
from pyspark import TaskContext
from pyspark.sql import functions as sf

import resettable_sql as rs
from resettable_sql import spark as rss
from resettable_sql.spark import _tasks
from resettable_sql.spark._batch import FrameBatch


def sampled(statistic="card"):
    sketch = rs.Sketch(statistic, capacity=4096, noise="none", seed=6)
    sketch.add(range(10_000))
    return sketch


def test_retried_tasks_give_the_very_same_sketch(spark, monkeypatch, tmp_path):
    frame = spark.range(5000, 25_000, 1, 2)
    undisturbed, retried = sampled("sqrt"), sampled("sqrt")
    rss.add(undisturbed, frame, "id")
    draw, add_up = _tasks.candidates, _tasks.totals

    def fail_once(name):
        task = TaskContext.get()
        if task.partitionId() == 1 and task.attemptNumber() == 0:
            (tmp_path / name).touch()
            raise OSError("the executor's disk failed")

    def draw_then_fail(*arguments):
        drawn = draw(*arguments)
        fail_once("candidates")
        return drawn

    def add_up_then_fail(*arguments):
        yield from add_up(*arguments)
        fail_once("totals")

    monkeypatch.setattr(_tasks, "candidates", draw_then_fail)
    monkeypatch.setattr(_tasks, "totals", add_up_then_fail)
    rss.add(retried, frame, "id")
    assert {path.name for path in tmp_path.iterdir()} == {"candidates", "totals"}
    assert retried.to_bytes() == undisturbed.to_bytes()


def test_partitions_and_updates_draw_their_own_coins(spark):
    """Independent draws share about 37% of their rows. Hoeffding: 60% has chance below 1e-20."""
    sketch = sampled()
    for start in (100_000, 104_000):
        rss.add(sketch, spark.range(start, start + 4000, 1, 2), "id")
    keys = sketch._sampler.keys.to_numpy()
    first, *others = (
        set(keys[(keys >= start) & (keys < start + 2000)] - start)
        for start in range(100_000, 108_000, 2000)
    )
    assert len(first) > 200
    assert all(len(first & other) < 0.6 * len(first) for other in others)


def test_a_frame_that_differs_at_each_read_is_read_once(spark):
    """False alarms: at most 1e-6, by the sketch's own bound."""
    reads = spark.sparkContext.accumulator(0)

    def new_keys(pieces):
        for piece in pieces:
            reads.add(piece.num_rows)
            keys = np.arange(piece.num_rows) + (uuid.uuid4().int >> 66)
            yield pa.record_batch({"id": keys})

    sketch = sampled()
    rss.add(sketch, spark.range(0, 20_000, 1, 2).mapInArrow(new_keys, "id long"), "id")
    lower, upper = sketch.bounds(1e-6)
    assert 20_000 < lower < 30_000 < upper
    assert reads.value == 20_000


def test_a_lost_snapshot_fails_the_update_and_is_not_recomputed(spark, monkeypatch):
    totals = FrameBatch.totals

    def lose_blocks_first(batch, keys):
        for blocks in spark.sparkContext._jsc.getPersistentRDDs().values():
            blocks.unpersist(True)
        return totals(batch, keys)

    monkeypatch.setattr(FrameBatch, "totals", lose_blocks_first)
    sketch = sampled()
    with pytest.raises(rs.Error, match="the sketch is unchanged"):
        rss.add(sketch, spark.range(0, 1000, 1, 2), "id")
    assert sketch.to_bytes() == sampled().to_bytes()


def test_a_failed_job_does_not_quote_the_sample(spark, monkeypatch):
    def quote(partition, statistic, keys):
        raise MemoryError(f"no room for {keys[0]}")

    monkeypatch.setattr(_tasks, "totals", quote)
    sketch = rs.Sketch(capacity=1024)
    sketch.add([f"secret{i}" for i in range(5000)])
    with pytest.raises(rs.Error) as failure:
        rss.reset(sketch, spark.range(0, 1, 1, 1), sf.lit("x"))
    assert "secret" not in "".join(traceback.format_exception(failure.value))
