"""What marks a BLOB as a sketch, in any version: its first bytes and its checksum."""

import struct
import zlib

import pyarrow as pa
import pyarrow.compute as pc

from ..errors import InputError
from .arrays import Column

MAGIC = b"RSQL"
# An empty sketch of version 2.
LEAST_SIZE = 36
_CHECKSUM = struct.Struct("<I")


def sealed(body: bytes) -> bytes:
    return body + _CHECKSUM.pack(zlib.crc32(body))


def is_sealed(data: bytes | memoryview) -> bool:
    return data[-4:] == _CHECKSUM.pack(zlib.crc32(data[:-4]))


def refuse_sketches(keys: Column) -> None:
    """Counting sketches is how people try to merge them, and it gives a plausible wrong number."""
    if pa.types.is_struct(keys.type):
        for member in keys.flatten():
            refuse_sketches(member)
    elif pa.types.is_large_binary(keys.type) and keys.null_count < len(keys):
        suspects = keys.filter(pc.starts_with(keys, MAGIC))
        if any(len(key) >= LEAST_SIZE and is_sealed(key) for key in suspects.to_pylist()):
            raise InputError(
                "Found a sketch as a key, and sketches do not merge. For a total, sketch the rows "
                "themselves, without GROUP BY or with ROLLUP. If no key is in two groups, "
                "sum(robust_estimate(s)) gives it too."
            )
