"""The sink, under real streaming queries over a folder of JSON files."""

import json
import shutil

import pytest
from pyspark.errors import StreamingQueryException
from pyspark.sql import functions as sf

import resettable_sql as rs
from resettable_sql import spark as rss


class Feed:
    def __init__(self, spark, folder):
        self.spark, self.files = spark, 0
        self.source, self.checkpoint = folder / "source", folder / "checkpoint"
        self.store = folder / "store.parquet"
        self.source.mkdir()

    def write(self, *rows):
        self.files += 1
        lines = (json.dumps(dict(zip("kw", row, strict=True))) for row in rows)
        (self.source / f"{self.files}.json").write_text("\n".join(lines))

    def sink(self):
        return rss.Sink(self.store, rs.Sketch("sum"), "k", "w")

    def run(self, sink, shape=lambda frame: frame):
        """Start from the checkpoint, take what is new as one batch, and stop."""
        rows = shape(self.spark.readStream.schema("k string, w double").json(str(self.source)))
        writer = rows.writeStream.foreachBatch(sink).trigger(availableNow=True)
        writer.start(checkpointLocation=str(self.checkpoint)).awaitTermination()


@pytest.fixture
def feed(spark, tmp_path):
    return Feed(spark, tmp_path)


@pytest.fixture
def call(spark):
    """Calls a sink as a query would, without the seconds that a query takes."""
    spark.sparkContext.setLocalProperty("sql.streaming.queryId", "query")

    def call(sink, batch_id, rows):
        sink(spark.sql(f"FROM VALUES {rows} t(k, w, gone, at)").coalesce(1), batch_id)

    yield call
    spark.sparkContext.setLocalProperty("sql.streaming.queryId", None)


def changes_sink(folder, order="at", start=None):
    path = folder / "store.parquet"
    return rss.Sink(path, start or rs.Sketch("sum"), "k", "w", delete="gone", order=order)


def test_a_restart_applies_every_batch_once(feed):
    seen = []

    def crash_after_storing(frame, batch_id):
        feed.sink()(frame, batch_id)
        raise RuntimeError("power cut")

    def record(frame, batch_id):
        seen.append(batch_id)
        feed.sink()(frame, batch_id)

    # Stateful, so that a replay which left its rows unread would lose the state.
    def shape(frame):
        return frame.dropDuplicates()

    feed.write(("a", 1), ("b", 2))
    with pytest.raises(StreamingQueryException, match="power cut"):
        feed.run(crash_after_storing, shape)
    assert feed.sink().read().estimate() == 3
    feed.write(("a", 1), ("a", 10))
    feed.run(record, shape)
    assert seen == [0, 1]
    assert feed.sink().read().estimate() == 13


def test_a_checkpoint_that_is_new_or_set_back_drops_no_rows(feed, tmp_path):
    feed.write(("a", 1))
    feed.run(feed.sink())
    shutil.copytree(feed.checkpoint, tmp_path / "backup")
    feed.write(("b", 2))
    feed.run(feed.sink())
    before = feed.store.read_bytes()
    feed.write(("c", 4))

    shutil.rmtree(feed.checkpoint)
    shutil.copytree(tmp_path / "backup", feed.checkpoint)
    with pytest.raises(StreamingQueryException, match=r"batch 1: .* with 1 rows, not 2"):
        feed.run(feed.sink())

    shutil.rmtree(feed.checkpoint)
    with pytest.raises(StreamingQueryException, match=r"batch 0: .* another checkpoint"):
        feed.run(feed.sink())
    assert feed.store.read_bytes() == before


def test_only_the_next_batch_or_the_last_is_taken(call, tmp_path):
    sink, no_key = changes_sink(tmp_path), "(string(NULL), 1, false, 0)"
    with pytest.raises(rs.StatementError, match=r"batch 1: .* does not exist"):
        call(sink, 1, no_key)
    for batch_id in (0, 1):
        call(sink, batch_id, no_key)
    with pytest.raises(rs.StatementError, match=r"batch 0: .* ahead of its checkpoint, at batch 1"):
        call(sink, 0, no_key)
    with pytest.raises(rs.StatementError, match=r"batch 3: .* behind its checkpoint, at batch 1"):
        call(sink, 3, no_key)


