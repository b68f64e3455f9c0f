"""The sample as bytes: a count of rows, the keys, amounts and times. See docs/format.md.

bulk/_kernels.c writes and reads the same bytes for integers and texts in order.
"""

import struct
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import types

from . import packing
from .arrays import (
    Column,
    ColumnType,
    Floats,
    Ticks,
    as_column,
    as_mask,
    as_numpy,
    fixed_width_values,
    is_bytes,
    is_rising,
    offsets_of,
)
from .keys import MAX_TUPLE_DEPTH, MAX_TUPLE_MEMBERS, is_canonical
from .packing import Cursor

# A type's position is its code.
_INTEGERS = (
    *(pa.int64(), pa.uint64(), pa.date32(), pa.time64("us"), pa.time64("ns")),
    *(pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")),
)
TYPES = (pa.null(), *_INTEGERS, pa.float32(), pa.float64(), pa.large_string(), pa.large_binary())
_DECIMAL, _TUPLE = len(TYPES), len(TYPES) + 1
_HAS_NULLS, _RELATIVE = 1, 2
_MOST_WHOLE = 2.0**53


def pack(keys: Column, amounts: Floats | None, times: Ticks | None) -> tuple[bytes, int, bool]:
    """The bytes, the sample's size, and whether the keys were in order and so are compact."""
    writer, relative = _Writer(), _in_order(keys)
    writer.parts.append(struct.pack("<I", len(keys)))
    writer.column(keys, relative)
    if amounts is not None:
        whole = amounts.max(initial=0) <= _MOST_WHOLE and (amounts == np.floor(amounts)).all()
        writer.column(as_column(amounts.astype(np.int64) if whole else amounts))
    if times is not None and len(times):
        writer.parts += packing.pack_times(times)
        writer.opened += times.nbytes
    data = b"".join(writer.parts)
    return data, max(writer.opened, len(data)), relative


def unpack(
    data: memoryview, size: int, weighted: bool, timed: bool, most_rows: int
) -> tuple[Column, Floats | None, Ticks | None]:
    """Raises ValueError, struct.error or one of Arrow's errors if the bytes are not a sample."""
    reader = _Reader(Cursor(data), size)
    [rows] = reader.cursor.fields("<I")
    if rows > most_rows:
        raise ValueError("rows")
    keys = reader.column(rows)
    if keys.null_count or types.is_null(keys.type) or not is_canonical(keys.type):
        raise ValueError("keys")
    amounts = None
    if weighted:
        column = reader.column(rows)
        if column.null_count or column.type not in (pa.int64(), pa.float64()):
            raise ValueError("amounts")
        amounts = as_numpy(column).astype(np.float64, copy=False)
    times = reader.times(rows) if timed else None
    if reader.cursor.left or size != max(reader.opened, len(data)):
        raise ValueError("size")
    return keys, amounts, times


def _in_order(keys: Column) -> bool:
    if keys.type == pa.int64():
        return is_rising(as_numpy(keys))
    if not is_bytes(keys.type):
        return False
    # A glance spares most samples that are in no order the full comparison.
    return all(
        pc.all(pc.less_equal(some[:-1], some[1:]), min_count=0).as_py()
        for some in (keys[:16], keys)
    )


def _row_width(column_type: ColumnType) -> int:
    """What a row counts towards the sample's size, apart from its text and its members."""
    if types.is_struct(column_type):
        return 0
    if types.is_null(column_type):
        return 1
    return 8 if is_bytes(column_type) else int(column_type.byte_width)


class _Writer:
    def __init__(self) -> None:
        self.parts: list[bytes] = []
        self.opened = 0

    def column(self, column: Column, relative: bool = False) -> None:
        found, write = column.type, self.parts.append
        self.opened += len(column) * _row_width(found)
        has_nulls = bool(column.null_count) and not types.is_null(found)
        form = _HAS_NULLS * has_nulls | _RELATIVE * relative
        if types.is_struct(found):
            write(struct.pack("<BBH", _TUPLE, form, found.num_fields))
        elif types.is_decimal(found):
            write(bytes([_DECIMAL, form, found.precision, found.scale]))
        else:
            write(bytes([TYPES.index(found), form]))
        if has_nulls:
            write(np.packbits(as_mask(column.is_valid()), bitorder="little").tobytes())
        if types.is_struct(found):
            for field, member in zip(found, column.flatten(), strict=True):
                name = field.name.encode()
                write(struct.pack("<I", len(name)) + name)
                self.column(member)
        elif column.null_count < len(column):
            self._values(column.drop_null() if has_nulls else column, relative)

    def _values(self, column: Column, relative: bool) -> None:
        if is_bytes(column.type):
            offsets = offsets_of(column)
            text = np.frombuffer(column.buffers()[2] or b"", np.uint8)[offsets[0] : offsets[-1]]
            self.opened += len(text)
            self.parts += packing.pack_texts(text, offsets - offsets[0], relative)
        elif column.type in _INTEGERS:
            values = fixed_width_values(column, f"<i{column.type.byte_width}")
            self.parts += packing.pack_integers(values.astype(np.int64, copy=False), relative)
        else:
            self.parts.append(fixed_width_values(column, f"V{column.type.byte_width}").tobytes())


class _Reader:
    """Counts each column against the sample's size before it allocates for it."""

    def __init__(self, cursor: Cursor, size: int) -> None:
        self.cursor, self.opened, self._size, self._members = cursor, 0, size, 0

    def _claim(self, size: int) -> None:
        self.opened += size
        if self.opened > self._size:
            raise ValueError("size")

    def column(self, rows: int, depth: int = 0) -> Column:
        code, form = self.cursor.fields("BB")
        if code > _TUPLE or form & ~_forms(code):
            raise ValueError("type")
        if code == _TUPLE:
            return self._tuples(rows, form, depth)
        found = pa.decimal128(*self.cursor.fields("BB")) if code == _DECIMAL else TYPES[code]
        self._claim(rows * _row_width(found))
        if types.is_null(found):
            return pa.nulls(rows)
        present = self._present(rows, form)
        count = rows if present is None else int(np.count_nonzero(present))
        if not count:
            return pa.nulls(rows, found)
        values = self._values(found, count, bool(form & _RELATIVE))
        if present is None:
            return values
        return values.take(as_column(present.cumsum(dtype=np.int32) - 1, present))

    def times(self, rows: int) -> Ticks:
        self._claim(8 * rows)
        return packing.unpack_times(self.cursor, rows) if rows else np.empty(0, np.int64)

    def _present(self, rows: int, form: int) -> NDArray[np.bool_] | None:
        if not form & _HAS_NULLS:
            return None
        bits = self.cursor.array((rows + 7) // 8)
        return np.unpackbits(bits, count=rows, bitorder="little").view(np.bool_)

    def _tuples(self, rows: int, form: int, depth: int) -> Column:
        [width] = self.cursor.fields("<H")
        self._members += width
        if not width or depth > MAX_TUPLE_DEPTH or self._members > 5 * MAX_TUPLE_MEMBERS:
            raise ValueError("tuple")
        present, names, members = self._present(rows, form), [], []
        for _ in range(width):
            names.append(str(self.cursor.take(*self.cursor.fields("<I")), "utf-8"))
            members.append(self.column(rows, depth + 1))
        missing = None if present is None else as_column(~present)
        return pa.StructArray.from_arrays(members, names, mask=missing)

    def _values(self, found: ColumnType, count: int, relative: bool) -> Column:
        parts: tuple[NDArray[Any], ...]
        if is_bytes(found):
            parts = packing.unpack_texts(self.cursor, count, relative, self._claim)
        elif found in _INTEGERS:
            values = packing.unpack_integers(self.cursor, count, relative)
            parts = (values.astype(f"<i{found.byte_width}", copy=False),)
        else:
            parts = (self.cursor.array(count * found.byte_width).copy(),)  # to align it
        column = pa.Array.from_buffers(found, count, [None, *map(pa.py_buffer, parts)])
        if types.is_large_string(found):
            column.validate(full=True)
        return column


def _forms(code: int) -> int:
    """The bits of the form that a type may set."""
    if code < len(TYPES) and (TYPES[code] in _INTEGERS or is_bytes(TYPES[code])):
        return _HAS_NULLS | _RELATIVE
    return _HAS_NULLS if code else 0
