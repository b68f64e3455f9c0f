"""SQL that gives a field its column's type, and fails where a cast would guess.

DuckDB's own casts read 1.5 as the integer 2, 01/02/03 as the year 1, and 10:00 PM as the morning.
"""

import re
from typing import NamedTuple

from ..._engines.duck.types import INTEGERS, ZONED
from ..._sql.lexer import literal
from .columns import Column
from .source import Field, Spelling

_WHOLE, _NUMBER = r"[-+]?\d+(\.0+)?", r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
_NOT_FINITE = "(?i:[-+]?(nan|inf|infinity))"
_MAYBE_THOUSANDS = r"[-+]?[1-9]\d?\d?\.\d\d\d"
_DAY, _CLOCK = r"\d{4}[-/]\d\d?[-/]\d\d?", r"\d\d?:\d\d(:\d\d(\.\d+)?)?"
_OFFSET = r"[-+]\d\d(:?\d\d)?"
_ISO = rf"-?infinity|{_DAY}([ T]{_CLOCK} ?(Z|UTC|{_OFFSET})?)?"
_FRACTIONS = ("FLOAT", "DOUBLE", "DECIMAL", "NUMERIC")
_STORABLE = re.compile(
    r"U?(TINY|SMALL)INT|U?INTEGER|BIGINT|FLOAT|DOUBLE|BOOLEAN|VARCHAR|BLOB|UNION.*"
)
_MIXED = "UNION(whole BIGINT, fraction DOUBLE, text VARCHAR)"
_NULL_REMEDY = "If it stands for no value, name it with --null."


class Conversion(NamedTuple):
    # SQL for what the file has, and for the value, which is NULL if that cannot be read.
    given: str
    value: str
    # What the column takes, and what to do about anything else.
    wanted: str


def conversion(
    field: Field, column: Column, spelling: Spelling, distrusts_points: bool
) -> Conversion:
    kind, is_json = column.type, field.type == "JSON"
    if field.type != "VARCHAR" and (_is_nested(kind) or not is_json):
        return Conversion(field.sql, _typed(field, kind), f"a {kind}. Correct it.")
    text = f"({field.sql} ->> '$')" if is_json else field.sql
    for null in spelling.nulls:
        text = f"nullif({text}, {literal(null)})"
    if kind in ("VARCHAR", "ANY"):
        return Conversion(
            text, _as_in_json(field, text) if is_json and kind == "ANY" else text, "text."
        )
    if not kind.startswith("ENUM"):
        text = f"nullif(trim({text}), '')"
    family = "" if _is_nested(kind) else kind.partition("(")[0]
    if family.lower() in INTEGERS or family in _FRACTIONS:
        is_doubtful = distrusts_points or family not in _FRACTIONS
        value, wanted = _number(text, kind, "." if is_json else spelling.decimal, is_doubtful)
    elif family == "DATE" or family.startswith("TIMESTAMP"):
        value, wanted = _time(text, kind, spelling.date_formats)
    else:
        value, wanted = f"TRY_CAST({text} AS {kind})", f"a {kind}."
    return Conversion(text, value, f"{wanted} {_NULL_REMEDY}")


def _is_nested(kind: str) -> bool:
    return kind.endswith("]") or kind.startswith(("JSON", "STRUCT", "MAP", "UNION"))


def _has_no_zone(kind: str) -> bool:
    return re.fullmatch("TIMESTAMP(_[MN]?S)?", kind) is not None


def _typed(field: Field, kind: str) -> str:
    value = field.sql
    if kind in (field.type, "ANY"):
        return value
    if kind == "NUMERIC":  # SQLite keeps it whole if it is
        return f"CASE WHEN TRY_CAST({value} AS DOUBLE) IS NOT NULL THEN {value} END"
    if field.type.lower() == ZONED and _has_no_zone(kind):
        value = f"timezone('UTC', {value})"
    cast = f"TRY_CAST({value} AS {kind})"
    return f"CASE WHEN {cast} = {value} THEN {cast} END" if kind.lower() in INTEGERS else cast


def _as_in_json(field: Field, text: str) -> str:
    """To SQLite 1 and '1' are different keys."""
    whole, fraction = (f"TRY_CAST({text} AS {kind})" for kind in ("BIGINT", "DOUBLE"))
    kind = f"json_type({field.sql})"
    return (
        f"CASE WHEN {kind} LIKE '%BIGINT' AND {whole} IS NOT NULL THEN {whole}::{_MIXED} "
        f"WHEN {kind} = 'BOOLEAN' THEN ({text} = 'true')::BIGINT::{_MIXED} "
        f"WHEN {kind} = 'DOUBLE' THEN {fraction}::{_MIXED} ELSE {text}::{_MIXED} END"
    )


def _number(text: str, kind: str, decimal: str | None, is_doubtful: bool) -> tuple[str, str]:
    """The value, and what to say if there is none. If `is_doubtful`, 1.000 may be a thousand."""
    if decimal == ",":
        text = f"translate({text}, ',.', '.,')"
    if kind.lower() in INTEGERS:
        value = _if_like(text, _WHOLE, f"TRY_CAST({text} AS {kind})")
        wanted = f"a whole number, within the range of {kind}"
    else:
        pattern = _NUMBER if kind == "NUMERIC" else f"{_NUMBER}|{_NOT_FINITE}"
        value = _if_like(text, pattern, _typed(Field("", text, "VARCHAR"), kind))
        wanted = f"a {kind} such as 1234{decimal or '.'}5"
    if is_doubtful and not decimal:
        value = f"CASE WHEN NOT regexp_full_match({text}, '{_MAYBE_THOUSANDS}') THEN {value} END"
    remedy = "" if decimal else " Name the decimal mark with --decimal ',' or '.'."
    return value, f"{wanted}, with no mark between thousands.{remedy}"


def _time(text: str, kind: str, formats: list[str]) -> tuple[str, str]:
    iso = f"TRY_CAST({text} AS {kind})"
    if _has_no_zone(kind):  # the cast would drop an offset
        in_utc = _typed(Field("", f"TRY_CAST({text} AS TIMESTAMPTZ)", ZONED), kind)
        iso = f"CASE WHEN regexp_matches({text}, ':[^-+]+{_OFFSET}$') THEN {in_utc} ELSE {iso} END"
    readings = []
    for form in formats:
        parsed = f"try_strptime({text}, {literal(form)})"
        found = Field("", parsed, ZONED if re.search("%[zZ]", form) else "")
        # %Y would read 24 as the year 24.
        readings.append(f"CASE WHEN year({parsed}) >= 1000 THEN {_typed(found, kind)} END")
    example = "2026-01-31" + " 13:45:00" * (kind != "DATE")
    others = f"Name any other form, as in --date-format '%d/%m/%Y{' %H:%M' * (kind != 'DATE')}'."
    return (
        f"coalesce({', '.join([*readings, _if_like(text, _ISO, iso)])})",
        f"a {kind} such as {' or '.join([example, *formats])}. {others}",
    )


def _if_like(text: str, pattern: str, value: str) -> str:
    return f"CASE WHEN regexp_full_match({text}, {literal(pattern)}) THEN {value} END"


def for_sqlite(value: str, kind: str) -> str:
    """A value of DuckDB's type `kind`, in one that SQLite stores."""
    if _STORABLE.fullmatch(kind):
        return value
    return f"CAST({f'to_json({value})' if _is_nested(kind) else value} AS VARCHAR)"
