"""The sink's file: one Parquet row with a BLOB and the last batch in it. See docs/spark.md."""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from ..errors import FormatError, InputError

VERSION = 1
_SCHEMA = pa.schema(
    [
        ("store_version", pa.int32()),
        ("query_id", pa.string()),
        ("batch_id", pa.int64()),
        ("batch_rows", pa.int64()),
        ("sketch", pa.binary()),
    ]
)


class Record(NamedTuple):
    query_id: str
    batch_id: int
    batch_rows: int
    blob: bytes


class Store:
    def __init__(self, path: object) -> None:
        text = os.fspath(path) if isinstance(path, str | os.PathLike) else None
        if not isinstance(text, str) or "://" in text or "\0" in text or os.path.isdir(text or "."):
            raise InputError(
                f"Cannot use {path!r:.200} as the store. "
                "Pass the path of a file on a disk that is local to the driver or mounted on it."
            )
        self.path = Path(text).resolve()
        if not self.path.parent.is_dir():
            raise InputError(f"The store's folder {self.path.parent} does not exist. Create it.")

    def read(self) -> Record | None:
        try:
            data = self.path.read_bytes()
        except FileNotFoundError:
            return None
        try:
            with pq.ParquetFile(pa.BufferReader(data), page_checksum_verification=True) as file:
                table = file.read(use_threads=False)
            (row,) = table.to_pylist()
        except (pa.ArrowException, OSError, ValueError):
            raise self._unreadable() from None
        version = row.pop("store_version", None)
        if isinstance(version, int) and version > VERSION:
            raise FormatError(
                f"The store {self.path} has version {version}, and this release reads up to "
                f"{VERSION}. Upgrade resettable-sql."
            )
        if version != VERSION or table.schema != _SCHEMA or None in row.values():
            raise self._unreadable()
        return Record(*row.values())

    def write(self, record: Record) -> None:
        """Replace the file in one step, and durably: Spark commits the batch right afterwards."""
        table = pa.table([[value] for value in (VERSION, *record)], schema=_SCHEMA)
        draft = self._beside("tmp")
        draft.unlink(missing_ok=True)
        try:
            with open(draft, "xb", opener=_open_privately) as file:
                pq.write_table(
                    table,
                    file,
                    compression="none",
                    use_dictionary=False,
                    write_statistics=False,
                    write_page_checksum=True,
                )
                file.flush()
                os.fsync(file.fileno())
            with suppress(FileNotFoundError):
                shutil.copymode(self.path, draft)
            os.replace(draft, self.path)
        finally:
            draft.unlink(missing_ok=True)
        folder = os.open(self.path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep out other writers, so that two new queries cannot both find the store absent."""
        import fcntl  # POSIX only, and nothing else in the package needs it

        with open(self._beside("lock"), "ab") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    def _beside(self, suffix: str) -> Path:
        return self.path.with_name(f".{self.path.name}.{suffix}")

    def _unreadable(self) -> FormatError:
        return FormatError(
            f"The file {self.path} is damaged, or is not the store of a Sink. "
            "Restore it together with its checkpoint, or choose another path."
        )


def _open_privately(path: str, flags: int) -> int:
    """The BLOB holds raw keys."""
    return os.open(path, flags, 0o600)
