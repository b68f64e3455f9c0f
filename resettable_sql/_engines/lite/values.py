"""SQLite's values as columns."""

import json
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from ..._sketch import mixed
from ..._sketch.arrays import Column
from ..._sketch.batch import WEIGHT_RULE
from ..._sketch.keys import MAX_TUPLE_DEPTH, canonical, tuples, with_members
from ...errors import InputError

_UNPACKER = json.JSONDecoder(object_hook=lambda blob: bytes.fromhex(blob["hex"]))


def key_column(values: Sequence[object]) -> Column:
    return canonical(mixed.from_values(values))


def number_column(values: Sequence[object]) -> Column:
    if not set(map(type, values)) <= {int, float, type(None)}:
        bad = next(value for value in values if not isinstance(value, int | float | None))
        raise InputError(f"Found the weight {bad!r:.80}. {WEIGHT_RULE}")
    numbers = np.array(values, np.float64)
    # SQLite has no NaN, so each one here was a NULL.
    return pa.array(numbers, mask=np.isnan(numbers))


def packed(*values: object) -> str:
    """Several values as one text, from which `unpacked` gives each back in its own class."""
    return json.dumps(values, default=lambda blob: {"hex": blob.hex()})


def unpacked(packs: Sequence[str]) -> list[object]:
    return [value for pack in packs for value in _UNPACKER.decode(pack)]


def json_list(text: object, what: str) -> list[Any]:
    """NULL is an empty list."""
    try:
        values = json.loads(text, parse_constant=_refuse) if isinstance(text, str) else text
    except (ValueError, RecursionError):
        values = text
    if not isinstance(values, list | None):
        raise InputError(f"{what} must be a JSON array, found {text!r:.80}. Use json_array(...).")
    return values or []


def _refuse(constant: str) -> None:
    raise ValueError(constant)


def json_keys(values: list[Any], depth: int = 0) -> Column:
    """Inner arrays are tuple keys."""
    present = [value for value in values if value is not None]
    if not any(isinstance(value, list | dict) for value in present):
        try:
            return key_column([_as_sqlite_reads(value) for value in values])
        except (UnicodeError, OverflowError) as error:
            raise InputError(f"Cannot read the keys: {error}. Correct that key.") from None
    width = len(present[0]) if isinstance(present[0], list) else 0
    regular = all(isinstance(value, list) and len(value) == width for value in present)
    if width and depth == MAX_TUPLE_DEPTH:
        raise InputError(f"A tuple may be {MAX_TUPLE_DEPTH} deep, and a key is deeper. Flatten it.")
    if not (width and regular):
        raise InputError(
            "The keys are JSON objects, or arrays of different shapes. "
            "Give numbers and texts, or arrays of them that all have one length."
        )
    rows = zip(*(value or [None] * width for value in values), strict=True)
    members = [json_keys(list(member), depth + 1) for member in rows]
    return with_members(pa.array([v and True for v in values]), members, tuples(members).type)


def _as_sqlite_reads(value: object) -> object:
    if isinstance(value, int):
        return int(value) if -(2**63) <= value < 2**63 else float(value)
    return value
