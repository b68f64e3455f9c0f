"""Canonical keys: Arrow columns in which two keys are equal exactly when their bits are."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from ..errors import InputError
from .arrays import Column, ColumnType, as_mask, fixed_width_values
from .mixed import CLASSES, MIXED

MAX_TUPLE_DEPTH = 8
MAX_TUPLE_MEMBERS = 1000
_MICROSECONDS = {"s": 10**6, "ms": 10**3}
_INFINITE_TICKS = 2**63 - 1
_PLAIN_TYPES = frozenset(
    [*CLASSES, pa.null(), pa.uint64(), pa.float32(), pa.date32(), pa.time64("us"), pa.time64("ns")]
    + [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")]
)


def is_tuple(key_type: ColumnType) -> bool:
    return bool(types.is_struct(key_type) and key_type != MIXED)


def is_canonical(key_type: ColumnType) -> bool:
    level, members = [key_type], 0
    for _ in range(MAX_TUPLE_DEPTH + 1):
        members += sum(found.num_fields for found in level if is_tuple(found))
        if members > MAX_TUPLE_MEMBERS or not all(map(_is_canonical_part, level)):
            return False
        level = [field.type for found in level if is_tuple(found) for field in found]
        if not level:
            return True
    return False


def _is_canonical_part(key_type: ColumnType) -> bool:
    if is_tuple(key_type):
        return bool(key_type.num_fields)
    if isinstance(key_type, pa.BaseExtensionType):
        return False
    if types.is_decimal128(key_type):
        return bool(0 <= key_type.scale <= key_type.precision <= 38)
    return key_type == MIXED or key_type in _PLAIN_TYPES


def tuples(members: Sequence[Column]) -> Column:
    """Tuple keys from one column for each member, named as DuckDB names them."""
    return pa.StructArray.from_arrays(members, [f"element{i + 1}" for i in range(len(members))])


def with_members(column: Column, members: Sequence[Column], like: ColumnType) -> Column:
    """The tuple column with other members, named as in `like`. NULL tuples stay NULL."""
    missing = column.is_null() if column.null_count else None
    return pa.StructArray.from_arrays(members, [field.name for field in like], mask=missing)


def contiguous(column: Column) -> Column:
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks > 1 and types.is_dictionary(column.type):
        # Arrow cannot unite dictionaries that hold a NULL or outgrow their index type.
        return pa.concat_arrays([_converted(chunk) for chunk in column.chunks])
    return column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()


def canonical(column: Column) -> Column:
    try:
        keys = _converted(contiguous(column))
    except pa.ArrowInvalid as error:
        raise InputError(f"Cannot read the keys: {error}. Correct them, or cast them.") from None
    if not is_canonical(keys.type):
        raise InputError(
            f"Cannot use keys of type {column.type!s:.200}. Keys are numbers, text, BLOBs, UUIDs, "
            f"enums, dates, times and tuples of these, at most {MAX_TUPLE_DEPTH} deep and with at "
            f"most {MAX_TUPLE_MEMBERS:,} members. "
            "Use epoch_us(key) for an interval and key::VARCHAR for the rest."
        )
    return keys


def _converted(column: Column) -> Column:
    found = column.type
    if isinstance(found, pa.BaseExtensionType):
        return _from_extension(column)
    if types.is_dictionary(found):
        return _converted(column.dictionary).take(column.indices)
    if found == MIXED:
        members = column.flatten()
        return with_members(
            column, [members[0], _one_zero_one_nan(members[1]), *members[2:]], MIXED
        )
    if types.is_struct(found) and found.num_fields:
        return with_members(column, [_converted(member) for member in column.flatten()], found)
    if types.is_floating(found):
        return _one_zero_one_nan(column.cast(pa.float32()) if found == pa.float16() else column)
    if types.is_timestamp(found):
        return _timestamps(column)
    plain = _plain_type(found)
    return column if plain == found else column.cast(plain)


def _plain_type(found: ColumnType) -> ColumnType:
    if types.is_boolean(found) or (types.is_integer(found) and found != pa.uint64()):
        return pa.int64()
    if types.is_string(found) or types.is_string_view(found):
        return pa.large_string()
    if types.is_binary(found) or types.is_binary_view(found) or types.is_fixed_size_binary(found):
        return pa.large_binary()
    if types.is_decimal(found) and found.precision <= 38:
        return pa.decimal128(found.precision, found.scale)
    if types.is_time32(found):
        return pa.time64("us")
    return pa.date32() if types.is_date(found) else found


def _one_zero_one_nan(column: Column) -> Column:
    if column.null_count == len(column):
        return column
    values = fixed_width_values(column, f"f{column.type.byte_width}")
    with np.errstate(invalid="ignore"):
        return _like(column, np.where(np.isnan(values), np.nan, values + 0.0), column.type)


def _timestamps(column: Column) -> Column:
    unit, zone = column.type.unit, column.type.tz and "UTC"
    if unit not in _MICROSECONDS:
        return column.view(pa.timestamp(unit, zone))
    ticks = column.view(pa.int64())
    infinite = pc.is_in(ticks, pa.array([_INFINITE_TICKS, -_INFINITE_TICKS]))
    try:
        scaled = pc.multiply_checked(ticks, pc.if_else(infinite, 1, _MICROSECONDS[unit]))
    except pa.ArrowInvalid:
        raise InputError("A timestamp key is out of range. Cast the keys to integers.") from None
    return scaled.view(pa.timestamp("us", zone))


def _from_extension(column: Column) -> Column:
    name = getattr(column.type, "type_name", column.type.extension_name)
    if name in ("arrow.bool8", "arrow.json"):
        return _converted(column.storage)
    if name == "arrow.uuid":
        return _uuid_text(column.storage)
    if name == "hugeint":
        return column.storage.view(pa.decimal128(38, 0))
    return unsigned_128_text(column.storage) if name == "uhugeint" else column


def unsigned_128_text(column: Column) -> Column:
    """Unsigned 128-bit integers as decimal text: Arrow has no type that DuckDB reads them from."""
    wide = np.zeros((len(column), 2), "V16")
    wide[:, 0] = fixed_width_values(column, "V16")
    decimals = _like(column, wide.view("V32").ravel(), pa.binary(32)).view(pa.decimal256(76, 0))
    return decimals.cast(pa.large_string())


def _uuid_text(column: Column) -> Column:
    """UUIDs in the text form that DuckDB exports, so that both routes give the same key."""
    digits = np.frombuffer(fixed_width_values(column, "V16").tobytes().hex().encode(), np.uint8)
    dashed = np.insert(digits.reshape(-1, 32), [8, 12, 16, 20], ord("-"), axis=1)
    text = _like(column, np.ascontiguousarray(dashed).view("V36").ravel(), pa.binary(36))
    return text.cast(pa.large_binary()).view(pa.large_string())


def _like(column: Column, values: np.ndarray, value_type: ColumnType) -> Column:
    """Fixed-width `values` as a column that is NULL where `column` is."""
    validity = None
    if column.null_count:
        validity = pa.py_buffer(np.packbits(as_mask(column.is_valid()), bitorder="little"))
    return pa.Array.from_buffers(value_type, len(column), [validity, pa.py_buffer(values)])
