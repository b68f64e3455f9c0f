"""Adds and resets against the exact answer.

Each `assert_near` raises a false alarm with probability at most 1e-6, by the sketch's own bound.
"""

import pickle
import subprocess
import sys

import numpy as np
import pytest
from pyspark.sql import functions as sf

import resettable_sql as rs
from resettable_sql import spark as rss


def assert_near(sketch, exact):
    lower, upper = sketch.bounds(1e-6)
    assert 0.9 * exact < lower < exact < upper < 1.1 * exact


def test_a_timed_sketch_takes_resets_and_no_rows(spark):
    sketch = rs.Sketch()
    sketch.add([1, 2, 3], times=[7, 8, 9])
    with pytest.raises(rs.InputError, match="these rows have none"):
        rss.add(sketch, spark.range(5), "id")
    rss.reset(sketch, spark.range(3, 5), "id")
    sketch.expire(8)
    assert sketch.estimate() == 1


def test_small_frames_are_exact(spark):
    frame = spark.sql(
        "FROM VALUES ('a', 1.5), ('a', 2.5), ('b', 9), ('c', 0), ('d', NULL), (NULL, -1) t(k, w)"
    )
    card, roots = rs.Sketch(), rs.Sketch("sqrt")
    roots.add(["b", "e"], [7, 25])
    for sketch in (card, roots):
        rss.add(sketch, frame, "k", "w")
    assert card.bounds() == (2, 2)
    assert roots.bounds() == (2 + 4 + 5, 2 + 4 + 5)
    rss.reset_where(roots, "key < 'b'")
    assert roots.estimate() == 4 + 5


@pytest.mark.parametrize(
    ("statistic", "f"), [("card", np.sign), ("sum", np.abs), ("sqrt", np.sqrt)]
)
def test_large_frames_follow_adds_and_resets(spark, statistic, f):
    sketch, values = rs.Sketch(statistic, noise="none", seed=3), np.zeros(150_000)
    # The second frame meets old keys, repeats each across partitions, and is not grouped.
    for rows, keys in [(100_000, 100_000), (400_000, 150_000)]:
        frame = spark.range(0, rows, 1, 2).selectExpr(f"id % {keys} AS k", "id % 7 AS w")
        rss.add(sketch, frame, "k", "w")
        np.add.at(values, np.arange(rows) % keys, np.arange(rows) % 7)
        assert_near(sketch, f(values).sum())
    rss.reset(sketch, spark.range(0, 200_000, 3, 2), "id")
    values[::3] = 0
    assert_near(sketch, f(values).sum())


def test_a_frame_that_dwarfs_the_sketch_lowers_the_rate_first(spark):
    sketch = rs.Sketch("cap(2)", capacity=16_384, noise="none", seed=4)
    sketch.add(range(20_000))
    rss.add(sketch, spark.range(0, 600_000, 1, 2), sf.col("id") % 200_000)
    assert_near(sketch, 2 * 200_000)


def test_the_driver_receives_a_sample_and_not_the_rows(spark, monkeypatch):
    """The limit is twice the expected 32 KB, which chance passes with probability below 1e-20."""
    frame, received = spark.range(0, 200_000, 1, 4), []

    def watch(method):
        def watched(self):
            result = method(self)
            received.append(len(pickle.dumps(result)))
            return result

        monkeypatch.setattr(type(frame), method.__name__, watched)

    watch(type(frame).collect)
    watch(type(frame).toArrow)
    rss.add(rs.Sketch(capacity=1024, seed=8), frame, sf.col("id") % 50_000)
    assert 8 * 512 < sum(received) < 64_000


@pytest.mark.parametrize("keys", [10, 5000])
def test_an_empty_frame_acts_as_an_empty_list(spark, keys):
    ours, theirs = (rs.Sketch(capacity=1024, seed=5) for _ in range(2))
    for sketch in (ours, theirs):
        sketch.add(range(keys))
    rss.reset(ours, spark.range(0), "id")
    theirs.reset([])
    assert ours.to_bytes() == theirs.to_bytes()
    rss.add(ours, spark.range(0), "id")
    assert ours._sampler.keys == theirs._sampler.keys


def test_a_total_may_pass_the_limit_on_one_weight(spark):
    sketch = rs.Sketch("sum")
    rss.add(sketch, spark.range(0, 4, 1, 2), sf.lit("a"), sf.lit(1e100))
    assert sketch.estimate() == 4e100


@pytest.mark.parametrize("bad", ["-1.0", "nan", "inf", "1e+101"])
def test_a_bad_weight_changes_nothing(spark, bad):
    sketch = rs.Sketch("sum", capacity=1024)
    sketch.add(range(5000))
    before = sketch.to_bytes()
    # One key, so that a check after grouping would miss the negative weight.
    frame = spark.range(0, 100, 1, 2).selectExpr("1 AS k", f"if(id = 99, double('{bad}'), 1) AS w")
    with pytest.raises(rs.InputError) as refusal:
        rss.add(sketch, frame, "k", "w")
    assert str(refusal.value).startswith(f"Found the weight {bad}.")
    assert sketch.to_bytes() == before


def test_bad_arguments_are_explained(spark):
    sketch, frame = rs.Sketch(), spark.range(3).withColumn("text", sf.lit("1"))
    for arguments, message in [
        ((b"RSQL", frame, "id"), "Expected a Sketch, found a bytes"),
        ((sketch, [1, 2], "id"), "Expected a Spark DataFrame, found a list"),
        ((sketch, spark.readStream.format("rate").load(), "value"), "streaming.*Sink"),
        ((sketch, frame, None), "None as the key"),
        ((sketch, frame, ["id", "text"]), "as the key.*struct"),
        ((sketch, frame, sf.col("*")), "gives 2 columns"),
        ((sketch, frame, "di"), "'di' as the key.*`id`"),
        ((sketch, frame, "id", "key"), "'key' as the weight"),
        ((sketch, frame, "id", 2), "2 as the weight.*lit"),
        ((sketch, frame, "id", "text"), "weights of type string"),
    ]:
        with pytest.raises(rs.InputError, match=message):
            rss.add(*arguments)
    with pytest.raises(rs.InputError, match="Spark Column as the predicate"):
        rss.reset_where(sketch, sf.col("key") < 1)


def test_only_this_package_needs_pyspark_and_it_says_so():
    program = (
        "import sys; sys.modules['pyspark'] = None; import resettable_sql; print('core works'); "
        "import resettable_sql.spark"
    )
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout == "core works\n"
    assert "pip install 'resettable-sql[spark]'" in run.stderr.splitlines()[-1]
