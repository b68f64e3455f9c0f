"""Evaluating a SQL predicate over a sample's keys, so that it cannot report on them.

It runs in a private DuckDB that has no tables, files, sequences or user functions.
"""

import re
import threading
from collections.abc import Callable
from functools import cache

import duckdb
import numpy as np
import pyarrow as pa

from ._sketch.arrays import Column, ColumnType, Mask, as_mask
from ._sketch.keys import is_tuple, with_members
from ._sketch.mixed import MIXED
from ._sql.lexer import CLOSERS, OPENERS, Tokens, scan, text_of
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


def checked_tokens(predicate: object, dialect: str) -> Tokens:
    """The tokens of one expression, within the limits."""
    if not isinstance(predicate, str) or not predicate.strip():
        raise InputError(f"Found the predicate {predicate!r:.80}. Pass text such as 'key < 100'.")
    if len(predicate) > MAX_LENGTH:
        raise InputError(
            f"The predicate has {len(predicate):,} characters, and the limit is {MAX_LENGTH:,}. "
            "Pass long lists of keys as a list or a table."
        )
    tokens, depth = list(scan(predicate, dialect)), 0
    for token in tokens:
        depth += (token.key in OPENERS) - (token.key in CLOSERS)
        if depth > MAX_DEPTH:
            raise InputError(f"The predicate nests more than {MAX_DEPTH} deep. Flatten it.")
        if depth < 0 or token.key == ";":
            raise InputError(
                f"The predicate has a stray {token.text!r}. Pass one expression, and no statement."
            )
    return tokens


def matcher(predicate: object) -> Callable[[Column], Mask]:
    """A function that marks the keys for which the predicate, over the column `key`, is true."""
    expression = text_of(checked_tokens(predicate, "duckdb"))

    def matches(keys: Column) -> Mask:
        matched, failures = np.zeros(len(keys), np.bool_), []
        variants = _typed_variants(keys)
        with _lock, _sandbox().cursor() as session:
            for variant, applies in variants:
                try:
                    # The tokens leave out a comment that is never closed.
                    session.extract_statements(f"SELECT ({predicate}\n)")
                    _rehearse(session, expression, variant)
                except duckdb.Error as error:
                    failures.append(re.sub(r"\s*LINE \d+:.*", "", str(error), flags=re.DOTALL))
                else:
                    matched[applies] = _evaluate(session, expression, variant.filter(applies))
        if len(failures) == len(variants):
            raise InputError(
                f"Cannot use the predicate {predicate!r:.200}: {failures[0]}\n"
                "Write a condition on `key` without subqueries or volatile functions."
            )
        return matched

    return matches


@cache
def _sandbox() -> duckdb.DuckDBPyConnection:
    database = duckdb.connect(config=dict(_SANDBOX))  # type: ignore[arg-type]
    database.execute("SET GLOBAL TimeZone = 'UTC'; SET lock_configuration = true").fetchall()
    return database


def _rehearse(session: duckdb.DuckDBPyConnection, expression: str, keys: Column) -> None:
    """Raise the errors that do not depend on any key, such as a mistyped name or date."""
    session.register("sample", pa.table({"key": pa.nulls(1, keys.type)}))
    # TRY refuses subqueries and volatile functions, so it must bind before anything runs.
    session.execute(f"DESCRIBE SELECT 1 FROM sample WHERE TRY(({expression})::BOOLEAN)").fetchall()
    session.execute(f"SELECT ({expression})::BOOLEAN FROM sample").fetchall()
    # A mistyped time zone or unit shows only on a value.
    _tried(session, expression, _zero(keys.type))


def _evaluate(session: duckdb.DuckDBPyConnection, expression: str, keys: Column) -> Mask:
    """TRY lets some errors through, so keys that fail are halved until the culprit is alone."""
    try:
        return _tried(session, expression, keys)
    except duckdb.InterruptException:
        raise
    except duckdb.Error:
        half = len(keys) // 2
    if not half:
        return np.zeros(len(keys), np.bool_)
    return np.concatenate([_evaluate(session, expression, k) for k in (keys[:half], keys[half:])])


def _tried(session: duckdb.DuckDBPyConnection, expression: str, keys: Column) -> Mask:
    session.register("sample", pa.table({"key": keys}))
    query = f"SELECT TRY(({expression})::BOOLEAN) IS TRUE FROM sample"
    return as_mask(session.sql(query).to_arrow_table().column(0).combine_chunks())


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
