"""Keys whose type varies from row to row, as SQLite's do.

They are a struct with one field set in each row. A whole real is held as an integer, since
SQLite counts 1 and 1.0 as one value.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .arrays import Column, ColumnType, as_mask

CLASSES = (pa.int64(), pa.float64(), pa.large_string(), pa.large_binary())
MIXED = pa.struct(zip(("$integer", "$real", "$text", "$blob"), CLASSES, strict=True))
_PYTHON_CLASSES = (int, float, str, bytes)


def from_values(values: Sequence[object]) -> Column:
    """A mixed column of ints, floats, strs, bytes and Nones."""
    present = set(map(type, values)) - {type(None)}
    if strangers := sorted(found.__name__ for found in present.difference(_PYTHON_CLASSES)):
        raise InputError(f"Found a key of type {strangers[0]}. Use numbers, text or BLOBs.")
    try:
        return _assemble(_fields(values, present))
    except (OverflowError, UnicodeError):
        raise InputError(
            "Found an integer key beyond 64 bits, or text that is not Unicode. Pass it as a BLOB."
        ) from None


def _fields(values: Sequence[object], present: set[type]) -> list[Column]:
    fields = []
    for python_class, arrow_type in zip(_PYTHON_CLASSES, CLASSES, strict=True):
        if python_class not in present:
            fields.append(pa.nulls(len(values), arrow_type))
        elif len(present) == 1:
            fields.append(pa.array(values, arrow_type))
        else:
            fields.append(
                pa.array([v if type(v) is python_class else None for v in values], arrow_type)
            )
    return fields


def to_values(column: Column) -> list[object]:
    if column.type != MIXED:
        return list(column.to_pylist())
    rows = zip(*(field.to_pylist() for field in column.flatten()), strict=True)
    return [next((value for value in row if value is not None), None) for row in rows]


def widened(column: Column) -> Column:
    """A column of one of the CLASSES, or a mixed one, in the form that compares as SQLite does."""
    if column.type == MIXED:
        fields = column.flatten()
    else:
        fields = [column if column.type == t else pa.nulls(len(column), t) for t in CLASSES]
    if fields[1].null_count < len(column):
        reals = fields[1].to_numpy(zero_copy_only=False)
        whole = (reals == np.floor(reals)) & (reals >= -(2.0**63)) & (reals < 2.0**63)
        integers = pa.array(np.where(whole, reals, 0).astype(np.int64), mask=~whole)
        fields[0] = pc.coalesce(fields[0], integers)
        fields[1] = pc.if_else(whole, None, fields[1])
    return _assemble(fields)


def narrowed(column: Column) -> Column:
    """A mixed column in a plain type if it holds one class only, otherwise in comparable form."""
    used = [field for field in column.flatten() if field.null_count < len(field)]
    if len(used) > 1:
        return widened(column)
    return used[0] if used else pa.nulls(len(column))


def holds(column_type: ColumnType) -> bool:
    return column_type == MIXED or column_type in CLASSES


def _assemble(fields: list[Column]) -> Column:
    missing = None
    if all(field.null_count for field in fields):
        missing = pa.array(np.logical_and.reduce([as_mask(field.is_null()) for field in fields]))
    return pa.StructArray.from_arrays(fields, fields=list(MIXED), mask=missing)
