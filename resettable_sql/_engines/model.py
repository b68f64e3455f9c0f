"""The plain values that views and engines exchange."""

import math
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass
from enum import IntEnum, StrEnum
from typing import Any, NamedTuple

import numpy as np
from duckdb import DuckDBPyRelation

from .._sketch.arrays import Column, Floats, Indices, as_blobs, as_column
from .._sketch.counters import Counter
from .._sql.lexer import fold_case
from .._sql.parameters import Values
from ..errors import StatementError

# Between the parts of a nested schema's path. It is part of the file format.
NESTING = "\x1f"
# What a query of ours gives. Only the SQL says what each value is.
Row = tuple[Any, ...]
Chunk = list[Column]
Chunks = Generator[Chunk, None, None]
# The counter that a sketch reached, by view, group, sketch and the counter that it started from.
Steps = dict[tuple[str, int, int, Counter], Counter]
# The column that numbers the rows given to a Matcher.
ROW = "_rs_row"
ROW_IDS = ("rowid", "_rowid_", "oid")


class Routine(str):
    """SQL that recurs, and holds no expression of the user's. Settings cannot change how it parses,
    so a session may keep it parsed."""


class Name(NamedTuple):
    """Where a table or view lives. SQLite has no schemas, so there `schema` is empty."""

    database: str
    schema: str
    name: str

    @classmethod
    def of(cls, parts: Sequence[str]) -> "Name":
        return cls(parts[0], NESTING.join(parts[1:-1]), parts[-1])

    @property
    def parts(self) -> list[str]:
        return [part for part in (self.database, *self.schema.split(NESTING), self.name) if part]

    def beside(self, name: str) -> "Name":
        return self._replace(name=name)

    def same_as(self, other: "Name") -> bool:
        return all(fold_case(a) == fold_case(b) for a, b in zip(self, other, strict=True))


class Located(NamedTuple):
    name: Name
    kind: str  # table, view, or a phrase for what cannot be tracked


class Change(IntEnum):
    """What a row of the change log says. The numbers are part of the file format."""

    INSERTED = 0
    # This weight may have arrived, and the table has the key's total.
    UPDATED = 1
    REMOVED = 2
    REBUILD = 3
    # The transaction that wrote this cannot see every committed row, so a later one must rebuild.
    REBUILD_LATER = 4


class State(StrEnum):
    """How a view's stored sketches stand to its table. The listing shows these words."""

    CURRENT = "current"
    PENDING = "pending"
    UNTRACKED = "untracked"


def marking(log: str, change: Change) -> str:
    """The statement that leaves a request for a rebuild in a log."""
    return f"INSERT INTO {log} (change) VALUES ({change.value})"


class Sketches(NamedTuple):
    """Rows of a state table, without their groups."""

    columns: dict[str, str]  # the names and types of the figures, and then of the BLOBs
    ids: Indices
    figures: Floats  # a row for each id, with NaN for NULL
    blobs: list[list[bytes]]  # a list for each column

    def as_chunk(self) -> Chunk:
        figures = [as_column(each, ~np.isnan(each)) for each in self.figures.T]
        return [as_column(self.ids), *figures, *map(as_blobs, self.blobs)]

    def as_values(self) -> Iterator[tuple[list[object], tuple[bytes, ...], int]]:
        figures = ([None if math.isnan(x) else x for x in row] for row in self.figures.tolist())
        return zip(figures, zip(*self.blobs, strict=True), self.ids.tolist(), strict=True)


class Flow(NamedTuple):
    """Rows on their way into a stream, which only one query may read."""

    rows: str
    values: Values
    checks: list[str]  # what that query must compute, for a bad cast to fail
    quick_rows: str | None = None  # the same, for a query that compares no text


@dataclass(frozen=True)
class Outcome:
    """The result of a statement that the wrapper carried out itself."""

    rowcount: int = -1
    returned: DuckDBPyRelation | None = None  # the rows of a RETURNING clause


class Busy(StatementError):
    """Another transaction is in the way. Nothing has been read or changed, so a retry is safe."""

    def __init__(self, subject: str) -> None:
        super().__init__(
            f"Another transaction is changing {subject}, or did so after this one began. "
            "Let it end, then run this transaction again."
        )
