"""The sample's Zstandard frame, and how far a BLOB may expand. See docs/format.md."""

import os

import pyarrow as pa

from ..errors import FormatError, InputError

# A sample may always take FREE_BYTES, and beyond that MAX_EXPANSION times its frame.
FREE_BYTES = 64 << 20
MAX_EXPANSION = 4096
_SETTING = "RESETTABLE_SQL_MAX_EXPANSION"
_READ_SIZE = 1 << 22
_EMPTY_BLOCK = bytes(3)


def compressed(stream: bytes, size: int) -> bytes:
    """A frame that every reader accepts. One that would expand too far gets empty blocks."""
    frame: bytes = pa.compress(stream, "zstd", asbytes=True)
    missing = size // MAX_EXPANSION + 1 - len(frame)
    if size <= FREE_BYTES or missing <= 0:
        return frame
    start = _first_block(frame)
    return frame[:start] + _EMPTY_BLOCK * (missing // len(_EMPTY_BLOCK) + 1) + frame[start:]


def _first_block(frame: bytes) -> int:
    """After the magic, the descriptor, and the window, dictionary and size fields that it names."""
    descriptor = frame[4]
    single_segment = descriptor >> 5 & 1
    dictionary, size = (0, 1, 2, 4)[descriptor & 3], (single_segment, 2, 4, 8)[descriptor >> 6]
    return 5 + (not single_segment) + dictionary + size


def check_expansion(frame: memoryview, size: int) -> None:
    """The refusal names neither length, since both follow the secret sample."""
    if size > FREE_BYTES and size > (most := _max_expansion()) * len(frame):
        raise FormatError(
            f"This sketch claims a sample of over {FREE_BYTES >> 20} MiB and over {most:,} times "
            "its own size, so it may be forged. If you trust it, set the environment variable "
            f"{_SETTING} higher: 32768 admits any sketch."
        )


def _max_expansion() -> int:
    text = os.environ.get(_SETTING, "").strip() or str(MAX_EXPANSION)
    if not (text.isdecimal() and len(text) < 20 and int(text) >= MAX_EXPANSION):
        raise InputError(
            f"Cannot use {text!r:.80} as {_SETTING}. Use a whole number from {MAX_EXPANSION} up."
        )
    return int(text)


def decompressed(frame: memoryview, size: int) -> memoryview:
    """Read in pieces, so that memory follows the bytes that are there and not the claimed size."""
    stream = bytearray()
    with pa.CompressedInputStream(pa.BufferReader(frame), "zstd") as reader:
        # Not `read`, which leaks its buffer when the frame is damaged.
        while len(stream) <= size and (
            piece := reader.read_buffer(min(size + 1 - len(stream), _READ_SIZE))
        ):
            stream += piece
    if len(stream) > size:
        raise ValueError("size")
    return memoryview(stream)
