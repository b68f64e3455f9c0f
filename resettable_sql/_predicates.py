"""Evaluating a SQL predicate over a sample's keys, so that it cannot report on them.

It runs in a private DuckDB that has no tables, files, sequences or user functions.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import duckdb
import numpy as np
import pyarrow as pa

from ._sketch.arrays import Column, ColumnType, Mask, as_mask
from ._sketch.keys import is_tuple, with_members
from ._sketch.mixed import MIXED
from ._sql.excerpts import bare_reason
from ._sql.lexer import CLOSERS, OPENERS, Lexemes, scan, text_of
from ._sql.parameters import Values
from .errors import InputError

MAX_LENGTH = 100_000
MAX_DEPTH = 32
_MAX_VARIANTS = 256
_SANDBOX = {
    "enable_external_access": False,
    "autoinstall_known_extensions": False,
    "autoload_known_extensions": False,
    "python_enable_replacements": False,
    "memory_limit": "4GB",
    "temp_directory": "",
}
_lock = threading.Lock()


class Sandbox:
    """A private DuckDB. Queries call the rows that they are given `_rs_rows`."""

    def __init__(self) -> None:
        self._definitions: list[tuple[str, pa.Table | None]] = []
        self._open()

    def _open(self) -> None:
        self._database = duckdb.connect(config=dict(_SANDBOX))  # type: ignore[arg-type]
        self.rows("SET enable_progress_bar = false")
        for statement, rows in self._definitions:
            self.rows(statement, None, rows)

    def close(self) -> None:
        self._database.close()

    def define(self, statement: str, rows: pa.Table | None = None) -> None:
        """Run a statement whose effect must outlast any failure."""
        self.rows(statement, None, rows)
        self._definitions.append((statement, rows))

    def rows(
        self, query: str, values: Values | None = None, rows: pa.Table | None = None
    ) -> list[tuple[Any, ...]]:
        with self._holding(rows):
            return self._database.execute(query, values).fetchall()

    @contextmanager
    def _holding(self, rows: pa.Table | None) -> Iterator[None]:
        try:
            if rows is not None:
                self._database.register("_rs_rows", rows)
            yield
        except Exception as error:
            if isinstance(error, duckdb.InterruptException) or str(error) == "Query interrupted":
                raise KeyboardInterrupt from None
            try:
                self._database.execute("SELECT 1").fetchall()
            except duckdb.Error:  # an internal error has put the database out of use
                self._open()
            raise
        finally:
            if rows is not None:
                self._database.unregister("_rs_rows")

    def failure(
        self, query: str, values: Values | None = None, rows: pa.Table | None = None
    ) -> str | None:
        """Why the query fails, if it does. The rows must not be secret."""
        try:
            self.rows(query, values, rows)
        except Exception as error:
            return bare_reason(error)
        return None

    def syntax_error(self, text: str) -> str | None:
        try:
            self._database.extract_statements(text)
        except duckdb.Error as error:
            return bare_reason(error)
        return None

    def matching(self, query: str, values: Values | None, rows: pa.Table) -> list[int]:
        """The query's one column. Rows that fail, in any way, are halved until each is alone."""
        try:
            with self._holding(rows):
                found = self._database.sql(query, params=values).to_arrow_table()
            numbers: list[int] = found.column(0).to_numpy().tolist()
            return numbers
        except Exception:
            half = len(rows) // 2
        halves = (rows[:half], rows[half:]) if half else ()
        return [number for part in halves for number in self.matching(query, values, part)]


def checked_lexemes(predicate: object, dialect: str) -> Lexemes:
    """The lexemes of one expression, within the limits."""
    if not isinstance(predicate, str) or not predicate.strip():
        raise InputError(f"Found the predicate {predicate!r:.80}. Pass text such as 'key < 100'.")
    if len(predicate) > MAX_LENGTH:
        raise InputError(
            f"The predicate has {len(predicate):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Pass long lists of keys as a list or a table."
        )
    lexemes, depth = list(scan(predicate, dialect)), 0
    for lexeme in lexemes:
        depth += (lexeme.key in OPENERS) - (lexeme.key in CLOSERS)
        if depth > MAX_DEPTH:
            raise InputError(f"The predicate nests more than {MAX_DEPTH} deep. Flatten it.")
        if depth < 0 or lexeme.key == ";":
            raise InputError(
                f"The predicate has a stray {lexeme.text!r}. Pass one expression, and no statement."
            )
    return lexemes


