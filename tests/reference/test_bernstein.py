"""The Bernstein reductions. Each statistical check has a false-alarm rate of 1e-6."""

import math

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
from scipy import integrate, special, stats

from resettable_sql.reference import (
    DistinctReduction,
    MaxDistinctReduction,
    RobustBernstein,
    TreeCounter,
)
from resettable_sql.reference._functions import parse
from resettable_sql.reference._levels import levels

FUNCTIONS = {
    "sqrt": np.sqrt,
    "pow(0.01)": lambda w: w**0.01,
    "pow(0.9)": lambda w: w**0.9,
    "log1p": np.log1p,
    "softcap(5)": lambda w: -5 * np.expm1(-w / 5),
    "softcap(1e6)": lambda w: -1e6 * np.expm1(-w / 1e6),
}
LIVE_VALUES = np.array([7.0, 1.0, 2.0])


def feed(sketch):
    """Leaves LIVE_VALUES, through repeated adds and both kinds of reset."""
    for key, weight in [("a", 3), ("b", 4), ("c", 4), ("a", 4), ("d", 2)]:
        sketch.add(key, weight)
    sketch.reset("b")
    sketch.reset_where(lambda key: key == "c")
    sketch.add("b", 1)
    return sketch.estimate()


def chances(reduction, values):
    with np.errstate(over="ignore"):
        return -np.expm1(-np.outer(values, reduction.thresholds))


def expectation(reduction, values):
    return reduction.head * values + chances(reduction, values) @ np.array(reduction.weights)


@pytest.mark.parametrize(
    ("statistic", "density"),
    [
        ("pow(0.3)", lambda t: 0.3 * t**-1.3 / math.gamma(0.7)),
        ("log1p", lambda t: math.exp(-t) / t),
    ],
)
@pytest.mark.parametrize("t", [0.01, 1.9, 2.1, 8.0])
def test_head_and_tail_are_the_integrals_of_the_papers_density(statistic, density, t):
    f = parse(statistic)
    assert f.head(t) == pytest.approx(integrate.quad(lambda s: s * density(s), 0, t)[0])
    assert f.tail(t) == pytest.approx(integrate.quad(density, t, math.inf)[0])
    assert f.tail_inverse(f.tail(t)) == pytest.approx(t)


def test_the_exponential_integral_matches_scipy():
    points = np.geomspace(1e-30, 500, 400)
    tails = [parse("log1p").tail(t) for t in points]
    np.testing.assert_allclose(tails, special.exp1(points), rtol=1e-12)


@pytest.mark.parametrize("statistic", FUNCTIONS)
@pytest.mark.parametrize("epsilon", [0.3, 0.03])
def test_the_levels_are_within_epsilon_for_every_possible_value(statistic, epsilon):
    reduction = levels(parse(statistic), epsilon, 1000, 0.5, 4.0)
    values = np.geomspace(0.5, 4000, 200)
    ratio = expectation(reduction, values) / FUNCTIONS[statistic](values)
    assert np.abs(ratio - 1).max() <= epsilon


def test_the_cutoff_holds_where_the_papers_square_root_fails():
    epsilon, largest = 0.01, 1000
    cap = 1.01 * largest / math.sqrt(epsilon)  # all of its mass is just below the paper's cutoff
    truth = -cap * math.expm1(-largest / cap)
    assert largest / truth - 1 > 4 * epsilon
    reduction = levels(parse(f"softcap({cap})"), epsilon, largest, 1.0, 1.0)
    assert expectation(reduction, np.array([largest])) == pytest.approx(truth, rel=epsilon)


def test_a_soft_cap_takes_one_level_and_the_others_grow_with_the_log_of_the_steps():
    def count(statistic, steps):
        return len(levels(parse(statistic), 0.5, steps, 1.0, 1.0).weights)

    assert count("softcap(5)", 2**20) == 1
    per_factor = math.log(2**20) / math.log(1.5)
    assert count("sqrt", 2**40) - count("sqrt", 2**20) == pytest.approx(1.5 * per_factor, abs=1)
    assert per_factor < count("log1p", 2**40) - count("log1p", 2**20) < 1.1 * per_factor


