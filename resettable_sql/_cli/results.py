"""Running one statement for its rows, as values that lose nothing when printed."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import duckdb
from duckdb.sqltypes import DuckDBPyType

from .._connection.connection import Connection
from .._connection.duck_relation import unwrapped
from .._engines.duck.relation import summarised
from .._engines.duck.types import members_of
from .._sql.statements import Statement

_QUERY_VERBS = ("select", "from", "with", "values", "table", "pivot", "unpivot", "(")
_STATUS_COLUMNS = (["Count"], ["Success"])
# Python holds these exactly. It would turn a month into 30 days, and infinity into the year 9999.
_EXACT_TYPES = {
    *(sign + size + "int" for sign in ("", "u") for size in ("tiny", "small", "big", "huge")),
    *("integer", "uinteger", "decimal", "float", "double", "boolean", "varchar"),
}


class Numeral(str):
    """A number that DuckDB can hand over only as text."""


class Result(NamedTuple):
    columns: list[str]
    rows: Iterable[Sequence[object]]


def result_of(connection: Connection, statement: Statement) -> Result | None:
    """None for a statement that only acts, so that both engines print the same."""
    found = connection.sql(statement.text)
    if statement.dialect == "sqlite":
        return Result([c[0] for c in found.description], found) if found.description else None
    if found is None:
        return None
    if _is_status(statement, found.columns):
        found.fetchall()
        return None
    if any(lexeme.key == "summarize" for lexeme in statement.lexemes):
        found = summarised(unwrapped(found), in_text=True)
    casts = [_printable_column(place, kind) for place, kind in enumerate(found.types, 1)]
    rows: Iterable[Sequence[object]] = found.project(", ".join(casts)).iter_rows()
    if any(wide := [kind.id == "bignum" for kind in found.types]):
        rows = ([Numeral(v) if w and v else v for v, w in zip(r, wide, strict=True)] for r in rows)
    return Result(found.columns, rows)


def _is_status(statement: Statement, columns: list[str]) -> bool:
    if statement.verb != "explain" and any(not write.nested for write in statement.writes):
        return not statement.gives_rows
    return columns in _STATUS_COLUMNS and statement.verb not in _QUERY_VERBS


def _printable_column(place: int, kind: DuckDBPyType) -> str:
    if kind.id == "float":  # 0.1, not 0.10000000149011612
        return f"CAST(CAST(#{place} AS VARCHAR) AS DOUBLE) AS c{place}"
    printable = _printable_type(kind)
    value = f"#{place}" if printable == kind else f"CAST(#{place} AS {printable})"
    return f"{value} AS c{place}"


def _printable_type(kind: DuckDBPyType) -> DuckDBPyType:
    if kind.id in ("list", "array"):
        return duckdb.list_type(_printable_type(kind.child))
    if kind.id == "map":
        return duckdb.map_type(*map(_printable_type, members_of(kind)))
    if kind.id == "struct":
        return duckdb.struct_type({name: _printable_type(kind[name]) for name, _ in kind.children})
    # A cast to text would spell out the bytes of a sketch.
    may_hold_sketch = "BLOB" in str(kind) or "VARIANT" in str(kind)
    return kind if may_hold_sketch or kind.id in _EXACT_TYPES else duckdb.sqltype("VARCHAR")
