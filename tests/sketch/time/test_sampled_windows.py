"""Beyond its capacity, over many seeds. Each comparison has a false-alarm rate of ALARM, taking a
count of a few hundred tokens as normal. There are under 300, so the file's is below 3 in 10,000.
"""

import numpy as np
import pyarrow as pa
import pytest
from sketch.support import FUNCTIONS, assert_standard_normal, release, reopened, timed
from sketch.windows import history, replay

import resettable_sql as rs
from resettable_sql._sketch import sample, sampler
from resettable_sql._sketch.join import compiled, matching


@pytest.mark.parametrize("name", FUNCTIONS)
def test_unbiased_with_the_stated_spread_after_each_update(name):
    first = 100 * list(FUNCTIONS).index(name)
    scores = np.array([replay(name, seed) for seed in range(first, first + 25)])
    for (label, *_), column in zip(history(name)[1:], scores.T, strict=True):
        assert_standard_normal(column, label)


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("spell", [int, str])
def test_a_token_has_the_time_of_the_row_in_which_its_age_falls(name, spell, monkeypatch):
    for module in (sample, sampler):
        monkeypatch.setattr(module, "MIN_CHUNK", 1024)
        monkeypatch.setattr(module, "MAX_CHUNK", 4096)
    monkeypatch.setattr(sample, "_EXACT_CHUNK", 1024)
    monkeypatch.setattr(matching, "_PIECE", 3000)
    data, sketch = np.random.default_rng(0), rs.Sketch(name, capacity=1024, seed=0)
    keys, weights = data.zipf(1.1, 12_000) % 5000, data.lognormal(0, 2, 12_000)
    times = data.integers(50, size=12_000) + 49 * (np.arange(12_000) // 500).clip(0, 2)
    for rows in np.split(np.arange(12_000), [500, 1000]):
        sketch.add(list(map(spell, keys[rows])), weights[rows], times=times[rows])
    held = sketch._sampler
    assert len(held.keys) > 500
    for key, age, time in zip(
        map(int, held.keys.to_pylist()), held.amounts, held.times, strict=True
    ):
        own, when = weights[keys == key], times[keys == key]
        assert own[when > time].sum() <= age < own[when >= time].sum()


def test_a_light_row_after_a_heavy_one_keeps_its_tokens():
    keys = np.arange(2000).repeat(2)
    weights, times = np.tile([1e90, 1], 2000), np.tile([0, 1], 2000)
    held = timed(keys, times, weights, "cap(5)", capacity=1024, seed=0)._sampler
    assert (held.times == (held.amounts < 1)).all()
    assert 0 < held.times.sum() < len(held.times)


@pytest.mark.parametrize("name", ["card", "sqrt"])
@pytest.mark.parametrize("spell", [int, str, lambda n: (n, "a")])
def test_the_same_bytes_without_the_c_module(name, spell, monkeypatch):
    def built():
        data, sketch = np.random.default_rng(0), rs.Sketch(name, capacity=1024, seed=0)
        for day, size in enumerate([500, 8000, 300]):
            keys = list(map(spell, data.integers(3000, size=size).tolist()))
            sketch.add(keys, data.random(size), times=data.integers(9, size=size) + 9 * day)
        return sketch.to_bytes()

    expected = built()
    monkeypatch.setattr(compiled, "BUILT", False)
    assert built() == expected


@pytest.mark.parametrize("name", ["card", "sqrt"])
@pytest.mark.parametrize(("step", "most"), [(1, 6), (10**6, 4), (86_400 * 10**6, 2)])
def test_time_takes_at_most_six_bytes_a_token(name, step, most):
    data = np.random.default_rng(0)
    keys, span = data.integers(2**40, size=30_000), 8 * 365 * 86_400 * 10**6
    times = pa.array(data.integers(span // step, size=len(keys)) * step, pa.timestamp("us"))
    sketch = timed(keys, times, None, name, capacity=8192, seed=0)
    size, held = len(sketch.to_bytes()), sketch._sampler
    held.time_type = held.times = None
    assert size - len(sketch.to_bytes()) <= most * len(held.keys) + 27


def test_each_expiry_takes_one_step_whatever_it_drops():
    sketch = timed(np.arange(5000), np.arange(5000), capacity=1024)
    for cutoff in (None, -1, 0, 10, 10, 4990, 4999, 4999):
        before = release(sketch)
        sketch.expire(cutoff)
        after = release(sketch := reopened(sketch))
        assert (after.step, after.rate, after.exact) == (before.step + 1, before.rate, False)
        assert after.level != before.level
