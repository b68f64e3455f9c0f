"""What the reader of any format gives the loader."""

import glob
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from ..._sql.lexer import literal

# The column that numbers a source's rows from 1.
NUMBER = "_rs_number"


class Spelling(NamedTuple):
    """How the file is written, where it cannot tell us itself."""

    encoding: str | None
    nulls: list[str]
    decimal: str | None
    date_formats: list[str]


class Field(NamedTuple):
    name: str
    sql: str
    type: str  # DuckDB's name for it


class Check(NamedTuple):
    """A row fails if `condition` is true. The message says `complaint`, with `shown` in its {}."""

    condition: str
    shown: str
    complaint: str


@dataclass
class Source:
    origin: str
    # A DuckDB relation, over which the fields and checks are written.
    rows: str
    fields: list[Field]
    checks: list[Check] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    # Semicolons are for countries that write 1,5 and 1.000.
    has_semicolons: bool = False

    def place_of(self, number: int) -> str:
        return f"Row {number} of {self.origin}"

    def explain(self, error: Exception) -> str | None:
        """The message for an error of DuckDB's reader."""
        return None


def exactly(path: Path) -> str:
    """The path for a reader, which would take it for a pattern."""
    return f"{literal(glob.escape(str(path.absolute())))}, hive_partitioning = false"
