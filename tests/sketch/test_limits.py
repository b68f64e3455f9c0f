"""Both sides of each limit, and refusals that change nothing."""

from decimal import Decimal

import numpy as np
import pytest
from sketch.support import holding, patched, release, reopened, sampled

import resettable_sql as rs
from resettable_sql._sketch import blob
from resettable_sql._sketch.options import Options, parse_options
from resettable_sql._sketch.sampler import Sampler
from resettable_sql._sketch.statistics import Statistic, statistic_of


@pytest.mark.parametrize(
    ("name", "good", "bad"),
    [
        ("capacity", [1024, 2**24], [1023, 2**24 + 1, 2048.0, "2048", None, True]),
        ("seed", [0, 2**64 - 1, None], [-1, 2**64, 1.0, "1", False]),
        ("noise", ["tree", "none"], ["", "gauss", None, np.array(["tree", "none"])]),
    ],
)
def test_options(name, good, bad):
    for value in good:
        assert getattr(release(holding([1], **{name: value})).options, name) == value
    for value in bad:
        with pytest.raises(rs.InputError, match=name):
            rs.Sketch(**{name: value})


def test_a_narrow_numpy_capacity_does_not_overflow():
    narrow, plain = (
        holding(np.arange(30000), capacity=k, seed=1) for k in (np.int16(20000), 20000)
    )
    assert narrow.to_bytes() == plain.to_bytes()


def test_options_as_text():
    assert parse_options(None) == parse_options("") == parse_options(" " * 1000) == Options()
    assert parse_options(" Capacity = 4096 ,NOISE=Tree,seed=7,") == Options(4096, "tree", 7)
    assert parse_options("noise=tree, epsilon=0.1").capacity == 607209


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (" " * 1001, "at most 1000"),
        (4096, "Pass text"),
        ("size=1", "Unknown option 'size'"),
        ("capacity", "whole number"),
        ("capacity=4e3", "whole number"),
        ("seed=1,seed=1", "twice"),
        ("capacity=4096,epsilon=0.1", "both"),
        ("epsilon=0.1,noise=none", "no guarantee"),
        ("epsilon=0.1,noise=x", "Unknown noise"),
        ("epsilon=nan", "epsilon"),
    ],
    ids=lambda value: str(value).strip(),
)
def test_bad_options(text, message):
    with pytest.raises(rs.InputError, match=message):
        parse_options(text)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        (" SQRT ", 2),
        ("Pow ( 1e-300 )", 1),
        ("pow(0.999999999999)", 4),
        ("cap(1e-100)", 1e-100),
        ("cap(1e100)", 4),
        ("softcap(1e-100)", 1e-100),
        ("softcap(1e100)", 4),
    ],
)
def test_statistics_at_their_limits(text, value):
    assert holding([1], 4, text).estimate() == pytest.approx(value, rel=1e-9, abs=0)
    sketch = holding(np.arange(3000), 2, text, capacity=1024, seed=1)
    sketch.add(np.arange(3000), 2)
    lower, upper = reopened(sketch).bounds(1e-6)  # The false-alarm rate.
    assert lower < 3000 * value < upper < 4 * 3000 * value
    assert Statistic.parse(str(Statistic.parse(text))) == Statistic.parse(text)


def test_a_tiny_weight_under_a_huge_soft_cap_still_counts():
    assert holding([1], 1e-250, "softcap(1e100)").estimate() == 1e-250
    sketch = holding(np.arange(3000), 1e-250, "softcap(1e100)", capacity=1024, seed=1)
    assert sketch._sampler.amounts.all()


def test_bad_statistics():
    parameters = ["pow(0)", "pow(1)", "pow(nan)", "cap(9e-101)", "cap(1.1e100)", "softcap(-1)"]
    for text in [*parameters, "pow", "pow()", "pow(x)", "sum(1)", "median", "", None, 3]:
        with pytest.raises(rs.InputError):
            rs.Sketch(text)
    with pytest.raises(rs.InputError, match="robust_sum_sketch"):
        statistic_of("concave", "sum")


