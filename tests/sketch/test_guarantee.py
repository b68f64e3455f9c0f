"""The counters and the bound, against values worked out apart from the package."""

from decimal import Decimal
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.linalg import solve_triangular
from scipy.optimize import brentq

import resettable_sql as rs
from resettable_sql._sketch.counters import Counter, spread
from resettable_sql._sketch.guarantee import capacity_for, prefix_max_error
from resettable_sql._sketch.options import Options
from resettable_sql._sketch.release import Release
from resettable_sql._sketch.statistics import Statistic


def response(noise, steps, impulse_at=0):
    """The noise at each step when one draw is 1 and the others are 0."""
    counter, values = Counter(noise), []
    for step in range(steps):
        counter = counter.advanced(SimpleNamespace(standard_normal=lambda s=step: s == impulse_at))
        values.append(counter.value)
    return np.array(values)


def toeplitz_norms(steps):
    """Squared noise and trace norms in closed form, as sums of exponentials."""
    scales = 4.0 ** (1 - np.arange(24))
    mix = scales / np.sqrt(np.expm1(scales))
    mix /= mix.sum()
    gaps = -np.expm1(-scales)

    def squared_norm(weights, decays):
        both = np.maximum(decays[:, None] + decays, 1e-300)
        return weights @ (np.expm1(-both * steps) / np.expm1(-both)) @ weights

    def transfer(gap):
        return (mix / (gaps - gap)).sum()

    # The inverse filter has a pole between each two of the counter's, and one at 1.
    brackets = zip(gaps[1:] * (1 + 1e-9), gaps[:-1] * (1 - 1e-9), strict=True)
    roots = np.array([brentq(transfer, low, high, xtol=1e-300) for low, high in brackets])
    residues = 1 / ((1 - roots) * roots * (mix / (gaps - roots[:, None]) ** 2).sum(axis=1))
    weights = np.array([*residues, 1 / transfer(0), -1 / transfer(1)])
    return squared_norm(mix, scales), squared_norm(weights, np.array([*-np.log1p(-roots), 0, 800]))


def test_toeplitz_impulse_response():
    assert response("toeplitz", 4) == pytest.approx([1, 0.498887, 0.373893, 0.310704], abs=5e-7)


def test_toeplitz_norms_at_1024_steps():
    impulse = response("toeplitz", 1024)
    lags = np.subtract.outer(np.arange(1024), np.arange(1024))
    trace = solve_triangular(np.tril(impulse[lags]), np.ones(1024), lower=True)
    measured = impulse @ impulse, trace @ trace
    assert measured == pytest.approx((3.25737, 3.28784), abs=5e-6)
    assert measured == pytest.approx(toeplitz_norms(1024), rel=1e-8)


def test_spread_bounds_toeplitz_over_its_whole_life():
    for steps in np.unique(np.round(2 ** np.linspace(0, 36, 109)).astype(int)).tolist():
        assert max(toeplitz_norms(steps)) <= spread("toeplitz", steps), steps


@pytest.mark.parametrize("noise", ["toeplitz", "tree"])
def test_spread_bounds_the_variance_and_the_trace_of_a_token_born_at_any_step(noise):
    steps = 66
    mixing = np.column_stack([response(noise, steps, draw) for draw in range(steps)])
    traces = solve_triangular(mixing, np.tril(np.ones((steps, steps))), lower=True)
    limits = np.array([spread(noise, t) for t in range(1, steps + 1)])
    assert np.all((mixing**2).sum(axis=1) <= limits)
    assert np.all((traces**2).cumsum(axis=0).max(axis=1) <= limits)


def test_tree_sums_the_dyadic_blocks():
    assert response("tree", 9, impulse_at=3).tolist() == [0, 0, 0, 1, 1, 1, 1, 0, 0]
    assert not response("none", 4).any()


@pytest.mark.parametrize(
    ("noise", "bounds"), [("toeplitz", (53854.3, 66657.9)), ("tree", (50079.6, 71323.6))]
)
def test_bounds(noise, bounds):
    release = Release(Statistic("card"), Options(65536, noise), False, 1000, 1.0, 60000.0)
    assert release.bounds() == pytest.approx(bounds, abs=0.05)


@pytest.mark.parametrize(("power", "epsilon"), [(5, 0.0841), (10, 0.1149), (20, 0.1751)])
def test_epsilon(power, epsilon):
    release = Release(Statistic("card"), Options(), False, 2**power, 1.0, 60000.0)
    assert release.epsilon == pytest.approx(epsilon, abs=5e-5)
    assert 0.007 <= round(release.stderr / release.estimate, 3) <= 0.011


@pytest.mark.parametrize(("noise", "capacity"), [("toeplitz", 185117), ("tree", 607209)])
def test_capacity_is_the_least_that_meets_epsilon(noise, capacity):
    assert capacity_for(0.1, noise=noise) == capacity
    errors = [prefix_max_error(noise, k, 2**20, 0.01) for k in (capacity, capacity - 1)]
    assert errors[0] <= 0.1 < errors[1]


@pytest.mark.parametrize(("noise", "capacity"), [("none", 65536), ("tree", 1024)])
def test_epsilon_is_missing_where_there_is_no_bound(noise, capacity):
    release = Release(Statistic("card"), Options(capacity, noise), False, 2**30, 1.0, 900.0)
    assert release.epsilon is None


def test_a_negative_release_reads_as_zero():
    release = Release(Statistic("card"), Options(), False, 5, 0.5, -40.0)
    assert release.estimate == release.bounds()[0] == 0 < release.bounds()[1]


def test_capacity_takes_sql_decimals():
    assert capacity_for(Decimal("0.1"), Decimal("0.01")) == capacity_for(0.1)


def test_capacity_at_its_limits():
    assert capacity_for(1e9, 0.999, 1) == 1024
    assert capacity_for(0.5, 1e-100, 2**36) > capacity_for(0.5)
    least = prefix_max_error("toeplitz", 2**24, 2**20, 0.01)
    assert capacity_for(least) == 2**24
    with pytest.raises(rs.InputError, match="largest capacity"):
        capacity_for(least * 0.999)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("epsilon", [0, -1, np.nan, np.inf, "0.1", True, None, 10**400, Decimal("sNaN")]),
        ("delta", [0, 9e-101, 1, np.nan, "0.1", 10**400]),
        ("steps", [0, 1.5, 2**36 + 1, np.inf, np.nan, 10**400]),
    ],
)
def test_capacity_refuses(name, values):
    for value in values:
        with pytest.raises(rs.InputError, match=name):
            capacity_for(**{"epsilon": 0.1, name: value})