@pytest.mark.parametrize("statistic", ["sqrt", "log1p", "softcap(5)", "softcap(1e6)"])
def test_the_max_distinct_map_estimates_the_statistic(statistic):
    copies, epsilon, steps = 8000, 0.05, 8
    sketch = MaxDistinctReduction(
        statistic, copies=copies, epsilon=epsilon, steps=steps, max_weight=4, seed=0
    )
    truth = FUNCTIONS[statistic](LIVE_VALUES).sum()
    # Chernoff's bound for terms of at most `largest`, after a bias of at most epsilon / 2.
    largest = parse(statistic).tail(epsilon / (steps * 4)) / copies
    deviation = math.sqrt(3 * truth * largest * math.log(2 / FALSE_ALARM))
    assert -deviation <= feed(sketch) - truth <= deviation + truth * epsilon / 2


@pytest.mark.parametrize("statistic", ["sqrt", "log1p", "softcap(5)"])
def test_the_distinct_map_has_the_mean_and_variance_of_independent_coins(statistic):
    copies, arguments = 5, {"epsilon": 0.5, "steps": 8, "max_weight": 4.0}
    estimates = np.array(
        [
            feed(DistinctReduction(statistic, copies=copies, seed=seed, **arguments))
            for seed in range(400)
        ]
    )
    reduction = levels(parse(statistic), 0.5, 8, 1.0, 4.0)
    chance = chances(reduction, LIVE_VALUES)
    mean = expectation(reduction, LIVE_VALUES).sum()
    variance = (chance * (1 - chance) @ np.square(reduction.weights)).sum() / copies
    assert_mean(estimates, mean, variance)
    assert_mean((estimates - mean) ** 2, variance)


def test_with_a_rate_each_sampled_element_stands_for_its_inverse():
    rate, copies, keys = 0.5, 20, 3000
    sketch = DistinctReduction(
        "softcap(5)", copies=copies, epsilon=0.1, steps=keys, rate=rate, seed=1
    )
    for key in range(keys):
        sketch.add(key)
    elements = sketch.estimate() * rate
    assert elements == pytest.approx(len(list(sketch._keys())))
    assert_binomial(round(elements), keys * copies, rate * FUNCTIONS["softcap(5)"](1) / copies)


def test_with_a_rate_the_sum_and_the_levels_stay_unbiased():
    arguments = {"copies": 2, "epsilon": 0.5, "steps": 8, "max_weight": 4.0, "rate": 1.0}
    estimates = [feed(DistinctReduction("pow(0.9)", seed=seed, **arguments)) for seed in range(500)]
    assert_mean(estimates, expectation(levels(parse("pow(0.9)"), 0.5, 8, 1, 4), LIVE_VALUES).sum())


@pytest.mark.parametrize("statistic", ["sqrt", "pow(0.9)", "log1p", "softcap(5)"])
def test_the_combined_robust_estimator_has_the_reductions_mean(statistic):
    arguments = {"copies": 20, "epsilon": 0.5, "steps": 8, "max_weight": 4.0, "margin": 2.0}
    estimates = [
        feed(RobustBernstein(statistic, privacy=200.0, capacity=30, seed=seed, **arguments))
        for seed in range(80)
    ]
    assert_mean(estimates, expectation(levels(parse(statistic), 0.5, 8, 1, 4), LIVE_VALUES).sum())


def test_a_level_is_noisy_at_rate_one_even_if_the_map_emits_nothing():
    arguments = {"copies": 1, "epsilon": 0.5, "steps": 1, "privacy": 1.0, "capacity": 10**6}
    noise = []
    for seed in range(1000):
        sketch = RobustBernstein(
            "softcap(1e-9)", min_weight=1e-20, margin=0, seed=seed, **arguments
        )
        sketch.add("key", 1e-20)
        noise.append(sketch.estimate() / 1e-9)
    assert_distribution(noise, stats.laplace(scale=2 * 7).cdf)


def test_feedback_empties_the_reduction_but_not_its_robust_form():
    arguments = {"copies": 1, "epsilon": 0.5, "steps": 24_000, "seed": 2}
    standard = DistinctReduction("softcap(1)", **arguments)
    assert add_and_reset_if_noticed(standard, 1000) > 0
    assert standard.estimate() == 0

    robust = RobustBernstein("softcap(1)", privacy=0.1, capacity=10**6, **arguments)
    truth = add_and_reset_if_noticed(robust, 12_000) * -math.expm1(-1)
    low, high = generalization_interval(truth, 0.1)
    elements = len(list(robust._keys()))
    assert 0 < low <= elements <= high
    noise_bound = TreeCounter(steps=24_064, privacy=0.1).noise_bound(FALSE_ALARM)
    assert abs(robust.estimate() - elements) <= noise_bound