def matcher(predicate: object) -> Callable[[Column], Mask]:
    """A function that marks the keys for which the predicate, over the column `key`, is true."""
    expression = text_of(checked_lexemes(predicate, "duckdb"))

    def matches(keys: Column) -> Mask:
        matched, failures = np.zeros(len(keys), np.bool_), []
        variants = _typed_variants(keys)
        with _lock:
            for variant, applies in variants:
                if failure := _mistake(str(predicate), expression, variant.type):
                    failures.append(failure)
                else:
                    rows = pa.table({"key": variant, "_rs_row": np.arange(len(keys))})
                    query = f"SELECT _rs_row FROM _rs_rows WHERE {_tried(expression)}"
                    matched[_sandbox().matching(query, None, rows.filter(applies))] = True
        if len(failures) == len(variants):
            raise InputError(
                f"Cannot use the predicate {predicate!r:.200}: {failures[0]}\n"
                "Write a condition on `key` without subqueries or volatile functions."
            )
        return matched

    return matches


@cache
def _sandbox() -> Sandbox:
    sandbox = Sandbox()
    sandbox.define("SET GLOBAL TimeZone = 'UTC'; SET lock_configuration = true")
    return sandbox


def _tried(expression: str) -> str:
    return f"TRY(({expression})::BOOLEAN) IS TRUE"


def _mistake(predicate: str, expression: str, key_type: ColumnType) -> str | None:
    """An error that does not depend on any key, such as a mistyped name or date."""
    failure = _sandbox().failure
    blank, zero = (pa.table({"key": key}) for key in (pa.nulls(1, key_type), _zero(key_type)))
    return (
        # TRY refuses subqueries and volatile functions, so it must bind before anything runs.
        failure(f"DESCRIBE SELECT 1 FROM _rs_rows WHERE {_tried(expression)}", None, blank)
        # The lexemes leave out a comment that is never closed.
        or _sandbox().syntax_error(f"SELECT ({predicate}\n)")
        or failure(f"SELECT ({expression})::BOOLEAN FROM _rs_rows", None, blank)
        # A mistyped time zone or unit shows only on a value.
        or failure(f"SELECT {_tried(expression)} FROM _rs_rows", None, zero)
    )


def _zero(key_type: ColumnType) -> Column:
    """One key that is not NULL, and that no sample had a part in."""
    if is_tuple(key_type):
        return pa.StructArray.from_arrays([_zero(f.type) for f in key_type], fields=list(key_type))
    if key_type == pa.null():
        return pa.nulls(1)
    return pa.Array.from_buffers(
        key_type, 1, [None, *[pa.py_buffer(bytes(16))] * (key_type.num_buffers - 1)]
    )


def _typed_variants(keys: Column, member: bool = False) -> list[tuple[Column, Mask]]:
    """The keys in each plain type that they can take, with the rows that have that type."""
    everywhere = np.ones(len(keys), np.bool_)
    if keys.type == MIXED:
        missing = as_mask(keys.is_null()) & member
        return [(field, as_mask(field.is_valid()) | missing) for field in keys.flatten()]
    if not is_tuple(keys.type):
        return [(keys, everywhere)]
    choices: list[tuple[list[Column], Mask]] = [([], everywhere)]
    for field in keys.flatten():
        choices = [
            ([*members, variant], rows & applies)
            for members, rows in choices
            for variant, applies in _typed_variants(field, member=True)
        ]
        if len(choices) > _MAX_VARIANTS:
            raise InputError(
                "A predicate cannot read tuples with more than four members of mixed type. "
                "Reset them by key."
            )
    return [(with_members(keys, members, keys.type), rows) for members, rows in choices]
