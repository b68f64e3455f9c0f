"""Names for the array types used throughout."""

from typing import Any, TypeAlias

import numpy as np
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


def as_mask(booleans: Column) -> Mask:
    mask: Mask = booleans.to_numpy(zero_copy_only=False)
    return mask
