"""Finding equal keys. Hashes only narrow the search; equality is always decided on the keys."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import types

from ..arrays import Column, Floats, Indices, Mask, as_column, as_mask, as_numpy
from ..threads import on_all_cores
from . import compiled
from .fingerprints import SCRAMBLE, Words, fingerprints, speller_for
from .word_index import WordIndex

# Rows looked up at a time, so that NumPy's temporaries stay in the cache.
_BLOCK = 1 << 16
# Arrow's hash table is quicker for a few keys, and smaller for very many rows of few keys.
_INDEXED_SIZES = range(1 << 12, 1 << 19)
_BUCKET_BITS = 20
# Rows that one thread looks up at a time, enough to repay indexing the keys again.
_PIECE = 1 << 21
# The compiled join indexes the wanted keys. Beyond this many, a few rows do not repay that.
_CHEAP_TO_INDEX = 1 << 14


def identify(keys: Column) -> tuple[Indices, int]:
    """Number the distinct keys from 0, in order of first appearance: (codes, how many)."""
    if types.is_struct(keys.type) and keys.type.num_fields == 1 and not keys.null_count:
        return identify(keys.field(0))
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
                dense, span = identify(as_column(codes))
                codes = dense.astype(np.int64)
            codes = codes * count + member_codes
            span *= count
        keys = as_column(codes)
    elif types.is_null(keys.type):
        return np.zeros(len(keys), np.int32), min(len(keys), 1)
    encoded = keys.dictionary_encode(null_encoding="encode")
    return as_numpy(encoded.indices), len(encoded.dictionary)


def distinct(keys: Column) -> tuple[Column, Indices]:
    """The distinct keys, and each row's position among them."""
    if len(keys) in _INDEXED_SIZES and not keys.null_count:
        with suppress(_SharedFingerprintError):
            places = _last_positions(keys)
            chosen = np.flatnonzero(places == np.arange(len(keys)))
            numbers = np.empty(len(keys), np.intp)
            numbers[chosen] = np.arange(len(chosen))
            return keys.take(as_column(chosen)), numbers.take(places)
    codes, count = identify(keys)
    example = np.empty(count, np.intp)
    example[codes] = np.arange(len(codes))
    return keys.take(as_column(example)), codes


def _last_positions(keys: Column) -> Indices:
    return compiled.join(keys, keys[:0], [])[0] if compiled.takes(keys) else _KeyIndex(keys).places


def sorted_distinct(keys: Column) -> Column:
    """For integers without NULLs."""
    values = as_numpy(keys)
    # Most ids fit 32 unsigned bits, and those sort twice as fast.
    values = values.astype(np.int64 if np.bitwise_or.reduce(values) >> 32 else np.uint32)
    values.sort()
    first = np.ones(len(values), np.bool_)
    np.not_equal(values[1:], values[:-1], out=first[1:])
    return as_column(values.take(np.flatnonzero(first), mode="wrap").astype(np.int64, copy=False))


def one_per_bucket(keys: Column, values: Floats | None) -> Floats | Mask:
    """Spread the keys over buckets, and give the value of one row of each, or 0 where none fell.

    The hash is fixed, so that seeded sketches repeat.
    """
    speller = speller_for(keys[:_BLOCK])
    buckets: NDArray[Any] = np.zeros(1 << _BUCKET_BITS, np.bool_ if values is None else np.float64)
    for start in range(0, len(keys), _BLOCK):
        slots = fingerprints(speller.spell(keys.slice(start, _BLOCK))) * SCRAMBLE
        slots >>= np.uint64(64 - _BUCKET_BITS)
        buckets[slots.view(np.int64)] = True if values is None else values[start : start + _BLOCK]
    return buckets


