"""Keys as rows of 64-bit words, which NumPy can hash and compare quickly."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyarrow import types

from ..arrays import Column, as_mask, fixed_width_values, is_bytes, offsets_of

Words = NDArray[np.uint64]

SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)
# Longer texts are spelled by their two ends. A length must fit in a byte.
_MAX_BYTES = 64


class Speller(NamedTuple):
    """`spell` gives matrices with a row of words for each key, equal for equal keys."""

    spell: Callable[[Column], list[Words]]
    # Whether no other key has the words of one of the keys that the speller was made for.
    exact: bool


def speller_for(keys: Column) -> Speller:
    """For these keys, and for others of their type. It does not tell a NULL from a zero."""
    if types.is_null(keys.type):
        return Speller(lambda column: [np.zeros((len(column), 1), np.uint64)], True)
    if types.is_struct(keys.type):
        members = list(map(speller_for, keys.flatten()))
        return Speller(partial(_tuple_words, members), all(member.exact for member in members))
    if is_bytes(keys.type):
        longest = int(np.diff(offsets_of(keys)).max(initial=0))
        if longest < _MAX_BYTES:
            return Speller(partial(_text_words, longest // 8 * 8 + 8, False), True)
        return Speller(partial(_text_words, _MAX_BYTES, True), False)
    return Speller(_number_words, True)


def fingerprints(spelling: list[Words]) -> Words:
    """One word for each key. Where a key is spelled by one word, it is that word."""
    columns = [column for part in spelling for column in part.T]
    words: Words = columns[0]
    for column in columns[1:]:
        words = words * SCRAMBLE
        words ^= words >> np.uint64(29)
        words += column
    return words


def _tuple_words(spellers: list[Speller], keys: Column) -> list[Words]:
    """The first words tell which members are NULL."""
    members = keys.flatten()
    nulls = np.zeros((len(keys), len(members) // 64 + 1), np.uint64)
    for place, column in enumerate([keys, *members]):
        if column.null_count:
            nulls[:, place // 64] |= as_mask(column.is_null()) * np.uint64(1 << place % 64)
    pairs = zip(spellers, members, strict=True)
    return [nulls, *(part for speller, member in pairs for part in speller.spell(member))]


def _number_words(keys: Column) -> list[Words]:
    if keys.type.byte_width == 16:
        words = fixed_width_values(keys, "V16").view(np.uint64).reshape(-1, 2)
    else:
        values = fixed_width_values(keys, f"u{keys.type.byte_width}")
        words = values.astype(np.uint64, copy=False)[:, None]
    return [_zero_if_null(words, keys)]


def _text_words(width: int, with_end: bool, keys: Column) -> list[Words]:
    """The first `width` - 1 bytes, padded with zeros, and then the length, or `width` if longer."""
    offsets = offsets_of(keys)
    first, size = int(offsets[0]), int(offsets[-1] - offsets[0])
    padded = np.empty(size + width, np.uint8)
    if size:
        padded[:size] = np.frombuffer(keys.buffers()[2], np.uint8, size, first)
    starting_at = np.ndarray(size + 1, f"V{width}", padded, strides=(1,))
    starts, lengths = offsets[:-1] - first, np.diff(offsets)
    capped = np.minimum(lengths, width)
    kept = _masks(width).take(capped, axis=0, mode="wrap")
    parts = []
    for places in [starts] + ([starts + np.maximum(lengths - width + 1, 0)] if with_end else []):
        words = starting_at[places].view(np.uint64).reshape(-1, width // 8)
        words &= kept
        words.view(np.uint8)[:, -1] = capped
        parts.append(_zero_if_null(words, keys))
    return parts


@cache
def _masks(width: int) -> Words:
    """Row n keeps the first n bytes."""
    return (np.tri(width + 1, width, -1, np.uint8) * np.uint8(255)).view(np.uint64)


def _zero_if_null(words: Words, keys: Column) -> Words:
    return words * as_mask(keys.is_valid())[:, None] if keys.null_count else words
