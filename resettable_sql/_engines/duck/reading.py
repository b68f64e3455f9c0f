"""A query's rows as chunks, each read while the one before it is sketched."""

from collections.abc import Callable, Iterator
from functools import partial
from queue import SimpleQueue
from threading import Thread

import duckdb
import pyarrow as pa
from duckdb import DuckDBPyConnection
from duckdb.sqltypes import DuckDBPyType

from ..._sketch.arrays import Table, gathered
from ..._sketch.keys import contiguous
from ..._sketch.sample import MAX_CHUNK
from ..model import Chunk, Chunks
from .types import as_keys

# DuckDB sends a row group at a time, but each chunk costs a pass over the sample. The last row
# group of a chunk must still fit in what a sampler takes at once.
BATCH_ROWS, _CHUNK_ROWS, _CHUNK_BYTES = 1 << 17, MAX_CHUNK - (1 << 17), 32 << 20


def read_chunks(
    session: DuckDBPyConnection,
    reader: pa.RecordBatchReader,
    types: list[DuckDBPyType],
    numbers: int,
) -> Chunks:
    key_types = types[: len(types) - numbers]
    tables = gathered(reader, _CHUNK_ROWS, _CHUNK_BYTES)
    try:
        yield from _read_ahead(session, partial(_next_chunk, tables, key_types))
    finally:
        reader.close()


def _read_ahead(session: DuckDBPyConnection, read: Callable[[], tuple[Chunk, bool]]) -> Chunks:
    # Ctrl-C can leave an executor's locks held for ever. SimpleQueue is proof against it.
    asks, answers = SimpleQueue[bool](), SimpleQueue[tuple[Chunk, bool] | BaseException]()

    def answer() -> None:
        while asks.get():
            try:
                answers.put(read())
            except BaseException as error:
                answers.put(error)

    (chunk, more), thread = read(), Thread(target=answer, daemon=True)
    try:
        if more:
            thread.start()
        while more:
            asks.put(True)
            yield chunk
            if isinstance(found := answers.get(), BaseException):
                raise found
            chunk, more = found
    finally:
        asks.put(False)
        while thread.is_alive():
            # An interrupt aborts the transaction, so a quick read may finish first.
            thread.join(timeout=1)
            if thread.is_alive():
                session.interrupt()
    if chunk:
        yield chunk


def _next_chunk(
    tables: Iterator[tuple[Table, bool]], key_types: list[DuckDBPyType]
) -> tuple[Chunk, bool]:
    """The chunk, which has no columns if no rows were left, and whether more may follow."""
    try:
        table, more = next(tables, (pa.table({}), False))
    except (OSError, pa.ArrowException) as error:
        raise _engine_error(error) from None
    columns = table.columns
    keys = list(map(as_keys, columns, key_types))
    return keys + list(map(contiguous, columns[len(keys) :])), more


def _engine_error(error: Exception) -> BaseException:
    """Arrow's reader turns an error in the middle of a query into text."""
    kind = str(error).partition(" Error:")[0].replace(" ", "")
    if kind.upper() == "INTERRUPT":
        return KeyboardInterrupt()
    error_class: type[Exception] = getattr(duckdb, f"{kind}Exception", duckdb.Error)
    return error_class(str(error))
