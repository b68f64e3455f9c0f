"""Frozen copies of DataFrames, so that every pass of an update reads the same rows."""

from contextlib import ExitStack, suppress

from pyspark.sql import DataFrame


class Snapshots(ExitStack):
    """Holds copies on the executors until the `with` block ends."""

    def take(self, frame: DataFrame) -> DataFrame:
        # cache() would silently recompute a lost block, perhaps to other rows. This fails instead.
        snapshot = frame.localCheckpoint(eager=True)
        self.callback(_release, snapshot)
        return snapshot


def _release(snapshot: DataFrame) -> None:
    # DataFrame.unpersist() does not reach a checkpoint. Should this route fail, Spark frees the
    # blocks at a later garbage collection, which is no reason to lose the update.
    with suppress(Exception):
        blocks = snapshot._jdf.queryExecution().logical().rdd()
        blocks.context().unpersistRDD(blocks.id(), False)
