"""The array types used throughout, and small conversions of them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.integer[Any]]
Mask: TypeAlias = NDArray[np.bool_]
Ticks: TypeAlias = NDArray[np.int64]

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


def is_rising(values: NDArray[Any]) -> bool:
    """Whether no value is below the one before it."""
    return bool((values[:-1] <= values[1:]).all())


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


# Arrow's own conversions import pandas if it is installed, which takes longer than most sketches.


def as_mask(booleans: Column) -> Mask:
    """For a column without NULLs."""
    bits = np.frombuffer(booleans.buffers()[1] or b"", np.uint8)[booleans.offset // 8 :]
    skipped = booleans.offset % 8
    return np.unpackbits(bits, count=skipped + len(booleans), bitorder="little")[skipped:].view(
        bool
    )


def as_numpy(numbers: Column) -> NDArray[Any]:
    """For a column without NULLs."""
    found = numbers.type
    kind = "f" if pa.types.is_floating(found) else "i" if pa.types.is_signed_integer(found) else "u"
    return fixed_width_values(numbers, f"{kind}{found.byte_width}")


def as_column(values: NDArray[Any], present: Mask | None = None) -> Column:
    """Numbers or booleans, with NULLs where they are not `present`."""
    data = _bits(values) if values.dtype == bool else pa.py_buffer(np.ascontiguousarray(values))
    buffers = [None if present is None else _bits(present), data]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def as_blobs(values: Sequence[bytes]) -> Column:
    offsets = np.fromiter(map(len, [b"", *values]), np.int64).cumsum()
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(values))]
    return pa.Array.from_buffers(pa.large_binary(), len(values), buffers)


def _bits(mask: Mask) -> pa.Buffer:
    return pa.py_buffer(np.packbits(mask, bitorder="little"))
