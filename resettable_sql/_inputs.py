"""Python lists and NumPy, pandas, Polars and Arrow columns, as Arrow."""

from collections.abc import Iterable, Mapping
from datetime import datetime
from decimal import Decimal
from numbers import Number
from typing import Any

import numpy as np
import pyarrow as pa

from ._sketch.arrays import Column
from ._sketch.keys import contiguous, tuples, with_members
from .errors import InputError


def as_column(values: Any, what: str) -> Column:
    """`what` names the argument in errors. A data frame or a 2-D array gives tuples."""
    if isinstance(values, str | bytes | Mapping) or not (
        isinstance(values, Iterable) or hasattr(values, "__arrow_c_stream__")
    ):
        raise InputError(
            f"{what} must be a list or a column, found {values!r:.80}. "
            "Put a single value in a list."
        )
    try:
        return _convert(values)
    except (pa.ArrowException, OverflowError, TypeError, UnicodeError) as error:
        raise InputError(f"Cannot read {what}: {error}. Give them all one plain type.") from None


def weights_column(weights: Any, rows: int) -> Column | None:
    if isinstance(weights, Number):
        return pa.repeat(as_column([weights], "weights")[0], rows)
    return None if weights is None else as_column(weights, "weights")


def _convert(values: Any) -> Column:
    library = type(values).__module__.partition(".")[0]
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return contiguous(values)
    if library == "pandas" and values.ndim == 2:
        members = [_convert(column) for _, column in values.items()]
        return pa.StructArray.from_arrays(members, [str(name) for name in values.columns])
    if library == "pandas" and values.dtype == object:
        return _from_list(values.to_numpy(object, na_value=None).tolist())
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return tuples([_convert(member) for member in values.T])
    if library == "pandas" or (isinstance(values, np.ndarray) and values.dtype.kind not in "OUST"):
        return contiguous(pa.array(values))
    if hasattr(values, "__arrow_c_stream__"):
        return contiguous(pa.chunked_array(values))
    return _from_list(values.tolist() if isinstance(values, np.ndarray) else list(values))


def _from_list(values: list[Any]) -> Column:
    classes = set(map(type, values)) - {type(None)}
    if classes and all(issubclass(found, tuple) for found in classes):
        return _from_tuples(values)
    # Arrow would convert these mixtures silently, and so merge keys that differ.
    if len(classes) > 1 and not any(
        all(issubclass(found, family) for found in classes) for family in (Number, str, datetime)
    ):
        raise TypeError(f"they mix {' and '.join(sorted(found.__name__ for found in classes))}")
    if any(issubclass(found, datetime) for found in classes):
        if len({value.tzinfo is None for value in values if value is not None}) > 1:
            raise TypeError("they mix times with and without a zone")
        if any(getattr(value, "nanosecond", 0) for value in values):
            zone = next(value for value in values if value is not None).tzinfo and "UTC"
            return pa.array(values, pa.timestamp("ns", zone))
    try:
        return pa.array(values)
    except OverflowError:
        return pa.array([v if v is None else Decimal(v) for v in values], pa.decimal128(38, 0))


def _from_tuples(values: list[Any]) -> Column:
    widths = {len(value) for value in values if value is not None}
    if len(widths) > 1 or widths == {0}:
        raise TypeError(f"the tuples have {' and '.join(map(str, sorted(widths)))} members")
    blank = (None,) * widths.pop()
    members = [_from_list(list(m)) for m in zip(*(v or blank for v in values), strict=True)]
    return with_members(pa.array([v and True for v in values]), members, tuples(members).type)
