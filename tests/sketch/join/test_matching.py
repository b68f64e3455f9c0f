"""Matching against counts of row numbers, on both sides of each size at which it changes method."""

import numpy as np
import pyarrow as pa
import pytest
from sketch.universes import COUNT, UNIVERSES

import resettable_sql as rs
from resettable_sql._sketch.batch import Rows
from resettable_sql._sketch.join import compiled, matching
from resettable_sql._sketch.join.matching import distinct, identify, sums_by_key
from resettable_sql._sketch.keys import canonical, tuples
from resettable_sql._sketch.statistics import Statistic


@pytest.fixture(autouse=True, params=["compiled", "numpy"])
def method(request, monkeypatch):
    if request.param == "numpy":
        monkeypatch.setattr(compiled, "BUILT", False)
    elif not compiled.BUILT:
        pytest.skip("installed without a C compiler")


SIZES = [(0, 0), (0, 5000), (5000, 0), (1, 1), (40, 10), (2048, 2047), (2048, 2048), (4095, 4095)]
SIZES += [(50, 4096), (4097, 1024), (5000, 1), (1, 5000), (900, 65537), (65537, 900)]


@pytest.mark.parametrize("kind", UNIVERSES)
def test_sums_by_key(kind):
    universe, data = canonical(UNIVERSES[kind]()), np.random.default_rng(0)
    for sizes in SIZES:
        wanted, rows = (data.integers(0, min(COUNT, max(sizes) + 1), size + 3) for size in sizes)
        weights = data.integers(0, 1000, sizes[1]).astype(float)
        counts, sums = sums_by_key(
            universe.take(wanted)[3:], universe.take(rows)[3:], [None, weights]
        )
        wanted, rows = wanted[3:], rows[3:]
        assert counts.tolist() == np.bincount(rows, minlength=COUNT)[wanted].tolist()
        assert sums.tolist() == np.bincount(rows, weights, COUNT)[wanted].tolist()


@pytest.mark.parametrize("kind", UNIVERSES)
@pytest.mark.parametrize("size", [4095, 9000])
def test_distinct(kind, size):
    picks = np.random.default_rng(1).integers(0, COUNT, size)
    column = canonical(UNIVERSES[kind]()).take(picks)
    keys, codes = distinct(column)
    assert len(keys) == len(set(picks.tolist()))
    assert keys.take(codes).equals(column)


def test_what_lies_under_a_null_does_not_matter():
    def column(hidden):
        nulls = np.arange(5000) > 0
        return tuples([pa.array(np.arange(5000)), pa.array(nulls * hidden, mask=nulls)])

    assert sums_by_key(column(1), column(2), [None])[0].tolist() == [1] * 5000


def test_wide_tuples_do_not_overflow_their_codes():
    # With 64 members of two values after it, the first would be shifted out of a word.
    keys = tuples([pa.array([0, 1, 0])] + [pa.array([0, 0, 1])] * 64)
    assert identify(keys)[1] == 3


@pytest.mark.parametrize("length", [0, 6, 7, 8, 15, 16, 62, 63, 64, 65, 300])
def test_a_longer_text_is_not_taken_for_its_start(length):
    wanted = "x" * length
    others = [wanted + tail for tail in ("x", "\0", "\0" * 256, chr(length), "x" * 256)]
    rows = canonical(pa.array([wanted, *others] * 1000))
    assert sums_by_key(rows[:1], rows, [None])[0].tolist() == [1000]


@pytest.mark.parametrize("kind", ["decimal", "text", "long text", "tuple", "mixed"])
def test_keys_that_share_a_fingerprint_stay_apart(kind, monkeypatch):
    monkeypatch.setattr(matching, "fingerprints", lambda words: np.zeros(len(words[0]), np.uint64))
    monkeypatch.setattr(compiled, "_salt", lambda: bytes(24))  # the last word multiplies each hash
    keys = canonical(UNIVERSES[kind]())
    assert len(distinct(keys)[0]) == COUNT
    assert sums_by_key(keys[-1:], keys, [None])[0].tolist() == [1]


def test_the_hash_changes_no_result():
    keys = pa.array(np.random.default_rng(2).integers(0, 2**62, 5000).repeat(2))
    assert distinct(keys)[0].equals(distinct(keys)[0])


@pytest.mark.parametrize("edge", [0, 2**31, 2**32 - 1, 2**32, 2**32 + 5, -1, 2**63 - 1, -(2**63)])
def test_integers_on_both_sides_of_32_bits_stay_apart(edge):
    keys = [5, edge, 7, 5, edge]
    grouped = Rows(Statistic("card"), pa.array(keys), None).grouped()
    assert grouped.keys.to_pylist() == sorted(set(keys))
    wanted = [7, edge, 6, 2**32 + 7, -9, 2**62]
    assert grouped.totals(pa.array(wanted))[0].tolist() == [1, 1, 0, 0, 0, 0]


@pytest.mark.parametrize("offset", [0, 2**40])
def test_large_batches_resample_the_keys_that_they_repeat(offset):
    """Seeded. False alarms: below 1e-6, at 5 standard errors."""
    sketch = rs.Sketch("card", seed=3)
    for start in (0, 0, 200_000):
        sketch.add(offset + start + np.arange(2_800_000) % 400_000)
    assert abs(sketch.estimate() - 600_000) < 5 * sketch.stderr() < 30_000
