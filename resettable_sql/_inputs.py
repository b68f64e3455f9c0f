"""Python lists and NumPy, pandas, Polars and Arrow columns, as Arrow."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import date, datetime, time
from decimal import Decimal
from numbers import Number, Real
from typing import Any

import numpy as np
import pyarrow as pa

from ._sketch.arrays import Column
from ._sketch.keys import contiguous, tuples, with_members
from .errors import InputError

_NUMPY_NUMBERS = (np.integer, np.floating, np.bool_)
_PANDAS_NULLS = ("NAType", "NaTType")
_TIMES = (Number, date, str, np.datetime64, pa.Scalar)


def checked_column(values: object, what: str) -> Column:
    """`what` names the argument in errors. A data frame or a 2-D array gives tuples."""
    single = isinstance(values, str | bytes | bytearray | Mapping) or (
        isinstance(values, np.ndarray) and not values.ndim
    )
    if single or not (isinstance(values, Iterable) or hasattr(values, "__arrow_c_stream__")):
        raise InputError(
            f"{what} must be a list or a column, found {values!r:.80}. "
            "Put a single value in a list."
        )
    try:
        column = _convert(values)
        _check_text(column)
        return column
    except (pa.ArrowException, ArithmeticError, TypeError, ValueError) as error:
        raise InputError(f"Cannot read {what}: {error}. Give them all one plain type.") from None


def _check_text(column: Column) -> None:
    """Arrow lets a text column hold any bytes, and a BLOB with invalid UTF-8 would not open."""
    if pa.types.is_struct(column.type):
        for member in column.flatten():
            _check_text(member)
    elif pa.types.is_dictionary(column.type):
        _check_text(column.dictionary)
    elif isinstance(column.type, pa.BaseExtensionType):
        _check_text(column.storage)
    elif column.type in (pa.string(), pa.large_string(), pa.string_view()):
        column.validate(full=True)


def weights_column(weights: object, rows: int) -> Column | None:
    if isinstance(weights, Number | np.bool_):
        return pa.repeat(_weights([weights])[0], rows)
    return None if weights is None else _weights(weights)


def times_column(times: object, rows: int) -> Column | None:
    if isinstance(times, _TIMES):
        return one_time(times).take(np.zeros(rows, np.int32))
    return None if times is None else checked_column(times, "times")


def one_time(value: object) -> Column:
    if not (value is None or isinstance(value, _TIMES)):
        raise InputError(
            f"Expected one time, found {value!r:.80}. Use a datetime, a date, a number or ISO text."
        )
    if isinstance(value, pa.Scalar):
        return pa.repeat(value, 1)
    return checked_column(np.array([value]) if isinstance(value, np.generic) else [value], "times")


def _weights(weights: Any) -> Column:
    if isinstance(weights, list | tuple):
        # Unlike keys, weights may be rounded, so numbers of any size and class can mix.
        classes = set(map(type, weights)) - {type(None)}
        if classes != {float} and all(issubclass(found, Real | Decimal) for found in classes):
            with suppress(OverflowError, ValueError):
                weights = [weight if weight is None else float(weight) for weight in weights]
    return checked_column(weights, "weights")


def _convert(values: Any) -> Column:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return contiguous(values)
    libraries = {base.__module__.partition(".")[0] for base in type(values).__mro__}
    from_pandas = "pandas" in libraries
    if "polars" in libraries and _holds_polars_objects(values):
        raise TypeError("Polars exports the addresses of Python objects, not their values")
    if from_pandas and values.ndim == 2:
        members = [_convert(column) for _, column in values.items()]
        return pa.StructArray.from_arrays(members, [str(name) for name in values.columns])
    if from_pandas and getattr(values, "nlevels", 1) > 1:
        return tuples([_convert(values.get_level_values(i)) for i in range(values.nlevels)])
    if from_pandas and values.dtype == "category":  # older Arrow would drop the categories' zone
        coded = getattr(values, "array", values)
        return _convert(coded.categories).take(pa.array(coded.codes, mask=coded.codes < 0))
    if from_pandas and values.dtype == object:
        return _from_list(values.to_numpy(object, na_value=None).tolist())
    if isinstance(values, np.matrix):
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.ndim == 2:
        return tuples([_convert(member) for member in values.T])
    if from_pandas or (isinstance(values, np.ndarray) and values.dtype.kind not in "OUST"):
        return contiguous(pa.array(values))
    if hasattr(values, "__arrow_c_stream__"):
        return contiguous(pa.chunked_array(values))
    return _from_list(values.tolist() if isinstance(values, np.ndarray) else list(values))


def _holds_polars_objects(values: Any) -> bool:
    column_types = values.dtypes if hasattr(values, "dtypes") else [getattr(values, "dtype", None)]
    return any(str(column_type) == "Object" for column_type in column_types)


def _from_list(values: list[Any]) -> Column:
    classes = set(map(type, values)) - {type(None)}
    if blanks := {found for found in classes if found.__name__ in _PANDAS_NULLS}:
        return _from_list([None if type(value) in blanks else value for value in values])
    numbers = {found for found in classes if issubclass(found, _NUMPY_NUMBERS)} - {np.timedelta64}
    if numbers and len(classes) > 1:
        # Arrow would cut a float16 down to an integer.
        values = [value.item() if type(value) in numbers else value for value in values]
        classes = set(map(type, values)) - {type(None)}
    if bool in classes and classes & {int, float}:
        return _from_list([int(value) if type(value) is bool else value for value in values])
    if classes and all(issubclass(found, dict) for found in classes):
        return _from_dicts(values)
    if classes and all(issubclass(found, tuple) for found in classes):
        return _from_tuples(values)
    # Arrow would convert these mixtures silently, and so merge keys that differ.
    if len(classes) > 1 and not any(
        all(issubclass(found, family) for found in classes) for family in (Number, str, datetime)
    ):
        raise TypeError(f"they mix {' and '.join(sorted(found.__name__ for found in classes))}")
    if any(issubclass(found, time) for found in classes) and any(v and v.tzinfo for v in values):
        raise TypeError("a time of day has a zone")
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


def _from_dicts(values: list[Any]) -> Column:
    names = next(value for value in values if value is not None).keys()
    if any(value is not None and value.keys() != names for value in values):
        raise TypeError("the dicts have different names")
    column = _from_tuples([v if v is None else tuple(v[name] for name in names) for v in values])
    return with_members(column, column.flatten(), pa.struct((name, pa.null()) for name in names))


def _from_tuples(values: list[Any]) -> Column:
    widths = {len(value) for value in values if value is not None}
    if len(widths) > 1 or widths == {0}:
        raise TypeError(f"the tuples have {' and '.join(map(str, sorted(widths)))} members")
    blank = (None,) * widths.pop()
    members = [_from_list(list(m)) for m in zip(*(v or blank for v in values), strict=True)]
    return with_members(pa.array([v and True for v in values]), members, tuples(members).type)
