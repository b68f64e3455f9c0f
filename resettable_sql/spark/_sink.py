"""A `foreachBatch` sink that applies each micro-batch to a stored sketch exactly once."""

import os

from pyspark.sql import Column, DataFrame

from .._python_sketch import Sketch
from ..errors import InputError, StatementError
from ._changes import apply_changes
from ._columns import check_arguments, projected
from ._snapshots import Snapshots
from ._store import Record, Store
from ._updates import check_sketch

# Spark keeps this id in the checkpoint, so it survives a restart and changes with the checkpoint.
_QUERY_ID = "sql.streaming.queryId"
_START_OVER = (
    "Restore the store and the checkpoint from the same moment, or start a new checkpoint with a "
    "new store. To carry the sketch over, use Sink(new_path, old_sink.read(), ...) and a source "
    "that holds only the rows not yet applied."
)


class Sink:
    """Keeps a sketch in the Parquet file at `path`. Pass it to `writeStream.foreachBatch`.

    A new store begins as a copy of `start`. A row for which `delete` is true resets its key, and
    any other adds its weight. `order` ranks a key's inserts and deletes within a micro-batch.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        start: Sketch,
        key: str | Column,
        weight: str | Column | None = None,
        *,
        delete: str | Column | None = None,
        order: str | Column | None = None,
    ) -> None:
        check_sketch(start)
        self._columns = {"key": key, "weight": weight, "delete": delete, "order": order}
        check_arguments(**self._columns)
        if (delete is None) != (order is None):
            raise InputError(
                f"Found {'order' if delete is None else 'delete'} alone. Pass both delete and "
                "order, or neither. The rows of a micro-batch have no order of their own, so name "
                "a column, such as an offset, that says whether an insert came before a delete."
            )
        self._store = Store(path)
        self._start = start.to_bytes()
        self._settings = _settings(start)
        self.read()  # A store that cannot be used should fail here, and not inside the query.

    def read(self) -> Sketch:
        """A copy of the sketch as of the last stored batch. Changing it leaves the store alone."""
        return self._sketch(self._store.read())

    def __call__(self, frame: DataFrame, batch_id: int) -> None:
        changes = projected(frame, **self._columns)
        query_id = frame.sparkSession.sparkContext.getLocalProperty(_QUERY_ID)
        if query_id is None:
            raise StatementError(
                "The sink was called outside a streaming query. Pass it to foreachBatch, or call "
                "it on the thread that foreachBatch runs on. For a plain DataFrame, use add()."
            )
        with self._store.locked(), Snapshots() as snapshots:
            stored = self._store.read()
            self._check_position(stored, query_id, batch_id)
            # Read even a replayed batch: a stateful query saves its state only as it is read.
            changes = snapshots.take(changes)
            rows = changes.count()
            if stored is not None and stored.batch_id == batch_id:
                self._check_replay(stored, rows)
                return
            sketch = self._sketch(stored)
            with sketch._updating() as sampler:
                apply_changes(sampler, changes, snapshots)
            self._store.write(Record(query_id, batch_id, rows, sketch.to_bytes()))

    def _sketch(self, stored: Record | None) -> Sketch:
        sketch = Sketch.from_bytes(self._start if stored is None else stored.blob)
        if _settings(sketch) != self._settings:
            raise InputError(
                f"The store {self._store.path} holds a sketch of {_settings(sketch)}, and `start` "
                f"is one of {self._settings}. Make them agree, or choose another path."
            )
        return sketch

    def _check_position(self, stored: Record | None, query_id: str, batch_id: int) -> None:
        """Allow the next batch or the last one again, which is all that a restart can bring."""
        if stored is None:
            if batch_id == 0:
                return
            problem = "does not exist, and the checkpoint is past its first batch"
        elif stored.query_id != query_id:
            problem = f"belongs to another checkpoint (query {stored.query_id}, not {query_id})"
        elif batch_id < stored.batch_id:
            problem = f"is ahead of its checkpoint, at batch {stored.batch_id}"
        elif batch_id > stored.batch_id + 1:
            problem = f"is behind its checkpoint, at batch {stored.batch_id}"
        else:
            return
        raise self._out_of_step(batch_id, problem)

    def _check_replay(self, stored: Record, rows: int) -> None:
        """A checkpoint that was set back by one batch cuts that batch anew, under the same id."""
        if rows != stored.batch_rows:
            problem = f"already holds that batch with {stored.batch_rows:,} rows, not {rows:,}"
            raise self._out_of_step(stored.batch_id, problem)

    def _out_of_step(self, batch_id: int, problem: str) -> StatementError:
        return StatementError(
            f"Cannot apply batch {batch_id}: the store {self._store.path} {problem}. {_START_OVER}"
        )


def _settings(sketch: Sketch) -> str:
    sampler = sketch._sampler
    options = sampler.options
    return f"{sampler.statistic} (capacity={options.capacity}, noise={options.noise})"
