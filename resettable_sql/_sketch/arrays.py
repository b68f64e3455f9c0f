"""The array types used throughout, and small conversions of them."""

from collections.abc import Iterable, Iterator
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]

# pyarrow ships no type information.
Column: TypeAlias = Any
ColumnType: TypeAlias = Any
Table: TypeAlias = Any


def fixed_width_values(column: Column, dtype: str) -> NDArray[Any]:
    """The column's value buffer without a copy. What lies under a NULL is arbitrary."""
    if not len(column):
        return np.empty(0, dtype)
    width = np.dtype(dtype).itemsize
    return np.frombuffer(column.buffers()[1], dtype, len(column), column.offset * width)


def is_bytes(column_type: ColumnType) -> bool:
    return bool(pa.types.is_large_string(column_type) or pa.types.is_large_binary(column_type))


def offsets_of(column: Column) -> Indices:
    """Where each value of a column of bytes starts, and where the last one ends."""
    if not len(column):
        return np.zeros(1, np.int64)
    return np.frombuffer(column.buffers()[1], np.int64, len(column) + 1, column.offset * 8)


def gathered(
    batches: Iterable[Any], most_rows: int, most_bytes: int
) -> Iterator[tuple[Table, bool]]:
    """Record batches joined into tables, each with whether it is full, so that more may follow."""
    pending, rows, size = [], 0, 0
    for batch in batches:
        pending.append(batch)
        rows, size = rows + batch.num_rows, size + batch.get_total_buffer_size()
        if rows >= most_rows or size >= most_bytes:
            yield pa.Table.from_batches(pending), True
            pending, rows, size = [], 0, 0
    if rows:
        yield pa.Table.from_batches(pending), False


def as_mask(booleans: Column) -> Mask:
    mask: Mask = booleans.to_numpy(zero_copy_only=False)
    return mask
