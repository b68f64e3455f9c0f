"""JSON: an object on each line, or an array of objects."""

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import duckdb

from ..._engines.model import Row
from ..._sql.lexer import literal
from ...errors import InputError
from .source import NUMBER, Check, Field, Source, exactly

_MAX_NAMES = 10_000


@dataclass(kw_only=True)
class _Objects(Source):
    path: Path
    has_lines: bool

    def place_of(self, number: int) -> str:
        if not self.has_lines:
            return super().place_of(number)
        [(line, _)] = islice(self._lines(), number - 1, number)
        return f"Line {line} of {self.origin}"

    def explain(self, error: Exception) -> str | None:
        """DuckDB knows the line only roughly."""
        for line, text in self._lines() if self.has_lines else ():
            if mistake := _mistake_in(text):
                return f"Line {line} of {self.origin} is not JSON: {mistake}. Correct or remove it."
        return None

    def _lines(self) -> Iterator[tuple[int, str]]:
        with self.path.open(encoding="utf-8") as file:
            yield from (line for line in enumerate(file, 1) if line[1].strip(" \t\n\v\f"))


def read(
    head: str, rest: Iterator[str], path: Path, origin: str, ask: Callable[[str], list[Row]]
) -> Source:
    with path.open("w", encoding="utf-8", newline="") as file:
        for text in chain([head], rest):
            # Files joined with `cat` keep their marks, and those joined with `copy` end in Ctrl-Z.
            file.write(text.replace("\n\ufeff", "\n").replace("\n\x1a", "\n"))
    first = head.lstrip().partition("\n")[0].strip()
    layout = "array" if first[0] == "[" else "unstructured" if first == "{" else "newline_delimited"
    rows = (
        f"read_json_objects({exactly(path)}, format = '{layout}', compression = 'uncompressed') "
        f"WITH ORDINALITY AS file(object, {NUMBER})"
    )
    checks = [Check("json_type(object) <> 'OBJECT'", "object", "is {}. Make each row an object.")]
    source = _Objects(origin, rows, [], checks, path=path, has_lines=layout == "newline_delimited")
    try:
        names = ask(f"SELECT DISTINCT unnest(json_keys(object)) FROM {rows} LIMIT {_MAX_NAMES + 1}")
    except duckdb.InvalidInputException as error:
        if message := source.explain(error):
            raise InputError(message) from None
        raise
    if len(names) > _MAX_NAMES:
        raise InputError(
            f"The objects in {origin} have over {_MAX_NAMES:,} different members. "
            "Give each the columns' names."
        )
    for (name,) in sorted(names):
        pointer = literal("/" + name.replace("~", "~0").replace("/", "~1"))
        source.fields.append(Field(name, f"nullif(object -> {pointer}, 'null')", "JSON"))
    return source


def _mistake_in(text: str) -> str | None:
    try:
        json.loads(text)
    except json.JSONDecodeError as error:
        return f"{error.msg.removesuffix(' at').lower()} at character {error.pos + 1}"
    except (RecursionError, ValueError):  # DuckDB has no such limits
        pass
    return None
