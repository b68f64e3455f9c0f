"""Each kind of column gives the same keys and weights."""

import datetime as dt
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sketch.support import holding, reopened

import resettable_sql as rs


class Frame(pd.DataFrame):
    pass


CONTAINERS = {
    "tuple": tuple,
    "iterator": iter,
    "numpy objects": lambda v: np.fromiter(v, object),
    "pandas objects": lambda v: pd.Series(v, dtype=object),
    "pandas arrow": lambda v: pd.Series(v, dtype=pd.ArrowDtype(pa.array(v).type)),
    "pandas category": lambda v: pd.Series(v, dtype="category"),
    "pandas index": pd.Index,
    "polars": pl.Series,
    "polars sliced": lambda v: pl.Series([v[-1], *v]).slice(1),
    "polars chunked": lambda v: pl.concat([pl.Series(v)[:2], pl.Series(v)[2:]], rechunk=False),
    "arrow": pa.array,
    "arrow sliced": lambda v: pa.array([v[-1]] * 3 + v + v).slice(3, len(v)),
    "arrow chunked": lambda v: pa.chunked_array(
        [pa.array(v)[:1], pa.array(v)[:0], pa.array(v)[1:]]
    ),
    "arrow dictionary": lambda v: pa.array(v).dictionary_encode(),
    "arrow dictionaries": lambda v: pa.chunked_array(
        [pa.array(part).dictionary_encode("encode") for part in (v[:3], v[3:])]
    ),
}
TRIPLES = [
    (5, -7, 9),
    (0.5, -0.0, np.inf),
    ("", "é", "a\0b"),
    (b"", b"\xff", b"\0"),
    (dt.date(2020, 1, 1), dt.date(1960, 1, 1), dt.date(2020, 1, 2)),
    tuple(dt.datetime(2020, 1, 1, microsecond=n, tzinfo=dt.UTC) for n in range(3)),
]


def assert_holds(sketch, values):
    """The sum sketch holds exactly these (key, value) pairs."""
    sketch = reopened(sketch)
    for key, value in values:
        before = sketch.estimate()
        sketch.reset([key])
        assert before - sketch.estimate() == value, key
    assert sketch.estimate() == 0


@pytest.mark.parametrize("container", CONTAINERS)
def test_columns_with_nulls(container):
    wrap = CONTAINERS[container]
    for a, b, c in TRIPLES:
        sketch = holding(wrap([a, None, b, a, c, b]), wrap([1.0, 2.0, 4.0, 8.0, None, 16.0]), "sum")
        assert_holds(sketch, [(a, 9), (b, 20), (c, 0)])


@pytest.mark.parametrize("dtype", ["i1", "u1", "i2", "u4", "i8", "u8", "f2", "f4", "f8"])
def test_numpy_numbers(dtype):
    column = np.array([1, 0, 2, 0, 1, 0], dtype)[::2]
    assert_holds(holding(column, column, "sum"), [(1, 2), (2, 2)])


@pytest.mark.parametrize(
    ("column", "keys"),
    [
        (np.array(["a\0b", "a\0c"]), ["a\0b", "a\0c"]),
        (np.array([b"a\0b", b"a\0c"]), [b"a\0b", b"a\0c"]),
        (np.array([True, False]), [True, 0]),
        (np.ma.array([1, 2], mask=[False, True]), [1]),
        (np.array(["2020-01-01", "NaT"], "M8[s]"), [dt.datetime(2020, 1, 1)]),
        (np.array([1.0, np.nan]), [1, np.nan]),
        (pd.Series([1.0, np.nan]), [1]),
        (pd.Series([1, None], dtype="Int64"), [1]),
        (pd.Series(["a", None]), ["a"]),
        ([pd.NA, 1], [1]),
        ([pd.NaT, pd.Timestamp(2020, 1, 1)], [dt.datetime(2020, 1, 1)]),
        ([pd.Timestamp(1), pd.Timestamp(2)], [pd.Timestamp(1), pd.Timestamp(2)]),
        ([np.float16(0.5), 0, np.float16(0.25)], [0.5, 0, 0.25]),
        ([np.uint64(2**63 + 1), -1], [2**63 + 1, -1]),
        ([True, 2], [1, 2]),
        (range(2), [0, 1]),
        (pl.Series(["a", None], dtype=pl.Categorical), ["a"]),
        (pa.array(["a", None], pa.string_view()), ["a"]),
        (pa.array([None, b"\1" * 16, None], pa.uuid())[1:], [str(uuid.UUID(bytes=b"\1" * 16))]),
        (pa.chunked_array([], pa.string()), []),
        (np.array([[1, 2], [2, 1]]), [(1, 2), (2, 1)]),
        (pd.MultiIndex.from_tuples([(1, "a"), (2, None)]), [(1, "a"), (2, None)]),
        (Frame({"a": [1], "b": ["x"]}, index=["label"]), [(1, "x")]),
        (pl.DataFrame({"a": [0, 1], "b": ["x", None]})[1:], [(1, None)]),
        (pa.table({"a": [1], "b": [2]}), [{"b": 2, "a": 1}]),
        ([{"a": 1, "b": 2}, None, {"b": 3, "a": 4}], [(1, 2), (4, 3)]),
    ],
)
def test_other_columns(column, keys):
    assert_holds(holding(column, None, "sum"), [(key, 1) for key in keys])


@pytest.mark.parametrize(
    "column",
    [
        "abc",
        bytearray(b"abc"),
        np.array("abc"),
        {"a": 1},
        None,
        [1, "1"],
        ["a", b"a"],
        [("a",), (b"a",)],
        [{"a": "x"}, {"a": b"x"}],
        [{"a": 1}, {"b": 1}],
        [{}],
        [()],
        [(1,), (1, 2)],
        [[1, 2]],
        [2**53 + 1, 0.5],
        [10**38],
        ["\ud800"],
        [object()],
        [dt.timedelta(1)],
        [dt.date(2020, 1, 1), dt.datetime(2020, 1, 1, 5)],
        [dt.datetime(2020, 1, 1), dt.datetime(2020, 1, 1, tzinfo=dt.UTC)],
        [dt.time(1, tzinfo=dt.UTC)],
        np.zeros((2, 2, 2)),
        pa.array([1], pa.date64()),
        pa.array([2**62], pa.timestamp("s")),
        pd.Series(pd.period_range("2020", periods=2)),
        pl.Series([object()], dtype=pl.Object),
        pl.DataFrame({"a": pl.Series([object()], dtype=pl.Object)}),
    ],
    ids=lambda column: type(column).__name__,
)
def test_columns_that_could_merge_keys_or_hold_none_are_refused(column):
    with pytest.raises(rs.InputError, match="key"):
        holding(column)


@pytest.mark.parametrize(
    "wrap", [lambda c: c, lambda c: c.dictionary_encode(), lambda c: pa.table({"a": [1], "b": c})]
)
def test_text_that_is_not_utf8_is_refused(wrap):
    sketch = rs.Sketch()
    with pytest.raises(rs.InputError, match="UTF"):
        sketch.add(wrap(pa.array([b"\xff"]).view(pa.string())))
    assert reopened(sketch).estimate() == 0
