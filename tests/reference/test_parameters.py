"""The parameters, put back into the error bounds that they were solved from."""

import math

import pytest

from resettable_sql.errors import InputError
from resettable_sql.reference import (
    PrefixMaxSum,
    RobustBernstein,
    RobustCount,
    TreeCounter,
    paper_parameters,
)

TARGETS = [(0.1, 0.01, 2**20), (0.5, 1e-6, 1000), (0.01, 0.5, 1)]


@pytest.mark.parametrize(("epsilon", "delta", "steps"), TARGETS)
def test_the_count_just_meets_its_target(epsilon, delta, steps):
    plan = paper_parameters("card", epsilon=epsilon, delta=delta, steps=steps)
    RobustCount(**plan.arguments)
    privacy, margin = plan.arguments["privacy"], plan.arguments["margin"]
    assert margin >= TreeCounter(steps=steps + 64, privacy=privacy).noise_bound(delta / 2)
    slack = 4 / privacy * math.log(1 + 4 * 65 * (steps + 64) / delta)
    least_rate_times_max = (plan.keys - 2 * margin - slack) * math.exp(-2 * privacy) / 2
    error = math.expm1(2 * privacy) + (margin + slack) / least_rate_times_max
    assert 0.999 * epsilon < error <= epsilon


@pytest.mark.parametrize(("epsilon", "delta", "steps"), TARGETS)
def test_the_sum_just_meets_its_target(epsilon, delta, steps):
    arguments = paper_parameters("sum", epsilon=epsilon, delta=delta, steps=steps).arguments
    privacy, each_delta = arguments["privacy"], arguments["delta"]
    assert 3 * each_delta * len(PrefixMaxSum(**arguments)._scales) <= delta * (1 + 1e-12)
    noise = TreeCounter(steps=steps, privacy=privacy).noise_bound(each_delta)
    slack = 4 / privacy * math.log(1 + 2 * steps / each_delta)
    share_of_scale = (1 + math.log(steps / each_delta)) * (noise + slack) / arguments["capacity"]
    bias = math.exp(2 * privacy) / (1 - each_delta / steps) - 1
    error = bias + share_of_scale * (1 + bias) / (1 - share_of_scale)
    assert 0.999 * epsilon < error <= epsilon


def test_count_memory_grows_as_the_inverse_square_of_epsilon_and_slowly_with_steps():
    def keys(epsilon, steps):
        return paper_parameters("card", epsilon=epsilon, steps=steps).keys

    assert keys(0.001, 2**20) / keys(0.01, 2**20) == pytest.approx(100, rel=0.02)
    assert 1 < keys(0.1, 2**40) / keys(0.1, 2**20) < 2**2.5


@pytest.mark.parametrize("statistic", ["sqrt", "softcap(5)"])
def test_the_reduction_needs_more_copies_of_a_row_than_there_are_rows(statistic):
    plan = paper_parameters(statistic, epsilon=0.5, steps=1000)
    assert plan.arguments["copies"] > 1000
    sketch = RobustBernstein(**plan.arguments)
    assert plan.keys >= len(sketch._counts) * plan.arguments["capacity"]


def test_the_soft_cap_meets_its_target_at_every_step():
    # The false-alarm rate is delta, 1e-6.
    plan = paper_parameters("softcap(1)", epsilon=0.9, delta=1e-6, steps=4)
    sketch = RobustBernstein(**plan.arguments, seed=0)
    for keys in (1, 2, 3):
        sketch.add(keys)
        assert sketch.estimate() == pytest.approx(keys * -math.expm1(-1), rel=0.9)
    sketch.reset_where(lambda key: True)
    assert abs(sketch.estimate()) <= 0.9 * 3 * -math.expm1(-1)


@pytest.mark.parametrize(
    ("statistic", "arguments", "message"),
    [
        ("cap(5)", {}, r"statistic is 'cap\(5\)'.*or give 'card' or 'sum'"),
        ("card", {"epsilon": 1}, "epsilon is 1"),
        ("sum", {"delta": 0}, "delta is 0"),
        ("sum", {"steps": 1e6}, "steps is 1000000.0; give an integer"),
        ("sqrt", {"epsilon": 1e-20}, "raise epsilon"),
    ],
)
def test_a_bad_target_is_refused(statistic, arguments, message):
    with pytest.raises(InputError, match=message):
        paper_parameters(statistic, **{"epsilon": 0.1} | arguments)
