"""Estimates over many seeds. Each comparison has a false-alarm rate of ALARM, taking a count of
a thousand tokens as normal. There are under 300, so the file's rate is below 3 in 10,000.
"""

from functools import cache

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats
from sketch.support import ALARM, FUNCTIONS, QUANTILE, assert_standard_normal, holding, release

import resettable_sql as rs
from resettable_sql._sketch.batch import Rows
from resettable_sql._sketch.options import Options
from resettable_sql._sketch.sampler import Sampler
from resettable_sql._sketch.statistics import Statistic

KEYS = 6000
SEEDS = 60


@cache
def history(name):
    """Updates that take every path, as (label, method, arguments, each key's value after it)."""
    statistic, data = Statistic.parse(name), np.random.default_rng(0)
    values, everyone, steps = np.zeros(KEYS), np.arange(KEYS), []

    def record(label, method, *arguments):
        steps.append((label, method, arguments, values.copy()))

    def add(label, keys, weights=None):
        np.add.at(values, keys, 1 if weights is None else weights)
        column = None if weights is None else pa.array(weights)
        record(label, "add", Rows.checked(statistic, pa.array(keys), column))

    def skewed(count):
        return data.lognormal(0, 1.5, count)

    add("exact", everyone[:1500], skewed(1500))
    add("leaving exact mode", everyone[1000:2600], skewed(1600))
    add("repeated keys", data.integers(2000, 3200, 4000), skewed(4000))
    add("no weights", data.integers(0, 3500, 3000))
    values[::3] = 0
    record("reset", "reset", pa.array(everyone[::3]))
    add("grouping", data.integers(0, 300, 60000), data.random(60000) / 50)
    values[1::2] *= data.choice([0, 0.1, 0.5], KEYS // 2)
    record("trim", "trim", pa.array(everyone[1::2]), values[1::2].copy())
    add("after a trim", everyone[:3500], skewed(3500))
    totals = values[:4000] * data.choice([0, 0.3, 1, 2], 4000) + data.choice([0, 1], 4000)
    gains = totals - values[:4000]
    values[:4000] = totals
    record("revise", "revise", pa.array(everyone[:4000]), totals, gains)
    if name == "sum":
        keys, weights = data.integers(0, 4000, 5000), 2 * skewed(5000)
        values[:] = np.maximum(values - np.bincount(keys, weights, KEYS), 0)
        record("subtract", "subtract", Rows.checked(statistic, pa.array(keys), pa.array(weights)))
    add("thinning first", data.integers(0, KEYS, 40000), 8 * skewed(40000))
    values[2000:] = 0
    record("predicate", "reset_where", lambda keys: keys.to_numpy() >= 2000)
    return steps


@cache
def replayed(name):
    """For each update in sampled mode: each seed's error in standard errors, and the places of
    all tokens within their keys' mass."""
    f, scores, places = FUNCTIONS[name], {}, {}
    for seed in range(SEEDS):
        options = Options(2048, "none", list(FUNCTIONS).index(name) * SEEDS + seed)
        sampler = Sampler.empty(Statistic.parse(name), options)
        for label, method, arguments, values in history(name):
            getattr(sampler, method)(*arguments)
            assert sampler.exact == (label == "exact")
            if not sampler.exact:
                seen, held = sampler.release, values[sampler.keys.to_numpy()]
                assert seen.level <= options.capacity
                assert held.all(), label
                scores.setdefault(label, []).append((seen.estimate - f(values).sum()) / seen.stderr)
                places.setdefault(label, []).append(f(sampler.amounts) / f(held))
    return scores, {label: np.concatenate(parts) for label, parts in places.items()}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_unbiased_with_the_stated_spread_after_each_update(name):
    for label, scores in replayed(name)[0].items():
        assert_standard_normal(scores, label)


def test_all_statistics_together_show_no_smaller_fault():
    for label in replayed("card")[0]:
        assert_standard_normal([z for name in FUNCTIONS for z in replayed(name)[0][label]], label)


@pytest.mark.parametrize("name", list(FUNCTIONS)[1:])
def test_ages_follow_the_slope_of_f(name):
    for label, places in replayed(name)[1].items():
        assert places.max() <= 1 + 1e-9, label
        assert stats.kstest(places, "uniform", method="asymp").pvalue > ALARM, label


def test_the_comparison_catches_tokens_that_never_die(monkeypatch):
    monkeypatch.setattr(Statistic, "survival", lambda self, ages, gains: np.ones_like(ages))
    with pytest.raises(AssertionError):
        assert_standard_normal(replayed.__wrapped__("sqrt")[0]["no weights"])


@pytest.mark.parametrize("name", FUNCTIONS)
def test_an_input_of_several_chunks(name):
    data = np.random.default_rng(1)
    keys, weights = data.integers(0, 40000, 350_000), data.lognormal(-1, 1, 350_000)
    exact = FUNCTIONS[name](np.bincount(keys, weights)).sum()
    keys += 2**40  # narrow keys would be sorted, and go in as one chunk
    sketches = [
        holding(keys, weights, name, capacity=16384, noise="none", seed=seed) for seed in range(6)
    ]
    assert release(sketches[0]).step > 1
    assert_standard_normal([(s.estimate() - exact) / s.stderr() for s in sketches])


@pytest.mark.parametrize("noise", ["toeplitz", "tree"])
def test_stderr_covers_the_noise(noise):
    # At step 7 the tree sums three nodes, so its stderr is tight. Toeplitz's is within 3%.
    scores = []
    for seed in range(300):
        sketch = holding(np.arange(1500), capacity=1024, noise=noise, seed=seed)
        for start in range(0, 600, 100):
            sketch.reset(np.arange(start, start + 100))
        if sketch._sampler.counter.step == 7:
            scores.append((sketch.estimate() - 900) / sketch.stderr())
    assert len(scores) > 250
    assert_standard_normal(scores)


def test_about_one_percent_at_the_default_capacity():
    sketches = [holding(np.arange(200_000), seed=seed) for seed in range(12)]
    errors = np.array([sketch.estimate() / 200_000 - 1 for sketch in sketches])
    assert np.square(errors / 0.01).sum() < stats.chi2.isf(ALARM, len(errors))
    for sketch in sketches:
        assert 0.004 < sketch.stderr() / 200_000 < 0.01
        lower, upper = sketch.bounds(ALARM)
        assert lower < 200_000 < upper


@pytest.mark.parametrize("name", FUNCTIONS)
@pytest.mark.parametrize("weights", [(1e-280, 1e-280), (1e100, 1e100), (1e-280, 1e100), (1e100, 1)])
def test_extreme_weights(name, weights):
    sketch = rs.Sketch(name, capacity=1024, noise="none", seed=3)
    for weight in weights:
        sketch.add(np.arange(3000), weight)
        sketch = rs.Sketch.from_bytes(sketch.to_bytes())
    exact = 3000 * FUNCTIONS[name](sum(weights))
    assert sketch.stderr() < 0.06 * exact
    assert abs(sketch.estimate() - exact) < QUANTILE * sketch.stderr()
