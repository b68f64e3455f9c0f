"""Finding equal keys. Hashes only narrow the search; equality is always decided on the keys."""

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import types

from .arrays import Column, Indices, as_mask, fixed_width_values

Words = NDArray[np.uint64]

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)
_FILTER_BITS = 21
# Rows hashed at a time, so that NumPy's temporaries stay in the cache.
_BLOCK = 1 << 15


def identify(keys: Column) -> tuple[Indices, int]:
    """Number the distinct keys from 0, in order of first appearance: (codes, how many)."""
    if types.is_struct(keys.type):
        codes = np.zeros(len(keys), np.int64)
        if keys.null_count:
            codes += as_mask(keys.is_null())
        span = 2
        for member in keys.flatten():
            if member.null_count == len(member):
                continue
            member_codes, count = identify(member)
            if span * count >= 2**62:
                dense, span = identify(pa.array(codes))
                codes = dense.astype(np.int64)
            codes = codes * count + member_codes
            span *= count
        keys = pa.array(codes)
    elif types.is_null(keys.type):
        return np.zeros(len(keys), np.int32), min(len(keys), 1)
    encoded = keys.dictionary_encode(null_encoding="encode")
    return encoded.indices.to_numpy(), len(encoded.dictionary)


def distinct(keys: Column) -> tuple[Column, Indices]:
    """The distinct keys, and each row's position among them."""
    codes, count = identify(keys)
    example = np.empty(count, np.intp)
    example[codes] = np.arange(len(codes))
    return keys.take(example), codes


def match(wanted: Column, rows: Column) -> tuple[Indices, Indices, Indices]:
    """Join rows to wanted keys, either of which may repeat.

    Returns each wanted key's code, the positions of the matching rows, and their codes. Equal
    keys share a code, and all codes are below len(wanted).
    """
    if len(wanted) > 4 * len(rows):
        # A small batch against a large sample: hash only the sample keys that could match.
        near = _possible_matches(rows, wanted)
        near_codes, hits, hit_codes = _join(wanted.take(near), rows)
        codes = np.full(len(wanted), len(wanted) - 1)
        codes[near] = near_codes
        return codes, hits, hit_codes
    near = _possible_matches(wanted, rows)
    codes, hits, hit_codes = _join(wanted, rows.take(near))
    return codes, near[hits], hit_codes


def _join(wanted: Column, rows: Column) -> tuple[Indices, Indices, Indices]:
    all_codes, _ = identify(pa.concat_arrays([wanted, rows]))
    codes, row_codes = all_codes[: len(wanted)], all_codes[len(wanted) :]
    hits = np.flatnonzero(row_codes <= codes.max(initial=-1))
    return codes, hits, row_codes[hits]


def _possible_matches(wanted: Column, rows: Column) -> Indices:
    """Positions of a superset of the rows whose key is wanted."""
    if max(len(wanted), len(rows)) < 4096:
        return np.arange(len(rows))
    bits = min(_FILTER_BITS, len(wanted).bit_length() + 7)
    present = np.zeros(1 << bits, np.bool_)
    present[_slots(wanted, bits)] = True
    passed = np.empty(len(rows), np.bool_)
    for start in range(0, len(rows), _BLOCK):
        slots = _slots(rows.slice(start, _BLOCK), bits)
        present.take(slots, out=passed[start : start + _BLOCK], mode="wrap")
    return np.flatnonzero(passed)


def _slots(keys: Column, bits: int) -> Indices:
    slots = _fingerprints(keys) * _SCRAMBLE
    slots >>= np.uint64(64 - bits)
    return slots.view(np.int64)


def _fingerprints(keys: Column) -> Words:
    """A word for each key, equal for equal keys and usually different otherwise."""
    words: Words
    if keys.null_count == len(keys):
        return np.zeros(len(keys), np.uint64)
    if types.is_struct(keys.type):
        words = np.zeros(len(keys), np.uint64)
        for member in keys.flatten():
            words = _folded(words, _fingerprints(member))
    elif types.is_large_string(keys.type) or types.is_large_binary(keys.type):
        words = _byte_fingerprints(keys)
    elif keys.type.byte_width == 16:
        words = fixed_width_values(keys, "V16").view(np.uint64)[::2]
    else:
        words = fixed_width_values(keys, f"u{keys.type.byte_width}").astype(np.uint64, copy=False)
    return words * as_mask(keys.is_valid()) if keys.null_count else words


def _folded(words: Words, more: Words) -> Words:
    words *= _SCRAMBLE
    words ^= words >> np.uint64(29)
    words += more
    return words


def _byte_fingerprints(keys: Column) -> Words:
    """From a key's last 8 bytes and, if it is longer than 16, its first and middle 8 too."""
    _, offset_buffer, data = keys.buffers()
    offsets = np.frombuffer(offset_buffer, np.int64, len(keys) + 1, keys.offset * 8)
    first, size = int(offsets[0]), int(offsets[-1] - offsets[0])
    padded = np.zeros(size + 16, np.uint8)
    if size:
        padded[8:-8] = np.frombuffer(data, np.uint8, size, first)
    ending_at = np.ndarray(size + 9, "<u8", padded, strides=(1,))
    ends, lengths = offsets[1:] - first, np.diff(offsets)
    words: Words = ending_at[ends]
    if lengths.min() < 8:
        words >>= (np.maximum(8 - lengths, 0) * 8).view(np.uint64)
    if lengths.max() > 16:
        long = np.flatnonzero(lengths > 16)
        starts, spans = ends[long] - lengths[long], lengths[long]
        head = _folded(words[long], ending_at[starts + 8])
        words[long] = _folded(head, ending_at[starts + 4 + spans // 2])
    return words
