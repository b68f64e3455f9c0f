"""Reading SQL as editors save it."""

import codecs
import os
import re
from pathlib import Path
from typing import NamedTuple

from ..errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}


class Script(NamedTuple):
    text: str
    # Where it came from, if its lines are worth numbering.
    origin: str | None = None


def from_typed(sql: str) -> Script:
    return Script(_decoded(os.fsencode(sql), "the SQL"))


def from_file(path: Path) -> Script:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Name a file of SQL.") from None
    return from_bytes(data, str(path))


def from_bytes(data: bytes, origin: str) -> Script:
    text = _decoded(data, origin)
    # Files joined with `cat` keep their marks, and those joined with `copy` end in Ctrl-Z.
    text = re.sub("(?m)^\ufeff+", "", text).removesuffix("\x1a")
    return Script(_with_line_feeds(text), origin)


def _decoded(data: bytes, origin: str) -> str:
    encoding = encoding_of(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        raise InputError(
            f"Line {line} of {origin} has the byte 0x{data[error.start]:02X}, which is not valid "
            f"{encoding.upper()} there. Save it as UTF-8."
        ) from None
    if "\0" in text:
        line = text.partition("\0")[0].count("\n") + 1
        raise InputError(
            f"Line {line} of {origin} has a NUL character, so it is not SQL text. "
            "Save SQL as UTF-8, and name a database without -f."
        )
    return text


def encoding_of(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # SQL, like most headers, starts with an ASCII character, whose other byte in UTF-16 is zero.
    if data[:2].count(0) == 1:
        return "utf-16-le" if data[0] else "utf-16-be"
    return "utf-8"


def _with_line_feeds(text: str) -> str:
    """Where some lines end in a bare line feed, a carriage return may be a string's data."""
    if "\n" not in text:
        return text.replace("\r", "\n")
    return text.replace("\r\n", "\n") if text.count("\n") == text.count("\r\n") else text
