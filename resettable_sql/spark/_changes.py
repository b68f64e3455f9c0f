"""A micro-batch of inserts and deletes, as one reset and then one add.

A key ends at the sum of its inserts after its last delete, so the earlier ones are dropped.
"""

from pyspark.sql import DataFrame, functions
from pyspark.sql.functions import col

from .._sketch.sampler import Sampler
from ..errors import InputError
from ._columns import counted
from ._snapshots import Snapshots
from ._updates import add_batch, batch_for, reset_batch


def apply_changes(sampler: Sampler, changes: DataFrame, snapshots: Snapshots) -> None:
    """`changes` is a snapshot with `key`, perhaps `weight`, and perhaps `delete` and `order`."""
    values = [name for name in ("key", "weight") if name in changes.columns]
    keyed = changes.where(col("key").isNotNull())
    has_deletes = "delete" in changes.columns and _has_deletes(keyed)
    inserts = keyed.where(~col("delete")) if has_deletes else keyed
    # This also refuses a bad weight that a later delete would have hidden.
    batch = batch_for(sampler, inserts.select(*values), snapshots)
    if has_deletes:
        deletes = keyed.where(col("delete"))
        if batch.size:
            lasting = _lasting(counted(inserts), deletes, values, snapshots)
            batch = batch_for(sampler, lasting, snapshots)
        reset_batch(sampler, batch_for(sampler, deletes.select("key"), snapshots))
    if batch.size:
        add_batch(sampler, batch)


def _has_deletes(changes: DataFrame) -> bool:
    flags = {row[0] for row in changes.select("delete").distinct().collect()}
    if None in flags:
        raise InputError(
            "Found a row whose delete column is NULL, so it is neither an insert nor a delete. "
            "Filter out such rows, or decide with coalesce(delete, lit(False))."
        )
    return True in flags


def _lasting(
    inserts: DataFrame, deletes: DataFrame, values: list[str], snapshots: Snapshots
) -> DataFrame:
    """The inserts that come after every delete of their key."""
    last_deletes = deletes.groupBy("key").agg(
        functions.max("order").alias("last_delete"),
        functions.bool_or(col("order").isNull()).alias("unordered"),
    )
    never_deleted = col("unordered").isNull()
    comparable = ~col("unordered") & (col("order") != col("last_delete"))
    lasts = functions.when(never_deleted, True).when(comparable, col("order") > col("last_delete"))
    # Without the hint Spark may broadcast the deletes, which takes them through the driver.
    joined = inserts.join(last_deletes.hint("merge"), "key", "left")
    judged = snapshots.take(joined.select(*values, lasts.alias("lasts")))
    if unclear := judged.where(col("lasts").isNull()).count():
        raise InputError(
            f"Cannot tell whether {unclear:,} insert(s) came before or after the last delete of "
            "their key: the order is equal or NULL. Pass an order that settles it, such as "
            "struct('time', 'is_delete'), which lets the delete win, and restart the query."
        )
    return judged.where(col("lasts")).select(*values)
