"""Which DuckDB types can be keys, and their Arrow exports as canonical keys."""

from typing import cast

from duckdb.sqltypes import DuckDBPyType

from ..._sketch.arrays import Column
from ..._sketch.keys import canonical, contiguous, unsigned_128_text, with_members

INTEGERS = frozenset(
    sign + size
    for sign in ("", "u")
    for size in ("tinyint", "smallint", "integer", "bigint", "hugeint")
)
NUMBERS = INTEGERS | {"float", "double", "decimal", "boolean", "null"}
COMPOUNDS = ("struct", "tuple")
ZONED = "timestamp with time zone"
_KEYS = NUMBERS | {"varchar", "blob", "uuid", "enum", "date", "time", "time_ns", ZONED}
_KEYS |= {"timestamp", "timestamp_s", "timestamp_ms", "timestamp_ns"}
COLLATED = (
    "it has a collation, under which different texts are equal. "
    'Use lower({0}) COLLATE "binary" to ignore case, or {0} COLLATE "binary" to respect it'
)


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def kind_of(sql_type: DuckDBPyType) -> str:
    return str(sql_type.id).strip('"').lower()


def members_of(sql_type: DuckDBPyType) -> list[DuckDBPyType]:
    return [cast(DuckDBPyType, member) for _, member in sql_type.children]


def unfit_key_type(sql_type: DuckDBPyType, expression: str) -> str | None:
    kind = kind_of(sql_type)
    if kind in COMPOUNDS:
        reasons = (unfit_key_type(member, "member") for member in members_of(sql_type))
        return next(filter(None, reasons), None)
    if kind in _KEYS:
        return None
    remedy = f"epoch_us({expression})" if kind == "interval" else f"({expression})::VARCHAR"
    return f"values of type {sql_type} cannot be compared outside DuckDB. Use {remedy}"


def as_keys(column: Column, sql_type: DuckDBPyType) -> Column:
    return canonical(_unsigned_fixed(contiguous(column), sql_type))


def _unsigned_fixed(column: Column, sql_type: DuckDBPyType) -> Column:
    """By default UHUGEINT arrives as a signed decimal, whose upper half reads as negative."""
    kind = kind_of(sql_type)
    if kind == "uhugeint":
        return unsigned_128_text(getattr(column, "storage", column))
    if kind not in COMPOUNDS:
        return column
    pairs = zip(column.flatten(), members_of(sql_type), strict=True)
    members = [_unsigned_fixed(member, member_type) for member, member_type in pairs]
    return with_members(column, members, column.type)
