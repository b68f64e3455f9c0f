"""Matching against a dict, on both sides of each size at which it changes method."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from resettable_sql._sketch import mixed
from resettable_sql._sketch.keys import canonical, tuples
from resettable_sql._sketch.matching import distinct, identify, match

COUNT = 6000


def texts():
    # Every length around a word's, with the differing bytes at the front, inside and at the end.
    return [("x" * (n % 7) + str(n) + "\0" * (n % 31)) if n else "" for n in range(COUNT)]


# COUNT different keys each.
UNIVERSES = {
    "integer": lambda: pa.array((np.arange(COUNT) - 9) << 40),
    "float": lambda: pa.array(np.arange(COUNT, dtype="f4") / 4),
    "date": lambda: pa.array(np.arange(COUNT, dtype="i4")).view(pa.date32()),
    "decimal": lambda: pa.array([Decimal((n // 2) + (n % 2 << 64)) for n in range(COUNT)]),
    "text": lambda: pa.array(texts()),
    "tuple": lambda: tuples(
        [
            pa.array(np.arange(COUNT), mask=np.arange(COUNT) % 2 == 0),
            pa.array(texts(), mask=np.arange(COUNT) % 2 == 1),
            pa.nulls(COUNT),
            pa.array([{"a": None} if n % 3 else None for n in range(COUNT)]),
        ]
    ),
    "mixed": lambda: mixed.from_values(
        [(n, n + 0.5, str(n // 4), str(n // 4).encode())[n % 4] for n in range(COUNT)]
    ),
}
SIZES = [(0, 0), (0, 5000), (5000, 0), (1, 1), (40, 10), (41, 10), (4095, 4095), (4096, 4095)]
SIZES += [(50, 4096), (4096, 1024), (4097, 1024), (5000, 1), (1, 5000), (900, 32769), (32769, 900)]


@pytest.mark.parametrize("kind", UNIVERSES)
def test_match(kind):
    universe, data = canonical(UNIVERSES[kind]()), np.random.default_rng(0)
    for sizes in SIZES:
        wanted, rows = (data.integers(0, min(COUNT, max(sizes) + 1), size + 3) for size in sizes)
        codes, hits, hit_codes = match(universe.take(wanted)[3:], universe.take(rows)[3:])
        wanted, rows = wanted[3:].tolist(), rows[3:].tolist()
        expected, found = {key: [] for key in wanted}, {}
        for position, key in enumerate(rows):
            expected.get(key, []).append(position)
        for position, code in sorted(zip(hits.tolist(), hit_codes.tolist(), strict=True)):
            found.setdefault(code, []).append(position)
        assert [found.get(code, []) for code in codes.tolist()] == [expected[k] for k in wanted]
        assert len(hits) == sum(map(len, expected.values()))
        assert codes.max(initial=-1) < len(wanted)


@pytest.mark.parametrize("kind", UNIVERSES)
def test_distinct(kind):
    picks = np.random.default_rng(1).integers(0, COUNT, 9000)
    column = canonical(UNIVERSES[kind]()).take(picks)
    keys, codes = distinct(column)
    assert len(keys) == len(set(picks.tolist()))
    assert keys.take(codes).equals(column)


def test_what_lies_under_a_null_does_not_matter():
    def column(hidden):
        nulls = np.arange(5000) > 0
        return tuples([pa.array(np.arange(5000)), pa.array(nulls * hidden, mask=nulls)])

    assert len(match(column(1), column(2))[1]) == 5000


def test_wide_tuples_do_not_overflow_their_codes():
    # With 64 members of two values after it, the first would be shifted out of a word.
    keys = tuples([pa.array([0, 1, 0])] + [pa.array([0, 0, 1])] * 64)
    assert identify(keys)[1] == 3
