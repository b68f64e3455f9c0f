"""No two different keys merge, and no equal keys split, without an error."""

import datetime as dt
import sqlite3
from contextlib import closing
from decimal import Decimal
from itertools import product

import duckdb
import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sketch.support import examples, holding, reopened

import resettable_sql as rs
from resettable_sql._sketch import mixed
from resettable_sql._sketch.keys import tuples

WHOLE = [0, 1, -1, 2**24 + 1, 2**53, 2**53 + 1, 2**63 - 1, -(2**63)]
DECIMALS = [*WHOLE, "0.5", "0.1", "0.10000000000000000555", 2**64, 2**64 + 1, 18446744073709552000]
FLOATS = [-0.0, 1.0, 0.5, 0.1, 2.0**30, 2.0**53, 2.0**63, 2.0**64, np.inf]
NUMBERS = [
    *(pa.array([n]) for n in WHOLE),
    *(pa.array([n], pa.uint64()) for n in (1, 2**63, 2**63 + 1, 2**64 - 1)),
    *(pa.array([Decimal(n)]) for n in DECIMALS),
    pa.array([Decimal("0.1")], pa.decimal128(38, 20)),
    *(pa.array([n]) for n in FLOATS),
    *(pa.array([n], pa.float32()) for n in (1.0, 0.5, 2.0**24, 2.0**30)),
]


def meaning(column):
    """A number's exact value. A fractional float means the decimal that it prints as."""
    value = column[0].as_py()
    return Decimal(repr(value) if isinstance(value, float) and value % 1 else value)


@pytest.mark.parametrize("dynamic", [False, True])
def test_each_pair_of_numbers_is_counted_right_or_refused(dynamic):
    accepted = 0
    for first in NUMBERS:
        start = holding(mixed.from_values(["a", b"a"]) if dynamic else [])
        try:
            start.add(first)
        except rs.InputError:
            assert dynamic
            continue
        for second in NUMBERS:
            sketch = rs.Sketch()
            sketch._sampler = start._sampler
            try:
                sketch.add(second)
            except rs.InputError:
                assert dynamic or first.type != second.type
                continue
            accepted += 1
            expected = len({meaning(first), meaning(second)}) + 2 * dynamic
            assert sketch.estimate() == expected, (first, second)
            sketch.reset(first)
            assert sketch.estimate() == expected - 1, (first, second)
    assert accepted > len(NUMBERS) ** 2 / 3


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([2.0**64], [2**64 + 1, 2**64 + 2]),
        ([0.1], [Decimal("0.100000000000000000001")]),
        (["1"], [1]),
        ([1], ["1"]),
        (["a"], [b"a"]),
        ([(1, 2)], [(1, 2, 3)]),
        ([(1, 2)], [1]),
        ([dt.date(2020, 1, 1)], [dt.datetime(2020, 1, 1, 5)]),
        ([dt.date(2020, 1, 1)], [18262]),
        ([dt.datetime(2020, 1, 1)], [dt.datetime(2020, 1, 1, tzinfo=dt.UTC)]),
        ([dt.datetime(1970, 1, 1)], pa.array([1], pa.timestamp("ns"))),
        ([dt.datetime(1970, 1, 1)], [dt.time(0)]),
    ],
)
def test_keys_that_do_not_fit_are_refused(first, second):
    with pytest.raises(rs.InputError, match="Cast them"):
        holding(first).add(second)


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ([0.1], [Decimal("0.10")]),
        (pa.array([Decimal("0.1")], pa.decimal128(38, 20)), [0.1]),
        (np.array([0.1], "f4"), [Decimal("0.1")]),
        ([0.0], [-0.0]),
        ([np.nan], np.array([0xFFF8000000000123], "u8").view("f8")),
        (np.array([np.nan], "f4"), [-np.nan]),
        ([dt.date(2020, 1, 1)], ["2020-01-01"]),
        ([dt.date(2020, 1, 1)], [dt.datetime(2020, 1, 1)]),
        (
            pa.array([1], pa.timestamp("s", "Asia/Tokyo")),
            pa.array([10**9], pa.timestamp("ns", "UTC")),
        ),
        (pa.array([1], pa.time32("s")), [dt.time(0, 0, 1)]),
        ([(1, None)], [(1.0, None)]),
        ([(0.0, (np.nan, "a"))], [(-0.0, (-np.nan, "a"))]),
        ([{"a": 1, "b": 2}], [{"B": 2, "A": 1}]),
    ],
)
def test_equal_keys_in_two_forms_are_one(first, second):
    sketch = reopened(holding(first))
    sketch.add(second)
    assert sketch.estimate() == 1
    sketch.reset(second)
    assert sketch.estimate() == 0


