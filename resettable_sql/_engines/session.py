"""Running the user's statements and our own queries on one connection."""

import sqlite3
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import FrameType
from typing import Any, NamedTuple, Protocol

import duckdb

from .._sql.parameters import Parameters, Values
from .model import Chunk, Chunks, Name, Outcome, Row, Sketches

Raw = duckdb.DuckDBPyConnection | sqlite3.Connection
Query = str | duckdb.Statement
ParameterSets = Iterable[Parameters] | None


class Handle(Protocol):
    """What runs a user's statement and holds its result: a DuckDB connection or a SQLite cursor."""

    @property
    def rowcount(self) -> int: ...
    def execute(self, query: str, /) -> object: ...
    def fetchall(self) -> Sequence[object]: ...


class Call(NamedTuple):
    """How the user asked for some SQL to run."""

    handle: Handle
    method: str  # execute, executemany or sql
    sql: Query
    parameters: Any  # Parameters, or for executemany ParameterSets
    caller: FrameType


class Session(Protocol):
    Error: type[Exception]
    mutex: AbstractContextManager[bool]  # held while the session is in use
    raw: Raw
    uploads_by_row: bool  # and not a column at a time

    def run(self, call: Call) -> object:
        """Run it as typed, as if from the caller's frame."""

    def finished(self, result: object) -> object:
        """The result of a write, in a form that other statements do not disturb."""
        return result

    def present(self, call: Call, outcome: Outcome) -> object:
        """What `run` would have returned for a statement with this outcome."""

    def acting_for(self, caller: FrameType) -> AbstractContextManager[None]:
        """Let the queries inside find the caller's data frames."""
        return nullcontext()

    def steady(self) -> AbstractContextManager[None]:
        """Around work that leaves the user's transaction and search path as they were."""
        return nullcontext()

    def translated(self, error: Exception) -> BaseException:
        """The package's error that an engine error carries, or the engine error itself."""

    def rows(self, sql: str, values: Values | None = None) -> list[Row]: ...

    def write(self, sql: str, parameter_sets: Sequence[Parameters]) -> int:
        """Run a write once for each of the user's parameter sets, and count the rows."""

    def chunks(self, sql: str, numbers: int, values: Values | None = None) -> Chunks:
        """The query's columns, some rows at a time. All but the last `numbers` are keys.

        The session can run nothing else until the iterator is exhausted or closed. The query is
        bound once, so its source may be a pipe.
        """

    def uploaded(
        self, columns: dict[str, str], chunks: Sequence[Chunk]
    ) -> AbstractContextManager[str]:
        """A relation of the chunks' rows, with the given column names and types."""

    def update_rows(self, table: Name, rows: Sketches, is_whole: bool = False) -> None:
        """With `is_whole`, the table has one row."""

    def note_settings(self) -> None:
        """Read the settings that a side session must share, while no result is pending."""
        return
