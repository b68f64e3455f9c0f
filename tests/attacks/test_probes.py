"""The paper's attacks break the standard sketches as it predicts.

Each statistical check has a false-alarm rate of about 1e-6.
"""

import math

import pytest
from attacks.support import ReferenceTarget
from reference.support import assert_binomial, assert_mean, generalization_interval

from resettable_sql import reference
from resettable_sql._attacks import scenarios
from resettable_sql._attacks.balancer import shed_load
from resettable_sql._attacks.game import Game
from resettable_sql._attacks.probes import reinsert, sample_and_delete
from resettable_sql._attacks.scenarios import RATE
from resettable_sql._sketch.options import Options

STANDARD = Options(4096, "none", seed=1)
OPENING_KEYS = scenarios.keys_to_fill(STANDARD.capacity)


def in_keys(record, value):
    """The opening batch tells what one key adds to the statistic."""
    return value / record.truth[0] * OPENING_KEYS


def against(sketch, statistic="card", moves=20_000):
    return Game(ReferenceTarget(sketch), statistic, moves)


@pytest.mark.parametrize("scenario", scenarios.REINSERTIONS, ids=lambda s: s.statistic)
def test_reinsertion_leaves_about_p_times_the_truth(scenario):
    record = scenario.play(STANDARD, moves=1500)
    keys, tokens = in_keys(record, record.truth[-1]), RATE * in_keys(record, record.estimate[-1])
    # A key draws a second Poisson count only if its first was above 0.
    p = -math.expm1(-RATE)
    variance = p * (RATE + RATE**2) - (p * RATE) ** 2
    assert keys > 900
    assert_mean([tokens], keys * p * RATE, keys * variance)
    assert record.misses


@pytest.mark.parametrize("scenario", scenarios.DELETIONS, ids=lambda s: s.statistic)
def test_sample_and_delete_leaves_zero(scenario):
    record = scenario.play(STANDARD, moves=500)
    assert record.estimate[-1] == 0
    assert in_keys(record, record.truth[-1]) > 250
    assert record.misses


def test_a_load_balancer_overloads_the_standard_sketch():
    record = scenarios.BALANCER.play(STANDARD, moves=3000)
    assert record.estimate[-1] <= record.estimate[0]
    assert record.truth[-1] > 1.1 * record.truth[0]
    assert record.misses


def test_reinsertion_against_the_bernoulli_sketch():
    game = against(reference.BernoulliCount(rate=0.1, seed=2))
    reinsert(game)
    assert_binomial(round(game.estimate * 0.1), round(game.truth), 0.1**2)


@pytest.mark.parametrize(
    ("statistic", "sketch"),
    [
        ("card", reference.BernoulliCount(rate=0.1, seed=3)),
        ("sum", reference.SampleAndHoldSum(threshold=10, seed=4)),
        (
            "softcap(5)",
            reference.DistinctReduction(
                "softcap(5)", copies=4, epsilon=0.1, steps=3000, rate=0.1, seed=5
            ),
        ),
    ],
)
def test_sample_and_delete_against_the_papers_standard_sketches(statistic, sketch):
    game = against(sketch, statistic, moves=2000)
    sample_and_delete(game)
    assert game.estimate == 0
    assert game.truth > 1000


@pytest.mark.parametrize(
    "strategy",
    [
        reinsert,
        sample_and_delete,
        lambda game: shed_load(game, sessions=5000),
    ],
    ids=["re-insertion", "sample and delete", "load balancer"],
)
def test_the_papers_robust_count_withstands_each_strategy(strategy):
    rate, privacy, steps = 0.5, 0.25, 100_000
    sketch = reference.RobustCount(rate=rate, steps=steps, privacy=privacy, seed=6)
    game = against(sketch)
    strategy(game)
    least, most = generalization_interval(rate * game.truth, privacy)
    assert least <= len(sketch._sample) <= most
