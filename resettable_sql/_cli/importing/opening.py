"""Telling a file's format from its content, which a pipe has too, and decoding its text."""

import codecs
import gzip
import io
import re
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from pathlib import Path

from ..._engines.model import Row
from ...errors import InputError
from ..scripts import encoding_of
from . import delimited, objects
from .source import NUMBER, Field, Source, Spelling, exactly

_BLOCK = 1 << 20
_JSON = re.compile(r'\s*(\[\s*)?\{\s*["}]|\s*\[\s*\]\s*$')
_UNREADABLE = {
    b"PK\x03\x04": "a workbook or a ZIP archive. Save the sheet as CSV, or unpack it",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it from zstdcat into --import -",
}


def open_source(
    name: str, spelling: Spelling, columns: list[str], folder: Path, ask: Callable[[str], list[Row]]
) -> Source:
    """Text, and a pipe's bytes, are copied into `folder`. `columns` help to find the header."""
    origin, copy = "standard input" if name == "-" else name, folder / "rows"
    with _bytes_of(name, origin) as blocks:
        first = next(blocks, b"")
        for mark, what in _UNREADABLE.items():
            if first.startswith(mark):
                raise InputError(f"Cannot import {origin}: it is {what}.")
        blocks = chain([first], blocks)
        if first.startswith(b"PAR1\x15"):
            if not _starts_with(name, first[:4]):
                with copy.open("wb") as file:
                    file.writelines(blocks)
            return _parquet(copy if copy.exists() else Path(name), origin, ask)
        texts = _decoded(blocks, spelling.encoding or encoding_of(first), origin)
        head = next(texts).lstrip("\ufeff")
        if _JSON.match(head):
            return objects.read(head, texts, copy, origin, ask)
        return delimited.read(head, texts, copy, origin, columns, spelling)


@contextmanager
def _bytes_of(name: str, origin: str) -> Iterator[Iterator[bytes]]:
    if name == "-" and sys.stdin is None:
        raise InputError("Standard input is closed. Name a file to import.")
    try:
        with open(sys.stdin.fileno() if name == "-" else name, "rb", closefd=name != "-") as file:
            stream = gzip.GzipFile(fileobj=file) if file.peek(1)[:1] == b"\x1f" else file
            yield iter(partial(stream.read, _BLOCK), b"")
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"Cannot import {origin}: {reason}.") from None


def _starts_with(name: str, mark: bytes) -> bool:
    """Whether a file on disk does, as it stands."""
    if name == "-" or not Path(name).is_file():
        return False
    with open(name, "rb") as file:
        return file.read(len(mark)) == mark


def _decoded(blocks: Iterator[bytes], encoding: str, origin: str) -> Iterator[str]:
    """With a line feed for every line break."""
    decoder, line = codecs.getincrementaldecoder(encoding)(), 1
    breaks = io.IncrementalNewlineDecoder(None, translate=True)
    for block in chain(blocks, [b""]):
        try:
            text = breaks.decode(decoder.decode(block, final=not block), final=not block)
        except UnicodeError as error:
            data, place = getattr(error, "object", block), getattr(error, "start", 0)
            line += breaks.decode(data[:place].decode(encoding, "replace"), True).count("\n")
            raise InputError(
                f"Line {line} of {origin} has the byte 0x{data[place]:02X}, which is not valid "
                f"{encoding.upper()} there. Name its encoding, as in --encoding cp1252."
            ) from None
        if "\0" in text:
            line += text.partition("\0")[0].count("\n")
            raise InputError(
                f"Line {line} of {origin} has a NUL character, so it is not text. "
                "Import CSV, TSV, JSON lines or Parquet."
            )
        line += text.count("\n")
        yield text


def _parquet(path: Path, origin: str, ask: Callable[[str], list[Row]]) -> Source:
    reader = f"read_parquet({exactly(path)})"
    found = ask(f"DESCRIBE FROM {reader}")
    fields = [Field(name, f"c{i}", kind) for i, (name, kind, *_) in enumerate(found)]
    labels = ", ".join([*(field.sql for field in fields), NUMBER])
    return Source(origin, f"{reader} WITH ORDINALITY AS file({labels})", fields)