def test_weights_at_their_limits():
    for weight in (0, -0.0, 5e-324, 1e100, 10**50, Decimal("0.5"), np.True_):
        assert reopened(holding([1], weight, "sum")).estimate() == float(weight)
    assert holding([1, 2, 3], [2**60, Decimal(2**60), 0.0], "sum").estimate() == 2**61


def test_delta_at_its_limits():
    sketch = sampled()
    assert sketch.bounds(1e-100)[1] > sketch.bounds()[1] > sketch.bounds(0.999)[1]
    for delta in (9e-101, 1, np.nan, None):
        for either in (sketch, rs.Sketch()):
            with pytest.raises(rs.InputError, match="delta"):
                either.bounds(delta)


def test_the_last_step():
    sketch = rs.Sketch.from_bytes(patched(sampled(noise="none").to_bytes(), 40, "<Q", 2**36 - 1))
    sketch.reset([1])
    assert release(sketch).step == 2**36
    with pytest.raises(rs.InputError, match="steps"):
        sketch.reset([2])


def test_the_size_of_the_sample(monkeypatch):
    sketch = holding(["x" * 1000])
    data = sketch.to_bytes()
    size = int.from_bytes(data[28:32], "little")
    monkeypatch.setattr(blob, "MAX_SAMPLE_BYTES", size)
    assert reopened(sketch).estimate() == 1
    monkeypatch.setattr(blob, "MAX_SAMPLE_BYTES", size - 1)
    with pytest.raises(rs.InputError, match="too long"):
        sketch.to_bytes()
    with pytest.raises(rs.FormatError):
        rs.Sketch.from_bytes(data)


def test_tuple_depth_and_width():
    deep = 1
    for _ in range(8):
        deep = (deep,)
    for good, bad in [(deep, (deep,)), ((1,) * 1000, (1,) * 1001)]:
        assert reopened(holding([good, good])).estimate() == 1
        with pytest.raises(rs.InputError, match="8 deep and with at most 1,000 members"):
            holding([bad])


@pytest.mark.parametrize("count", [10, 5000])
@pytest.mark.parametrize(
    ("keys", "weights", "message"),
    [
        ([1, 2], [1, -1], "weight -1"),
        ([1, 2], [1, -5e-324], "weight -5e-324"),
        ([1, 2], [1, np.nan], "weight nan"),
        ([1, 2], [1, np.inf], "weight inf"),
        ([1, 2], [1, np.nextafter(1e100, np.inf)], "0 to 1e100"),
        ([1, 2], [1, 10**400], "weights"),
        ([1, 2], [1], "2 keys and 1 weights"),
        ([1, 2], ["1", "2"], "Cast them to a number"),
        ([1, 2], 1j, "weights"),
        (["a"], 1, "type int64"),
        (1, 1, "list or a column"),
    ],
)
def test_a_refused_update_changes_nothing(count, keys, weights, message):
    sketch = holding(np.arange(count), 2, "sum", capacity=1024)
    before = sketch.to_bytes()
    for update in (sketch.add, sketch.subtract):
        with pytest.raises(rs.InputError, match=message):
            update(keys, weights)
    assert sketch.to_bytes() == before


def test_only_a_sum_subtracts():
    with pytest.raises(rs.InputError, match="Only a sum"):
        sampled("sqrt").subtract([1], [1])


def test_an_interrupted_add_changes_nothing(monkeypatch):
    sketch, add_batch = sampled(), Sampler.add_batch
    before = sketch.to_bytes()

    def interrupted(sampler, batch):
        add_batch(sampler, batch)
        raise KeyboardInterrupt

    monkeypatch.setattr(Sampler, "add_batch", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sketch.add(np.arange(9000))
    assert sketch.to_bytes() == before