def sums_by_key(wanted: Column, rows: Column, weights: Sequence[Floats | None]) -> list[Floats]:
    """For each of `weights`, its sum over the rows that hold each wanted key. None counts rows.

    Both sides may repeat keys, and neither has a NULL.
    """
    if compiled.takes(wanted):
        if len(wanted) < _CHEAP_TO_INDEX + 16 * len(rows):
            return list(compiled.join(wanted, rows, weights)[1])
        places, hits, owners = compiled.locate(rows, wanted)
        sums = [np.zeros(len(wanted)) for _ in weights]
        for total, each in zip(sums, weights, strict=True):
            total[hits] = np.bincount(places, each)[owners]
        return sums
    if len(wanted) and len(wanted) + len(rows) >= _INDEXED_SIZES.start:
        with suppress(_SharedFingerprintError):
            method = _index_rows if 0 < 4 * len(rows) < len(wanted) else _index_wanted
            return method(wanted, rows, weights)
    codes, count = identify(pa.concat_arrays([wanted, rows]))
    totals = [np.bincount(codes[len(wanted) :], each, count) for each in weights]
    return [each[codes[: len(wanted)]].astype(np.float64, copy=False) for each in totals]


def located(wanted: Column, rows: Column) -> tuple[Indices, list[tuple[Indices, Indices]]]:
    """A number below len(wanted) for each wanted key, the same for equal ones. Then, piece by
    piece and in order, the rows that hold a wanted key and those keys' numbers."""
    if not compiled.takes(wanted):
        codes = identify(pa.concat_arrays([wanted, rows]))[0]
        numbers, owners = codes[: len(wanted)], codes[len(wanted) :]
        hits = np.flatnonzero(owners <= numbers.max(initial=-1))
        return numbers, [(hits, owners[hits])]

    def locate(start: int) -> tuple[Indices, Indices, Indices]:
        places, hits, owners = compiled.locate(wanted, rows.slice(start, _PIECE))
        return places, hits + np.int64(start), owners

    pieces = on_all_cores(locate, range(0, max(len(rows), 1), _PIECE))
    return pieces[0][0], [piece[1:] for piece in pieces]


def _index_wanted(wanted: Column, rows: Column, weights: Sequence[Floats | None]) -> list[Floats]:
    index, sums = _KeyIndex(wanted), np.zeros((len(weights), len(wanted)))
    for hits, places in index.matches(rows):
        for total, each in zip(sums, weights, strict=True):
            np.add.at(total, places, 1.0 if each is None else each.take(hits, mode="wrap"))
    return [total.take(index.places) for total in sums]


def _index_rows(wanted: Column, rows: Column, weights: Sequence[Floats | None]) -> list[Floats]:
    index, sums = _KeyIndex(rows), np.zeros((len(weights), len(wanted)))
    totals = np.array([np.bincount(index.places, each) for each in weights])
    for hits, places in index.matches(wanted):
        sums[:, hits] = totals[:, places]
    return list(sums)


class _SharedFingerprintError(Exception):
    """Two different keys have one fingerprint, so the slower method must tell them apart."""


class _KeyIndex:
    def __init__(self, keys: Column) -> None:
        self._keys, self._speller = keys, speller_for(keys)
        self._spelling = self._speller.spell(keys)
        self._index = WordIndex(fingerprints(self._spelling))
        self.places = self._index.places
        repeats = np.flatnonzero(self.places != np.arange(len(keys)))
        self._confirm(keys, self._spelling, repeats, self.places.take(repeats))

    def matches(self, column: Column) -> Iterator[tuple[Indices, Indices]]:
        """A block at a time: the column's rows whose key is here, and that key's place."""
        for start in range(0, len(column), _BLOCK):
            block = column.slice(start, _BLOCK)
            spelling = self._speller.spell(block)
            hits, places = self._index.find(fingerprints(spelling))
            self._confirm(block, spelling, hits, places)
            yield hits + start, places

    def _confirm(self, rows: Column, spelling: list[Words], hits: Indices, places: Indices) -> None:
        if self._speller.exact:
            same = sum(part.shape[1] for part in spelling) == 1 or all(
                np.array_equal(ours.take(hits, 0, mode="wrap"), held.take(places, 0, mode="wrap"))
                for ours, held in zip(spelling, self._spelling, strict=True)
            )
        else:
            same = rows.take(hits).equals(self._keys.take(places))
        if not same:
            raise _SharedFingerprintError
