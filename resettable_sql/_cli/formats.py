"""Results as lines of a table, CSV or JSON. A sketch shows its estimate, never its bytes."""

import json
import math
import re
import unicodedata
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from itertools import zip_longest

from .._sketch import blob
from .results import Numeral, Result

Format = Callable[[Result], Iterator[str]]

_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_CSV_CONTROLS = re.compile(rf"(?!\t|\r\n){_CONTROLS.pattern}")
_NEEDS_QUOTES = re.compile(r'[",\r\n]|^$')
# Spreadsheets also split at these, where the locale or the user says so.
_OTHER_SEPARATORS = re.compile(r"[;\t]")
# Some spreadsheets skip space first, and some read the full-width signs as these.
_FORMULA = re.compile(r"[\t\r]|[\s\ufeff]*[-=+@\uff0d\uff1d\uff0b\uff20]")


def as_table(result: Result) -> Iterator[str]:
    rows = list(result.rows)
    numeric = [
        all(row[place] is None or _is_number(row[place]) for row in rows)
        for place in range(len(result.columns))
    ]
    header = _lines_of(result.columns)
    body = [
        line for row in rows for line in _lines_of(["NULL" if v is None else _text(v) for v in row])
    ]
    widths = [max(map(_width, column)) for column in zip(*header, *body, strict=True)]
    for line in (*header, ["-" * width for width in widths], *body):
        yield "  ".join(map(_padded, line, widths, numeric)).rstrip()
    yield ""


def as_csv(field: Callable[[object], str], result: Result) -> Iterator[str]:
    yield ",".join(map(field, result.columns))
    for row in result.rows:
        yield ",".join(map(field, row))


def as_json(result: Result) -> Iterator[str]:
    names = _distinct(result.columns)
    objects = (_json(dict(zip(names, row, strict=True))) for row in result.rows)
    line = "[" + next(objects, "")
    for following in objects:
        yield line + ","
        line = " " + following
    yield line + "]"


def visible(text: str, controls: re.Pattern[str] = _CONTROLS) -> str:
    """With control characters spelled out, so that data cannot command the terminal."""
    return controls.sub(lambda found: repr(found[0])[1:-1], text)


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return blob.summary(value) or f"x'{value.hex()}'"
    if isinstance(value, bool | list | tuple | dict):
        return _json(value)
    return f"{value:f}" if isinstance(value, Decimal) else str(value)


def _json(value: object) -> str:
    """`json.dumps` alone would refuse a decimal, and write NaN, which is not JSON."""
    if isinstance(value, dict):
        members = (f"{_json(_text(name))}: {_json(item)}" for name, item in value.items())
        return "{" + ", ".join(members) + "}"
    if isinstance(value, list | tuple):
        return "[" + ", ".join(map(_json, value)) + "]"
    if value is None or isinstance(value, bool):
        return json.dumps(value)
    if isinstance(value, int | float | Decimal) and math.isfinite(value):
        return _text(value)
    # It escapes the controls below the space, but not those from DEL up.
    text = json.dumps(_text(value), ensure_ascii=False)
    return _CONTROLS.sub(lambda found: f"\\u{ord(found[0]):04x}", text)


def _distinct(columns: list[str]) -> list[str]:
    """A JSON reader would keep only one of two members with the same name."""
    names: list[str] = []
    for column in columns:
        name, copy = column, 0
        while name in names or (copy and name in columns):
            copy += 1
            name = f"{column}_{copy}"
        names.append(name)
    return names


def _safe_field(value: object) -> str:
    """Text that neither a spreadsheet nor a terminal takes for a command."""
    if value is None or _is_number(value) or isinstance(value, Numeral):
        return _raw_field(value)
    text = _text(value)
    text = "'" * bool(_FORMULA.match(text)) + visible(text, _CSV_CONTROLS)
    return _quoted(text) if _OTHER_SEPARATORS.search(text) else _raw_field(text)


def _raw_field(value: object) -> str:
    """Before Python 3.12, `csv` cannot write NULL and the empty string differently."""
    if value is None:
        return ""
    text = _text(value)
    return _quoted(text) if _NEEDS_QUOTES.search(text) else text


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _is_number(value: object) -> bool:
    return isinstance(value, int | float | Decimal) and not isinstance(value, bool)


def _lines_of(cells: list[str]) -> list[tuple[str, ...]]:
    return list(zip_longest(*(visible(cell).split("\n") for cell in cells), fillvalue=""))


def _padded(cell: str, width: int, to_the_right: bool) -> str:
    space = " " * (width - _width(cell))
    return space + cell if to_the_right else cell + space


def _width(cell: str) -> int:
    if cell.isascii():
        return len(cell)
    spacing = (c for c in cell if unicodedata.category(c) not in ("Mn", "Me", "Cf"))
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in spacing)


FORMATS: dict[str, Format] = {
    "table": as_table,
    "csv": partial(as_csv, _safe_field),
    "csv-raw": partial(as_csv, _raw_field),
    "json": as_json,
}
