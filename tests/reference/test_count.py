"""The cardinality sketches. Each statistical check has a false-alarm rate of 1e-6."""

import math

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

from resettable_sql.errors import InputError
from resettable_sql.reference import BernoulliCount, RobustCount, TreeCounter


def test_a_fixed_rate_holds_each_live_key_with_that_probability():
    sketch = BernoulliCount(rate=0.25, seed=0)
    for key in [*range(12_000), *range(6000)]:
        sketch.add(key)
    for key in range(2000):
        sketch.reset(key)
    sketch.reset_where(lambda key: key % 2)
    assert_binomial(sketch.estimate() * 0.25, 5000, 0.25)


def test_adding_a_key_again_tosses_a_fresh_coin():
    sketch = BernoulliCount(rate=0.25, seed=1)
    held = 0
    for _ in range(2000):
        sketch.add("key")
        held += sketch.estimate() > 0
    assert_binomial(held, 2000, 0.25)


def test_halving_keeps_the_sample_within_capacity_and_the_estimate_unbiased():
    estimates = []
    for seed in range(300):
        sketch = BernoulliCount(capacity=20, seed=seed)
        for key in range(200):
            sketch.add(key)
            assert len(sketch._sample) <= 20
        sketch.reset_where(lambda key: key >= 120)
        estimates.append(sketch.estimate())
    assert_mean(estimates, 120)


def test_feedback_empties_the_standard_sketch():
    sketch = BernoulliCount(rate=0.25, seed=2)
    assert_binomial(add_and_reset_if_noticed(sketch, 2000), 2000, 0.75)
    assert sketch.estimate() == 0


def test_feedback_does_not_bias_the_robust_sample_at_a_fixed_rate():
    sketch = RobustCount(rate=0.5, steps=24_000, privacy=0.1, seed=3)
    live = add_and_reset_if_noticed(sketch, 12_000)
    low, high = generalization_interval(0.5 * live, 0.1)
    assert 0 < low <= len(sketch._sample) <= high
    noise_bound = TreeCounter(steps=24_000, privacy=0.1).noise_bound(FALSE_ALARM)
    assert abs(0.5 * sketch.estimate() - len(sketch._sample)) <= noise_bound


def test_feedback_does_not_bias_the_robust_sample_across_a_halving():
    sketch = RobustCount(rate=0.5, capacity=13_000, steps=2**17 - 65, privacy=0.5, seed=4)
    live = add_and_reset_if_noticed(sketch, 50_000)
    assert sketch._rate == 0.25
    low, high = generalization_interval(0.25 * live, 0.5)
    assert 0 < low <= len(sketch._sample) <= high


def test_the_adjustable_rate_follows_the_prefix_max_and_bounds_the_sample():
    capacity, keys, privacy = 2000, 10_000, 4.0
    sketch = RobustCount(capacity=capacity, steps=keys + 1, privacy=privacy, delta=1e-6, seed=5)
    margin = TreeCounter(steps=keys + 65, privacy=privacy).noise_bound(1e-6)
    # On a fixed input, Chernoff's bound holds for every step and rate at once.
    exponent = math.log(2 * keys * 65 / FALSE_ALARM)
    for live in range(1, keys + 1):
        sketch.add(live)
        expected = sketch._rate * live
        sampling = math.sqrt(3 * exponent * max(expected, 3 * exponent))
        assert len(sketch._sample) <= capacity
        assert abs(sketch.estimate() * sketch._rate - expected) <= margin + sampling
        before_halving = 2 * expected + math.sqrt(2) * sampling
        assert sketch._rate == 1 or before_halving >= capacity - 2 * margin
    sketch.reset_where(lambda key: True)
    assert abs(sketch.estimate() * sketch._rate) <= margin


def test_the_rate_halves_on_the_noisy_size_not_the_true_one():
    def keys_before_halving(seed):
        sketch = RobustCount(capacity=100, margin=0, steps=1000, privacy=2.0, seed=seed)
        return next(key for key in range(1000) if sketch.add(key) or sketch._rate < 1)

    assert len({keys_before_halving(seed) for seed in range(20)}) > 1


@pytest.mark.parametrize("update", ["add", "reset"])
def test_a_release_carries_the_trees_noise_even_if_the_sample_is_unchanged(update):
    noise = []
    for seed in range(1000):
        sketch = RobustCount(rate=1e-9, steps=7, privacy=0.5, margin=0, seed=seed)
        getattr(sketch, update)("key")
        noise.append(sketch.estimate() * 1e-9)
    assert_distribution(noise, stats.laplace(scale=2 * 3 / 0.5).cdf)


def test_the_robust_count_is_exact_until_the_first_halving():
    sketch = RobustCount(capacity=10**6, steps=100, privacy=0.1, seed=6)
    for key in range(50):
        sketch.add(key)
        assert sketch.estimate() == key + 1


def test_noise_that_swamps_the_capacity_cannot_exhaust_the_tree():
    sketch = RobustCount(capacity=1, margin=0, steps=500, privacy=0.01, seed=7)
    for key in range(500):
        sketch.add(key)
    assert sketch._rate == 2.0**-64


def test_capacity_must_be_four_margins():
    RobustCount(capacity=400, margin=100, steps=10, privacy=1.0)
    with pytest.raises(InputError, match=r"capacity is 399.*raise capacity or privacy"):
        RobustCount(capacity=399, margin=100, steps=10, privacy=1.0)
