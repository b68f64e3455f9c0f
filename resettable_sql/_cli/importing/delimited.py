"""CSV and its kin. The target's columns tell which line is the header, and so the separator."""

import csv
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import NamedTuple

from ..._sql.lexer import literal
from ...errors import InputError
from .columns import listed, loose
from .source import NUMBER, Check, Field, Source, Spelling, exactly

_HEADER_WITHIN, _MAX_TITLE_LINES, _MAX_ROW_BYTES = 100, 20, 2_000_000
# DuckDB drops an open quote and the rest of the file without a word. This line, which counts as
# empty, makes an error of that.
_LAST_LINE = '\n"\x1a"\n'
_MAX_TAIL = 1 << 16
_TOTAL = re.compile(r"((grand |sub)?totals?|sum(me)?|gesamt):?", re.IGNORECASE)
_BLANK = literal(" \t\xa0\x1a")
_QUOTING = "Put a value in double quotes if it holds the separator, and double a quote within it."


class _Header(NamedTuple):
    names: list[str]
    separator: str
    # The lines above it, and those up to its end.
    start: int
    end: int


@dataclass(kw_only=True)
class _Delimited(Source):
    path: Path
    header: _Header

    def place_of(self, number: int) -> str:
        return self._line_of(number, with_blanks=False)

    def explain(self, error: Exception) -> str | None:
        if not (found := re.search(r"CSV Error on Line: (\d+)", str(error))):
            return None
        if "Expected Number of Columns" in str(error):
            cause = f"has more fields than the header's {len(self.header.names)}"
        else:
            cause = f"has a quote that does not close as it should, or {_MAX_ROW_BYTES:,} bytes"
        return f"{self._line_of(int(found[1]), with_blanks=True)} {cause}. {_QUOTING}"

    def _line_of(self, number: int, with_blanks: bool) -> str:
        """DuckDB counts rows, and a row can take several lines."""
        csv.field_size_limit(_MAX_ROW_BYTES)
        with self.path.open(encoding="utf-8") as file, suppress(csv.Error):
            rows, above = (
                csv.reader(file, delimiter=self.header.separator, skipinitialspace=True),
                0,
            )
            for row in rows:
                if not (number := number - bool(row or with_blanks)):
                    break
                above = rows.line_num
        return f"Line {self.header.end + above + 1} of {self.origin}"


def read(
    head: str, rest: Iterator[str], path: Path, origin: str, columns: list[str], spelling: Spelling
) -> Source:
    lines = head.split("\n", _HEADER_WITHIN)
    header = _header_in(
        lines[:_HEADER_WITHIN], columns, ";,\t|" if spelling.decimal == "," else ",;\t|"
    )
    notes = _checked_title(lines, header, columns, origin)
    _copy(chain(["\n".join(lines[header.end :])], rest), path, header, origin)
    # One more than the header has, since some programs end each row with a separator.
    everything = [f"c{i}" for i in range(len(header.names) + 1)]
    labels = everything[:-1]
    reader = (
        f"read_csv({exactly(path)}, auto_detect = false, header = false, compression = 'none', "
        f"delim = {literal(header.separator)}, quote = '\"', escape = '\"', new_line = '\\n', "
        # So only a missing field is NULL. Padding cannot run in parallel.
        "nullstr = chr(0), null_padding = true, parallel = false, "
        f"max_line_size = {_MAX_ROW_BYTES}, columns = {dict.fromkeys(everything, 'VARCHAR')})"
    )
    has_values = " OR ".join(f"regexp_matches({c}, '[^' || {_BLANK} || ']')" for c in everything)
    # Files joined with `cat` repeat their header. In a single column that could be a value.
    same = (
        f"ltrim({c}, chr(65279)) = {literal(n)}" for c, n in zip(labels, header.names, strict=True)
    )
    is_header = " AND ".join([str(len(labels) > 1), *same])
    rows = (
        f"(FROM {reader} WITH ORDINALITY AS file({', '.join(everything)}, {NUMBER}) "
        f"WHERE ({has_values}) AND ({is_header}) IS NOT true)"
    )
    is_padded = any(name != name.strip() for name in header.names)
    fields = [
        Field(name.strip(), f"nullif({f'trim({label})' if is_padded else label}, '')", "VARCHAR")
        for label, name in zip(labels, header.names, strict=True)
    ]
    width = max(place for place, field in enumerate(fields, 1) if field.name)
    given = " + ".join(f"({label} IS NOT NULL)::INTEGER" for label in everything)
    beyond = " OR ".join(f"trim({label}, {_BLANK}) <> ''" for label in everything[width:])
    checks = [
        Check(
            f"c{width - 1} IS NULL",
            given,
            f"has only {{}} of the header's {width} fields. Add the rest, even if they are empty.",
        ),
        Check(beyond, "''", f"has more fields than the header's {width}. {_QUOTING}"),
    ]
    return _Delimited(
        origin,
        rows,
        fields[:width],
        checks,
        notes,
        header.separator == ";",
        path=path,
        header=header,
    )


