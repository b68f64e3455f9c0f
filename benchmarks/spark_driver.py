"""What reaches Spark's driver at 1x and 10x the rows: python benchmarks/spark_driver.py"""

import argparse
import os
import sys
import tempfile
import time
from unittest import mock

import numpy as np
from pyspark.sql import SparkSession
from pyspark.sql import functions as sf

import resettable_sql as rs
from resettable_sql import spark as rss
from resettable_sql.spark._batch import FrameBatch

PARTITIONS = 8


def local_session(folder):
    os.environ.update(PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1")
    return (
        SparkSession.builder.master("local[2]")
        .config("spark.driver.host", "127.0.0.1")
        .config("spark.driver.bindAddress", "127.0.0.1")
        .config("spark.driver.memory", "3g")
        .config("spark.ui.enabled", "false")
        .config("spark.ui.showConsoleProgress", "false")
        .config("spark.sql.shuffle.partitions", PARTITIONS)
        .config("spark.sql.warehouse.dir", folder)
        .getOrCreate()
    )


def result_bytes(spark):
    """Spark's own count of the bytes that all tasks so far have sent to the driver."""
    context = spark.sparkContext._jsc.sc()
    context.listenerBus().waitUntilEmpty()
    no_quantiles = spark.sparkContext._gateway.new_array(spark._jvm.double, 0)
    stages = context.statusStore().stageList(None, False, False, no_quantiles, None)
    return sum(stages.apply(i).resultSize() for i in range(stages.size()))


def measure(spark, update):
    """The keys drawn, the totals returned, the bytes of all task results, and the seconds."""
    drawn, summed = [], []
    candidates, totals = FrameBatch.candidates, FrameBatch.totals

    def counted_candidates(batch, rate, coins):
        keys = candidates(batch, rate, coins)
        drawn.append(len(keys))
        return keys

    def counted_totals(batch, keys):
        gains, masses = totals(batch, keys)
        summed.append(len(np.unique(keys.to_numpy()[gains > 0])))
        return gains, masses

    before, start = result_bytes(spark), time.perf_counter()
    with mock.patch.multiple(FrameBatch, candidates=counted_candidates, totals=counted_totals):
        update()
    seconds = time.perf_counter() - start
    return sum(drawn), sum(summed), result_bytes(spark) - before, seconds


def report(spark, rows):
    def frame(salt):
        # About 4 distinct keys for every 10 rows.
        key = sf.pmod(sf.xxhash64("id", sf.lit(salt)), int(rows * 0.45))
        return spark.range(0, rows, 1, PARTITIONS).select(key.alias("k"))

    sketch, first, second = rs.Sketch(seed=1), frame(1), frame(2)
    both, odd = first.union(second), sf.col("k") % 2 == 1
    for name, update, left in [
        ("first add", lambda: rss.add(sketch, first, "k"), first),
        ("second add", lambda: rss.add(sketch, second, "k"), both),
        ("reset half", lambda: rss.reset(sketch, both.where(odd), "k"), both.where(~odd)),
    ]:
        drawn, summed, size, seconds = measure(spark, update)
        start = time.perf_counter()
        exact = left.agg(sf.count_distinct("k")).first()[0]
        print(
            f"| {name} | {rows:,} | {drawn:,} | {summed:,} | {size / 1e6:.2f} "
            f"| {sketch.estimate() / exact - 1:+.1%} | {seconds:.1f} "
            f"| {time.perf_counter() - start:.1f} |",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000, help="the rows at 1x")
    rows = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder, local_session(folder) as spark:
        warm_up = spark.range(0, 200_000, 1, PARTITIONS)
        rss.add(rs.Sketch(), warm_up, "id")
        print("| update | rows | keys drawn | totals | MB to driver | error | s | exact count, s |")
        print("|---" * 8 + "|")
        report(spark, rows)
        report(spark, 10 * rows)


if __name__ == "__main__":
    main()