def test_tuples_with_nulls_stay_apart():
    keys = [(None, None), (None, (None, None)), (0, None), (None, (0, None)), (None, (None, ""))]
    sketch = rs.Sketch()
    for count, key in enumerate(keys, 1):
        sketch.add([key, None, key])
        sketch = reopened(sketch)
        assert sketch.estimate() == count
    sketch.add(keys)
    assert sketch.estimate() == len(keys)


def test_repeated_member_names_are_matched_by_position():
    sketch = holding(pa.StructArray.from_arrays([[1], [2], [3]], ["a", "a", "b"]))
    sketch.add(pa.StructArray.from_arrays([[1, 1], [2, 2], [8, 9]], ["a", "b", "a"]))
    assert sketch.estimate() == 3


@pytest.mark.parametrize("lossless", [False, True])
@pytest.mark.parametrize(
    "values",
    [
        "[TIME '24:00:00', TIME '00:00:00']",
        "[170141183460469231731687303715884105727::HUGEINT, 1, 18446744073709551617]",
        "[{'a': 170141183460469231731687303715884105727::HUGEINT}, {'a': 1}]",
        "[1::UHUGEINT, 18446744073709551617::UHUGEINT]",
        "['infinity'::TIMESTAMP_S, '-infinity', '2020-01-01']",
        "['infinity'::DATE, '-infinity', '2020-01-01']",
        "['nan'::FLOAT, '-nan', '0.0', '-0.0']",
        "[uuid(), uuid()]",
        "[true, false, NULL]",
    ],
)
def test_duckdb_columns_count_as_they_do_there(values, lossless):
    with duckdb.connect(config={"arrow_lossless_conversion": lossless, "threads": 1}) as con:
        con.execute(f"CREATE TABLE t AS SELECT unnest({values}) AS k")
        [(expected,)] = con.sql("SELECT count(DISTINCT k) FROM t").fetchall()
        column = con.sql("FROM t").to_arrow_table()["k"]
    sketch = reopened(holding(column))
    sketch.add(column)
    assert sketch.estimate() == expected


DYNAMIC = st.sampled_from([None, *WHOLE, *FLOATS, -(2.0**63), "1", "", "a", b"1", b"", b"a"])


@examples(150)
@given(
    st.integers(1, 2),
    st.lists(st.tuples(st.booleans(), st.lists(st.tuples(DYNAMIC, DYNAMIC), max_size=4))),
)
def test_dynamic_keys_count_as_in_sqlite(width, updates):
    sketch = rs.Sketch()
    query = ["SELECT count(DISTINCT a) FROM t", "SELECT count(*) FROM (SELECT DISTINCT * FROM t)"]
    with closing(sqlite3.connect(":memory:")) as con:
        con.execute("CREATE TABLE t (a, b)")
        for resets, rows in updates:
            members = [mixed.from_values([row[i] for row in rows]) for i in range(width)]
            (sketch.reset if resets else sketch.add)(members[0] if width == 1 else tuples(members))
            delete = f"DELETE FROM t WHERE a IS ? AND (b IS ? OR {width} = 1)"
            con.executemany(delete if resets else "INSERT INTO t VALUES (?, ?)", rows)
            sketch = reopened(sketch)
            assert sketch.estimate() == con.execute(query[width - 1]).fetchone()[0]


def test_each_pair_of_dynamic_keys():
    for pair in product([1, 1.0, 1.5, "1", b"1", 2**53 + 1, 2.0**53, 2**63 - 1, 2.0**63], repeat=2):
        apart = holding(mixed.from_values(pair[:1]))
        apart.add(mixed.from_values(pair[1:]))
        assert apart.estimate() == holding(mixed.from_values(pair)).estimate() == len(set(pair))
        assert set(mixed.to_values(apart._sampler.keys)) == set(pair)


def test_a_sample_survives_a_change_of_type():
    sketch = holding(
        mixed.from_values([float(n) for n in range(5000)]), capacity=1024, noise="none"
    )
    sketch.add(mixed.from_values([f"k{n}" for n in range(5000)]))
    sketch = reopened(sketch)
    sketch.reset(np.arange(5000))
    assert sketch.estimate() > 0
    sketch.reset([f"k{n}" for n in range(5000)])
    assert sketch.estimate() == 0


@pytest.mark.parametrize("value", [True, [1], np.float64(1), 2**63, "\ud800"], ids=ascii)
def test_a_value_that_sqlite_cannot_hold_is_refused_not_skipped(value):
    with pytest.raises(rs.InputError, match="key"):
        mixed.from_values([1, value])
