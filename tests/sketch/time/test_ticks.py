"""Times become ticks in the same order, and cutoffs round as the comparison would."""

import math
from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sketch.support import examples, holding, timed

import resettable_sql as rs
from resettable_sql._sketch import mixed
from resettable_sql._sketch.times import END_OF_TIME, NO_TIME, Times, TimeType

NOON = datetime(2025, 3, 9, 12)
WHOLE, REAL = st.integers(-(2**53), 2**53), st.floats(allow_nan=False, allow_infinity=False)
CENTS, MOMENTS = st.decimals(-1000, 1000, places=2), st.datetimes()
# For each type of time: its values, and cutoffs that compare with them.
VALUES = {
    pa.int64(): (WHOLE, WHOLE | REAL | CENTS),
    pa.float64(): (REAL, WHOLE | REAL),
    pa.decimal128(9, 2): (CENTS, WHOLE | st.decimals(-1000, 1000, places=4)),
    pa.date32(): (st.dates(), st.dates() | MOMENTS),
    pa.timestamp("us"): (MOMENTS, st.dates() | MOMENTS),
    pa.timestamp("us", "UTC"): (st.datetimes(timezones=st.just(UTC)),) * 2,
}


def comparable(value):
    return datetime.combine(value, datetime.min.time()) if type(value) is date else value


@pytest.mark.parametrize("found", VALUES, ids=str)
@examples(40)
@given(st.data())
def test_a_cutoff_agrees_with_the_comparison(found, data):
    values = data.draw(st.lists(VALUES[found][0], min_size=1, max_size=4))
    times = Times.of(pa.array(values, found))
    assert [times.type.value(tick) for tick in times.ticks.tolist()] == values
    for cutoff in [*values, data.draw(VALUES[found][1])]:
        below, up_to = (times.type.cutoff(pa.array([cutoff]), equal) for equal in (False, True))
        for value, tick in zip(map(comparable, values), times.ticks.tolist(), strict=True):
            assert (tick < below) == (value < comparable(cutoff))
            assert (tick < up_to) == (value <= comparable(cutoff))


@pytest.mark.parametrize(
    ("time_type", "bound", "below", "up_to"),
    [
        (TimeType("number"), pa.array([1.5]), 2, 2),
        (TimeType("number", 1), pa.array([0.1]), 1, 2),
        (TimeType("number"), pa.array([2**64 - 1], pa.uint64()), END_OF_TIME, END_OF_TIME),
        (TimeType("number"), pa.array([-math.inf]), NO_TIME, NO_TIME),
        (TimeType("float"), pa.array([-0.0]), 0, 1),
        (TimeType("date"), pa.array(["1970-01-02 00:00:00.000001"]), 2, 2),
        (TimeType("date"), pa.array([None], pa.date32()), NO_TIME, NO_TIME),
        (TimeType("timestamp", 6), pa.array([2**31 - 1], pa.date32()), END_OF_TIME, END_OF_TIME),
        (TimeType("timestamp", 6), pa.array([1500], pa.timestamp("ns")), 2, 2),
        (TimeType("timestamp", 9), pa.array([2], pa.timestamp("s")), 2 * 10**9, 2 * 10**9 + 1),
        (TimeType("timestamp", 9), pa.array([date(1, 1, 1)]), NO_TIME, NO_TIME),
    ],
)
def test_cutoffs_at_the_edges(time_type, bound, below, up_to):
    assert (time_type.cutoff(bound), time_type.cutoff(bound, inclusive=True)) == (below, up_to)


@pytest.mark.parametrize(
    "times",
    [
        NOON,
        "2025-03-09 12:00",
        np.datetime64(NOON, "s"),
        pd.Timestamp(NOON),
        pa.scalar(NOON),
        pd.Series([NOON] * 2),
        pl.Series([NOON] * 2, dtype=pl.Datetime("ms")),
        ["2025-03-09T12:00:00.0000009Z", "2025-03-09 07:00:00 -05:00"],
        ["2025-03-09 13:30+01:30", "2025-03-09T12:00:00"],
        mixed.from_values(["2025-03-09 12:00:00"] * 2),
    ],
    ids=lambda times: type(times).__name__,
)
def test_any_spelling_gives_the_same_bytes(times):
    assert timed([1, 2], times).to_bytes() == timed([1, 2], [NOON, NOON]).to_bytes()


