"""The sum sketches. Each statistical check has a false-alarm rate of 1e-6."""

import math
import random

import numpy as np
import pytest
from reference.support import (
    FALSE_ALARM,
    add_and_reset_if_noticed,
    assert_binomial,
    assert_distribution,
    assert_mean,
    generalization_interval,
)
from scipy import stats

from resettable_sql.reference import (
    PrefixMaxSum,
    RobustSum,
    SampleAndHoldSum,
    TreeCounter,
    paper_parameters,
)


class FixedEntry:
    """Stands in for the generator, so that a key enters at a chosen value. Threshold 1 only."""

    def __init__(self, entry):
        self.entry = entry
        self.value = 0.0

    def expovariate(self, rate):
        return self.entry - self.value


def test_sample_and_hold_has_one_exponential_entry_threshold_for_each_epoch():
    threshold, value, trials = 4.0, 6.0, 5000
    sketch = SampleAndHoldSum(threshold=threshold, seed=0)
    estimates = []
    for _ in range(trials):
        for weight in (1.0, 3.0, 2.0):
            sketch.add("key", weight)
        estimates.append(sketch.estimate())
        sketch.reset("key")
    entries = [value + threshold - estimate for estimate in estimates if estimate]
    held = -math.expm1(-value / threshold)
    assert_binomial(len(entries), trials, held)
    assert_distribution(entries, stats.truncexpon(value / threshold, scale=threshold).cdf)
    assert_mean(estimates, value, threshold**2 * held)


def test_feedback_empties_sample_and_hold():
    sketch = SampleAndHoldSum(threshold=2.0, seed=1)
    assert_binomial(add_and_reset_if_noticed(sketch, 2000), 2000, math.exp(-1 / 2))
    assert sketch.estimate() == 0


def test_the_two_parts_add_up_to_the_standard_estimate():
    sketch = RobustSum(threshold=2.0, steps=1000, privacy=1e15, seed=2)
    choose = random.Random(0)
    for _ in range(500):
        sketch.add(choose.randrange(40), choose.choice([0.5, 5, 50]))
        sketch.reset(choose.randrange(100))
        shares = np.array(list(sketch._sample.values()))
        above_split = np.maximum(shares - 2 * math.log(1000 / 0.01), 0).sum()
        assert sketch._deterministic == pytest.approx(above_split, abs=1e-6)
        assert sketch.estimate() == pytest.approx(shares.sum(), abs=1e-6)


def test_an_entry_threshold_moves_the_releases_by_more_than_the_paper_allows_for():
    split = math.log(1000 / 0.01)

    def releases(entry):
        sketch = RobustSum(threshold=1.0, steps=1000, privacy=1.0, seed=3)
        sketch._random = coins = FixedEntry(entry)
        released = []
        for _ in range(300):
            sketch.add("key", 0.1)
            coins.value += 0.1
            released.append(sketch.estimate())
        sketch.reset("key")
        return np.array([*released, sketch.estimate()])

    movement = np.abs(np.diff(releases(0.0) - releases(split), prepend=0)).sum()
    assert 2 * split < movement <= 2 * (split + 1)


def test_the_noise_covers_that_movement():
    noise = []
    for seed in range(3000):
        sketch = RobustSum(threshold=3.0, steps=1, privacy=0.5, delta=0.5, seed=seed)
        sketch.reset("absent")
        noise.append(sketch.estimate())
    assert_distribution(noise, stats.laplace(scale=2 * (3 * math.log(2) + 3) / 0.5).cdf)


def test_feedback_does_not_bias_the_robust_sum():
    steps, privacy = 64_000, 0.25
    sketch = RobustSum(threshold=1.0, steps=steps, privacy=privacy, delta=FALSE_ALARM, seed=4)
    total = add_and_reset_if_noticed(sketch, 32_000)
    unit = 1 + math.log(steps / FALSE_ALARM)
    low, high = generalization_interval(total, privacy, unit)
    sampled = sum(sketch._sample.values())
    assert 0 < low <= sampled <= high
    noise_bound = unit * TreeCounter(steps=steps, privacy=privacy).noise_bound(FALSE_ALARM)
    assert abs(sketch.estimate() - sampled) <= noise_bound


def test_sketch_switching_meets_the_prefix_max_bound_at_every_scale_under_feedback():
    plan = paper_parameters(
        "sum", epsilon=0.1, delta=FALSE_ALARM, steps=800, min_weight=0.01, max_weight=1e4
    )
    sketch = PrefixMaxSum(**plan.arguments, seed=5)
    values, prefix_max = {}, 0.0
    sketch.reset("absent")
    assert sketch.estimate() == 0
    for key, weight in enumerate(np.geomspace(0.01, 1e4, 390)):
        sketch.add(key, weight)
        values[key] = weight
        prefix_max = max(prefix_max, sum(values.values()))
        assert abs(sketch.estimate() - sum(values.values())) <= 0.1 * prefix_max
        if key % 100 == 99:
            sketch.reset_where(lambda key: True)
            values.clear()
        elif sketch.estimate() > sum(values.values()):
            sketch.reset(key)
            del values[key]
        assert abs(sketch.estimate() - sum(values.values())) <= 0.1 * prefix_max


def test_sketch_switching_frees_the_small_scales_and_never_returns_to_them():
    # Switching at half or twice a scale takes a deviation of 100 keys from a mean of 100, or of
    # 200 from 400. Over all steps and scales, Chernoff's bound puts that far below 1e-6.
    sketch = PrefixMaxSum(capacity=200, steps=4096, privacy=1e9, seed=6)
    for total in range(1, 3001):
        sketch.add(total)
        assert total / 4 <= sketch._scales[0] <= 2 * total
    expected_keys = sum(3000 * -math.expm1(-200 / scale) for scale in sketch._scales)
    assert len(list(sketch._keys())) <= stats.poisson.isf(FALSE_ALARM, expected_keys) < 3000
    active = sketch._scales[0]
    sketch.reset_where(lambda key: True)
    assert sketch._scales[0] == active
    assert not list(sketch._keys())