def _copy(texts: Iterator[str], path: Path, header: _Header, origin: str) -> None:
    """The rows below the header. A row of totals would fit the columns, and double each sum."""
    breaks, tail = header.end, ""
    with path.open("w", encoding="utf-8", newline="") as file:
        for text in texts:
            file.write(text)
            breaks, tail = breaks + text.count("\n"), (tail + text)[-_MAX_TAIL:]
        file.write(_LAST_LINE)
    filled = tail.rstrip(f" \t\n\x1a{header.separator}")
    last = _row_at([filled.rpartition("\n")[2]], 0, header.separator).names
    if len(header.names) > 1 and _TOTAL.fullmatch(next(filter(None, last), "").strip()):
        line = breaks + 1 - tail[len(filled) :].count("\n")
        raise InputError(
            f"Line {line} of {origin} looks like a row of totals. "
            "Remove it, or if it is data, move it up from the end."
        )


def _header_in(lines: list[str], columns: list[str], separators: str) -> _Header:
    """The first line that names the most columns."""
    wanted = set(map(loose, columns))

    def score(header: _Header) -> int:
        return len(wanted.intersection(map(loose, filter(str.strip, header.names))))

    starts = range(len(lines))
    return max((_row_at(lines, start, mark) for start in starts for mark in separators), key=score)


def _row_at(lines: list[str], start: int, separator: str) -> _Header:
    rows = csv.reader((f"{line}\n" for line in lines[start:]), delimiter=separator)
    try:
        return _Header(next(rows), separator, start, start + rows.line_num)
    except csv.Error:
        return _Header([], separator, start, start + 1)


def _checked_title(lines: list[str], header: _Header, columns: list[str], origin: str) -> list[str]:
    """Refuse a header that is none, or that has rows above it. Otherwise tell what is skipped."""
    filled = [place for place, line in enumerate(lines) if line.strip(f' \t"{header.separator}')]
    if not filled:
        raise InputError(f"Cannot import {origin}: it is empty. It needs a header at least.")
    names = [name for name in header.names if name.strip()]
    if set(map(loose, names)).isdisjoint(map(loose, columns)):
        raise InputError(
            f"Line {filled[0] + 1} of {origin} is {lines[filled[0]]!r:.200}, and neither it nor "
            f"the next lines name a column of the target: {listed(columns)}. "
            "Add a header, with commas, semicolons, tabs or | between the names."
        )
    title = [place for place in filled if place < header.start]
    for place in title:
        values = filter(str.strip, _row_at(lines, place, header.separator).names)
        if len(list(values)) > max(len(names) / 2, 2) or len(title) > _MAX_TITLE_LINES:
            raise InputError(
                f"Line {place + 1} of {origin} looks like a row, but the header is at line "
                f"{header.start + 1}. Move the header up, or remove what is above it."
            )
    return [f"Skipped what is above the header, at line {header.start + 1}."] if title else []