def test_zones_are_one_instant():
    east = NOON.replace(hour=14, tzinfo=timezone(timedelta(hours=2)))
    assert timed([1], east).to_bytes() == timed([1], NOON.replace(tzinfo=UTC)).to_bytes()


def test_sqlites_numbers_mix():
    expected = Times.of(pa.array([1, 2.5, 3]))
    found = Times.of(mixed.from_values([1, 2.5, 3.0]))
    assert (found.type, found.ticks.tolist()) == (expected.type, expected.ticks.tolist())


@pytest.mark.parametrize(
    ("first", "later", "same"),
    [
        (1, 2.0, 2),
        (1.5, 2, 2.0),
        (Decimal("0.25"), 1.5, Decimal("1.50")),
        (NOON, date(2026, 1, 1), datetime(2026, 1, 1)),
        (NOON.date(), "2026-01-01", date(2026, 1, 1)),
    ],
)
def test_later_times_take_the_first_ones_type(first, later, same):
    sketches = timed([1], first), timed([1], first)
    for sketch, time in zip(sketches, (later, same), strict=True):
        sketch.add([2], times=time)
    assert sketches[0].to_bytes() == sketches[1].to_bytes()


@pytest.mark.parametrize(
    ("first", "later", "message"),
    [
        (1, [None], "NULL"),
        (1, 1.5, "integers, and these floats do not all fit"),
        (1, 2**63 - 1, "beyond 64 bits"),
        (1, 2**70, "do not all fit"),
        (1, math.inf, "infinite"),
        (1.0, math.nan, "NaN"),
        (1.0, 2**53 + 1, "do not all fit"),
        (Decimal("0.5"), Decimal(10**19), "beyond 64 bits"),
        (1, "2", "do not compare with text"),
        (1, NOON, "do not compare with timestamps"),
        (1, [b"2"], "times of type"),
        (1, [timedelta(2)], "times of type"),
        (1, [2, 3], "1 keys and 2 times"),
        (2, 1, "time 1, which is behind the sketch's newest, 2"),
        (NOON, NOON - timedelta(seconds=0.5), r"11:59:59\.5, which .* 2025-03-09 12:00:00\."),
        (NOON, NOON.replace(tzinfo=UTC), "without a zone, which do not compare"),
        (NOON, "soon", "Cannot read 'soon' as a time"),
        (NOON, pa.array([2**63 - 1], pa.timestamp("us")), "infinite"),
        (NOON, pa.array([2**31 - 1], pa.date32()), "infinite"),
        (NOON.date(), NOON, "dates, and these timestamps without a zone do not all fit"),
        (1, None, "these rows have none"),
    ],
)
def test_a_time_that_cannot_be_used_changes_nothing(first, later, message):
    sketch = timed([1], first)
    with pytest.raises(rs.InputError, match=message):
        sketch.add([2], times=later)
    assert sketch.to_bytes() == timed([1], first).to_bytes()


@pytest.mark.parametrize(
    ("before", "message"), [(NOON, "do not compare"), ([1], "one time"), (math.nan, "NaN")]
)
def test_a_cutoff_that_cannot_be_used(before, message):
    with pytest.raises(rs.InputError, match=message):
        timed([1], 1).expire(before)


def test_a_sketch_has_times_from_its_first_row_or_never():
    for update in (lambda s: s.add([2], times=1), lambda s: s.expire(1)):
        with pytest.raises(rs.InputError, match="give times from its first add"):
            update(holding([1]))
        update(holding([]))
    with pytest.raises(rs.InputError, match="cannot subtract"):
        timed([1], 1, statistic="sum").subtract([1], 1)
