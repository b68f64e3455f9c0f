"""Timed BLOBs: stored bytes, and forgeries. FUZZ_ROUNDS=30000 makes it a long run."""

import math
import random
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from sketch.support import ROUNDS, bounded_memory, mutated, patched, reopened, sealed, timed

import resettable_sql as rs
from resettable_sql._sketch import blob
from resettable_sql._sketch.times import END_OF_TIME

START = datetime(2025, 1, 1, tzinfo=UTC)
# Never rewrite these files. Each was made by `made`, and this table has its arguments: the
# statistic, f(2), how keys and times are spelled, and how many keys each of three days has.
FIXTURES = {
    "exact-card-integer": ("card", 1, int, lambda n: START + timedelta(n), [3, 4, 5]),
    "exact-sum-text": ("sum", 2, str, lambda n: date(1969, 12, 31) + timedelta(n), [3, 4, 5]),
    "exact-cap-tuple": (
        "cap(5)",
        2,
        lambda n: (n, "a"),
        lambda n: Decimal(n) + Decimal("0.25"),
        [3, 4, 5],
    ),
    "exact-successor": ("card", 1, int, lambda n: n - 1.5, [9000, 500, 800]),
    "sampled-successor": ("sqrt", 2**0.5, str, int, [9000, 500, 1500]),
}


def made(name):
    """Each day has keys of its own. The first day expires before the third comes."""
    statistic, _, key, time, counts = FIXTURES[name]
    sketch = rs.Sketch(statistic, capacity=1024, noise="tree", seed=1)
    for day, count in enumerate(counts):
        if day == 2:
            sketch.expire(time(1))
        sketch.add([key(10**4 * day + n) for n in range(count)], 2, times=time(day))
    return sketch


def stored(name):
    return (Path(__file__).parents[2] / "fixtures" / f"v2-timed-{name}.bin").read_bytes()


@pytest.mark.parametrize("name", FIXTURES)
def test_stored_bytes_open_and_update(name):
    _, each, key, time, counts = FIXTURES[name]
    sketch = rs.Sketch.from_bytes(stored(name))
    held = sketch._sampler
    assert not held.exact or made(name).to_bytes() == stored(name)
    assert held.time_type.value(held.newest) == time(2)
    assert [sample.exact for sample in held.samples] == {
        "exact-successor": [False, True],
        "sampled-successor": [False, False],
    }.get(name, [True])

    def assert_counts(count):
        # Five standard errors: a false-alarm rate below 1 in a million each time.
        expected = pytest.approx(count * each, rel=1e-12, abs=5 * sketch.stderr())
        assert reopened(sketch).estimate() == expected

    assert_counts(counts[1] + counts[2])
    sketch.expire(time(2))
    assert_counts(counts[2])
    sketch.add([key(-1)], 2, times=time(3))
    sketch.expire(time(3))
    assert_counts(1)
    sketch.expire(time(4))
    assert sketch.bounds() == (0, 0)


@pytest.mark.parametrize(
    "change",
    [
        (8, "<I", 32),  # a successor, and no times
        (8, "<I", 48),  # a successor of an exact sample
        (24, "B", 5),
        (25, "B", 39),
        (24, "BB", 3, 7),
        (26, "<q", END_OF_TIME),
        (26, "<q", -END_OF_TIME),
        (26, "<q", 8),  # older than a row
        (-19, "<q", -(2**63)),
        (-11, "<Q", 3),
    ],
    ids=str,
)
def test_impossible_times(change):
    with pytest.raises(rs.FormatError, match="impossible"):
        rs.Sketch.from_bytes(patched(timed([1, 2], [7, 9]).to_bytes(), *change))


@pytest.mark.parametrize(
    "change",
    [
        (0, "<q", 3),
        (8, "<d", 0.0),
        (8, "<d", math.nan),
        (16, "<I", 2),
        (24, "<I", 0),
        (32, "B", 13),
    ],
    ids=str,
)
def test_impossible_successors(change):
    sketch = rs.Sketch.from_bytes(stored("sampled-successor"))
    sketch._sampler.successor.keep(np.arange(len(sketch._sampler.successor.keys)) < 3)
    data = reopened(sketch).to_bytes()
    start = len(data) - 4 - len(blob._split(data).frames[1].data) - 28
    with pytest.raises(rs.FormatError, match="damaged"):
        rs.Sketch.from_bytes(patched(data, start + change[0], *change[1:]))


def uncompressed(name):
    """With few tokens, so that changes reach its fields and not a Zstandard frame."""
    held = blob.decode(stored(name))
    for sample in held.samples:
        sample.keep(np.arange(len(sample.keys)) < 12)
    held.resume(held.counter)
    return blob.encode(held)


def test_changes_under_a_valid_checksum():
    coins, accepted = random.Random(4), 0
    sound = [(uncompressed(name), FIXTURES[name][2]) for name in FIXTURES]
    with bounded_memory():
        for _ in range(ROUNDS):
            data, key = coins.choice(sound)
            try:
                sketch = rs.Sketch.from_bytes(sealed(mutated(data[:-4], coins, len(data))))
            except rs.FormatError:
                continue
            accepted, held = accepted + 1, sketch._sampler
            with suppress(rs.InputError, OverflowError):  # The types may have changed.
                assert held.time_type.text(held.newest)
                newest = held.time_type.value(held.newest)
                sketch.add([key(1), key(2)], times=newest)
                sketch.expire(newest)
                sketch._sampler.lower_times(held.newest - 1)
            assert 0 <= reopened(sketch).estimate() < math.inf
    assert 0 < accepted < ROUNDS