def test_a_key_keeps_what_came_after_its_last_delete(call, tmp_path):
    start = rs.Sketch("cap(1000)")
    start.add([(name, 0.0) for name in ("old", "back", "kept")], [1, 2, 4])
    sink = changes_sink(tmp_path, start=start)
    rows = [
        ("'old'", "0D", "NULL", True, "NULL"),  # no insert to rank it against
        ("'back'", "0D", 8, False, 4),
        ("'back'", "double('-0.0')", -5, True, 3),  # a delete's weight is ignored
        ("'back'", "0D", 16, False, 2),
        ("'back'", "0D", "NULL", True, 2),  # a tie that the later delete settles
        ("NULL", "double('NaN')", 32, False, 1),
        ("NULL", "double('NaN')", "NULL", True, 2),
        ("'kept'", "0D", 64, False, "NULL"),
    ]
    values = (
        f"(named_struct('a', {a}, 'b', {b}), {w}, {gone}, {at})" for a, b, w, gone, at in rows
    )
    call(sink, 0, ", ".join(values))
    assert sink.read().estimate() == 8 + (4 + 64)
    assert start.estimate() == 7


def test_a_sampled_sketch_follows_deletes(spark, call, tmp_path):
    """False alarms: at most 1e-6, by the sketch's own bound."""
    start = rs.Sketch(capacity=16_384, noise="none", seed=7)
    start.add(range(40_000))
    sink = rss.Sink(tmp_path / "store", start, "k", delete=sf.col("id") % 3 == 0, order="id")
    # A key from 20,000 up gets two rows, and is left unless the second is a delete.
    sink(spark.range(0, 80_000, 1, 2).withColumn("k", 20_000 + sf.col("id") % 40_000), 0)
    exact = 20_000 + sum(i % 3 != 0 for i in range(40_000, 80_000))
    lower, upper = sink.read().bounds(1e-6)
    assert 0.85 * exact < lower < exact < upper < 1.15 * exact


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("(1, 1, false, 5), (1, 1, true, 5)", "whether 1 insert"),
        (
            "(1, 1, false, NULL), (1, 1, true, 5), (2, 1, false, 9), (2, 1, true, NULL), "
            "(2, 1, true, 1)",
            "whether 2 insert",
        ),
        ("(1, 1, NULL, 1), (2, 1, true, 1)", "delete column is NULL"),
        ("(1, -1, false, 1), (1, 1, true, 2)", "weight -1.0"),
        ("(1, 1, 'delete', 1)", "delete column of type string"),
        ("(1, 1, true, map(1, 1))", "'at' as the order"),
    ],
)
def test_unclear_changes_are_refused_whole(call, tmp_path, rows, message):
    with pytest.raises(rs.InputError, match=message):
        call(changes_sink(tmp_path), 0, rows)
    assert not (tmp_path / "store.parquet").exists()


@pytest.mark.parametrize(("order", "left"), [("struct(at, gone)", 2), ("gone", 0)])
def test_the_suggested_orders_let_the_delete_win(call, tmp_path, order, left):
    sink = changes_sink(tmp_path, order=sf.expr(order))
    call(sink, 0, "(1, 1, false, 5), (1, 0, true, 5), (1, 2, false, 6)")
    assert sink.read().estimate() == left


def test_misuse_is_explained(spark, tmp_path):
    path = tmp_path / "store.parquet"
    with pytest.raises(rs.InputError, match="Found delete alone"):
        rss.Sink(path, rs.Sketch(), "k", delete="gone")
    with pytest.raises(rs.InputError, match="Found order alone"):
        rss.Sink(path, rs.Sketch(), "k", order="at")
    with pytest.raises(rs.StatementError, match="outside a streaming query"):
        rss.Sink(path, rs.Sketch(), "id")(spark.range(1), 0)
