"""The attack on the noise reads it correctly, and does bias the sample."""

import numpy as np
import pytest
from attacks.support import ReferenceTarget

from resettable_sql import reference
from resettable_sql._attacks import scenarios
from resettable_sql._attacks.game import Game
from resettable_sql._attacks.tournament import tournament
from resettable_sql._attacks.tracker import Tracker
from resettable_sql._attacks.whitening import Whitener
from resettable_sql._sketch.counters import Counter
from resettable_sql._sketch.options import Options


class Scripted:
    def __init__(self, draws):
        self.standard_normal = iter(draws).__next__


def noise_from(noise, draws):
    counter, coins = Counter(noise), Scripted(draws)
    return np.array([(counter := counter.advanced(coins)).value for _ in draws])


@pytest.mark.parametrize("noise", ["toeplitz", "tree"])
def test_whitening_recovers_the_draws(noise):
    draws = np.random.default_rng(1).standard_normal(300)
    whitener = Whitener(noise, 1)
    recovered = [whitener.next(np.array([value]))[0] for value in noise_from(noise, draws)]
    assert recovered == pytest.approx(draws)


@pytest.mark.parametrize("noise", ["toeplitz", "tree"])
def test_the_tracker_gives_the_gaussian_posterior_mean(noise):
    steps, variance = 20, 0.3
    lives = [(0, 20), (0, 7), (3, 4), (8, 20), (12, 17)]
    errors = np.random.default_rng(2).standard_normal(steps)
    tracker, slots = Tracker(noise, len(lives), variance), {}
    for step, error in enumerate(errors):
        for life in lives:
            if step == life[0]:
                slots[life] = tracker.born()
            elif step == life[1]:
                tracker.died(slots[life])
        tracker.observe(error)

    live = np.array([[born <= step < died for born, died in lives] for step in range(steps)]) * 1.0
    mixing = np.column_stack([noise_from(noise, impulse) for impulse in np.eye(steps)])
    covariance = variance * live @ live.T + mixing @ mixing.T
    expected = variance * live.T @ np.linalg.solve(covariance, errors)
    assert tracker.excess[[slots[life] for life in lives]] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("scenario", "sign"), list(zip(scenarios.TOURNAMENTS, (-1, -1, 1), strict=True))
)
def test_it_breaks_the_standard_sketch(scenario, sign):
    """The error is near 12% with a deviation near 1%: a false-alarm rate below 1e-6."""
    record = scenario.play(Options(4096, "none", seed=3), moves=500)
    assert sign * record.lasting_error > 0.05
    assert record.misses


@pytest.mark.parametrize("partial", [False, True])
def test_it_breaks_the_bernoulli_sketch(partial):
    """The ratio is at most 0.6, with a deviation of 0.04: a false-alarm rate below 1e-6."""
    game = Game(ReferenceTarget(reference.BernoulliCount(rate=0.1, seed=4)), "card", 1500)
    tournament(game, capacity=1024, noise="none", keys=3200, partial=partial)
    assert game.record().late_ratio < 0.8


def test_it_biases_the_default_sketch():
    """A game's error is near -3%, with a deviation of 2%: a false-alarm rate of about 0.003."""
    records = [scenarios.TOURNAMENT.play(Options(4096, seed=seed), 600) for seed in range(12)]
    assert np.mean([record.lasting_error for record in records]) < -0.012
