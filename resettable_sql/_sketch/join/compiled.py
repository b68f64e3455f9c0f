"""The hash join in C. It is built where there is a compiler, and NumPy does its work elsewhere."""

import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyarrow import types

from ...errors import InputError
from ..arrays import Column, Floats, Indices, fixed_width_values, is_bytes, offsets_of

try:
    from ._hash_join import join as _join
except ImportError:
    BUILT = False
else:
    BUILT = True

BAD_OFFSETS = "The keys are a damaged Arrow array, with bad offsets. Build it again."
_MOST_KEYS, _MOST_WEIGHTS, _SALT_BYTES = 1 << 30, 2, 24
_NOWHERE = np.empty(0, np.uint32)


def takes(keys: Column) -> bool:
    """Whether `join` is here and suits these keys, which are canonical and have no NULL."""
    fits = is_bytes(keys.type) or (types.is_primitive(keys.type) and not types.is_null(keys.type))
    return BUILT and fits and len(keys) <= _MOST_KEYS


def join(keys: Column, rows: Column, weights: Sequence[Floats | None]) -> tuple[Indices, Floats]:
    """For each key: the last position that holds it, and each of `weights` summed over its rows.

    The sums have a row for each of `weights`, among which None counts the rows.
    """
    places, sums = np.empty(len(keys), np.int64), np.empty((len(weights), len(keys)))
    columns = [None if each is None else _aligned(each, np.float64).data for each in weights]
    columns += [None] * (_MOST_WEIGHTS - len(columns))
    sides = _buffers(keys), _buffers(rows)
    if _join(*sides, tuple(columns), len(weights), _salt(), places, sums, _NOWHERE) < 0:
        raise InputError(BAD_OFFSETS)
    return places, sums


def locate(keys: Column, rows: Column) -> tuple[Indices, Indices, Indices]:
    """Each key's last position, the rows that hold one of the keys, and those rows' positions."""
    places, hits = np.empty(len(keys), np.int64), np.empty((len(rows), 2), np.uint32)
    count = _join(_buffers(keys), _buffers(rows), (None, None), 0, _salt(), places, _NOWHERE, hits)
    if count < 0:
        raise InputError(BAD_OFFSETS)
    return places, hits[:count, 0], hits[:count, 1]


def _salt() -> bytes:
    """Random, so that no input is slow by design."""
    return secrets.token_bytes(_SALT_BYTES)


def _buffers(keys: Column) -> tuple[NDArray[Any], NDArray[Any]]:
    """The bytes and their offsets, of which words have none."""
    if is_bytes(keys.type):
        data = np.frombuffer(keys.buffers()[2] or b"", np.uint8)
        return data, _aligned(offsets_of(keys), np.int64)
    values = fixed_width_values(keys, f"u{keys.type.byte_width}")
    return values.astype(np.uint64, copy=False), np.empty(0, np.int64)


def _aligned(values: NDArray[Any], dtype: type[np.generic]) -> NDArray[Any]:
    return np.require(values, dtype, ["CONTIGUOUS", "ALIGNED"])
