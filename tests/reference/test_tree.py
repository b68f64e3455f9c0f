"""The binary tree mechanism. Each statistical check has a false-alarm rate of 1e-6."""

import numpy as np
import pytest
from reference.support import FALSE_ALARM, assert_distribution
from scipy import stats

from resettable_sql.errors import InputError
from resettable_sql.reference import TreeCounter


def releases(changes, seed, privacy=1.0):
    counter = TreeCounter(steps=len(changes), privacy=privacy, seed=seed)
    return np.array([counter.update(change) for change in changes])


def nodes(released):
    """The noisy node that each step added: its release less the release before its interval."""
    padded = [0.0, *released]
    return np.array([padded[t] - padded[t & (t - 1)] for t in range(1, len(padded))])


def test_a_release_is_the_running_total_plus_noise_that_ignores_the_input():
    changes = np.random.default_rng(0).normal(size=300)
    difference = releases(changes, seed=1) - releases(np.zeros(300), seed=1)
    assert difference == pytest.approx(np.cumsum(changes))


def test_nodes_carry_laplace_noise_of_the_stated_scale():
    noise = nodes(releases(np.zeros(8000), seed=2, privacy=0.5))
    assert_distribution(noise, stats.laplace(scale=2 * 13 / 0.5).cdf)


def test_a_step_lies_in_one_more_node_than_the_paper_counts_and_the_noise_covers_it():
    quiet = releases([0, 0], seed=3)
    assert np.abs(nodes(releases([2, 0], seed=3)) - nodes(quiet)).sum() == pytest.approx(2 * 2)
    first = [releases([0, 0], seed)[0] for seed in range(3000)]
    assert_distribution(first, stats.laplace(scale=2 * 2).cdf)


def test_noise_stays_within_its_bound():
    bound = TreeCounter(steps=4095, privacy=1.0).noise_bound(FALSE_ALARM)
    assert np.abs(releases(np.zeros(4095), seed=4)).max() <= bound


def test_the_bound_covers_the_exact_tail_without_much_waste():
    # A sum of h Laplace variables is the difference of two Gamma(h) variables.
    steps, height, delta = 1023, 10, 0.01
    bound = TreeCounter(steps=steps, privacy=1.0).noise_bound(delta) / (2 * height)

    def union_of_tails(x):
        return 2 * steps * stats.gamma(height).expect(lambda y: stats.gamma.sf(x + y, height))

    assert union_of_tails(bound) < delta < union_of_tails(0.8 * bound)


def test_space_is_one_node_for_each_bit_of_the_step():
    counter = TreeCounter(steps=1000, privacy=1.0, seed=0)
    for step in range(1, 1001):
        counter.update(1)
        assert len(counter._nodes) == step.bit_count()


def test_a_bad_change_costs_no_step_and_the_last_step_is_final():
    counter = TreeCounter(steps=1, privacy=1.0, seed=0)
    with pytest.raises(InputError, match="change is nan"):
        counter.update(float("nan"))
    assert counter.update(5) == releases([5], seed=0)[0]
    with pytest.raises(InputError, match="more steps"):
        counter.update(0)
