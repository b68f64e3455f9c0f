"""The sample of a version 1 BLOB: one Arrow IPC record batch. See docs/format.md."""

import struct

import numpy as np
import pyarrow as pa
from pyarrow import types

from .arrays import Column, ColumnType, Floats
from .keys import is_canonical

_DELTA_FROM = b"delta_from"
_GAP_TYPES = (pa.uint8(), pa.uint16(), pa.uint32(), pa.uint64())


def unpack(
    stream: memoryview, size: int, weighted: bool, most_rows: int
) -> tuple[Column, Floats | None]:
    """Raises ValueError, or one of Arrow's errors, if the stream is not such a sample."""
    if len(stream) != size:
        raise ValueError("size")
    messages = pa.ipc.MessageReader.open_stream(pa.py_buffer(stream))
    message = messages.read_next_message()
    # Arrow would read any message as a schema, unverified, and can crash on one that is not.
    if message.type != "schema":
        raise ValueError("message")
    schema = pa.ipc.read_schema(message)
    if schema.names != ["key", "amount"][: 1 + weighted]:
        raise ValueError("columns")
    key_field = schema.field(0)
    base = (key_field.metadata or {}).get(_DELTA_FROM)
    if not (is_canonical(key_field.type) if base is None else key_field.type in _GAP_TYPES):
        raise ValueError("key type")
    if weighted and schema.field(1).type != pa.float64():
        raise ValueError("amount type")
    message = messages.read_next_message()
    if message.type != "record batch" or _may_be_compressed(message):
        raise ValueError("message")
    batch = pa.ipc.read_record_batch(message, schema)
    batch.validate()
    # Buffers that overlap would multiply in size at the first update, and so would the rows of a
    # tuple whose members all have the null type, which take no bytes.
    claimed = sum(buffer.size for column in batch.columns for buffer in column.buffers() if buffer)
    if batch.num_rows > min(most_rows, len(stream)) or claimed > len(stream):
        raise ValueError("length")
    plain = schema.set(0, key_field.with_type(_without_ranges(key_field.type)))
    pa.ipc.read_record_batch(message, plain).validate(full=True)
    if any(column.null_count for column in batch.columns):
        raise ValueError("NULL")
    keys = batch.column(0)
    if base is not None:
        keys = pa.array(keys.to_numpy().cumsum(dtype=np.uint64).view(np.int64) + np.int64(base))
    return keys, batch.column(1).to_numpy() if weighted else None


def _without_ranges(key_type: ColumnType) -> ColumnType:
    """The same layout, free of Arrow's range checks: they refuse 24:00 and 39-digit integers."""
    if types.is_struct(key_type):
        # Reading each name refuses one that is not UTF-8.
        return pa.struct([(field.name, _without_ranges(field.type)) for field in key_type])
    if types.is_decimal(key_type) or types.is_time(key_type):
        return pa.binary(key_type.byte_width)
    return key_type


def _may_be_compressed(message: pa.Message) -> bool:
    """Arrow allocates whatever a compressed buffer claims, and has no way to ask beforehand."""
    if message.metadata_version != pa.ipc.MetadataVersion.V5:
        return True
    flatbuffer = message.metadata.to_pybytes()

    def read(layout: str, position: int) -> int:
        return int(struct.unpack_from(layout, flatbuffer, position)[0])

    def field_offset(table: int, index: int) -> int:
        vtable, slot = table - read("<i", table), 4 + 2 * index
        return read("<H", vtable + slot) if slot < read("<H", vtable) else 0

    root = read("<I", 0)
    header = root + field_offset(root, 2)  # Message.header
    return field_offset(header + read("<I", header), 3) != 0  # RecordBatch.compression
