"""No attack takes a robust sketch out of its interval, and the same check catches broken ones.

The guarantee puts the false-alarm rate of one game at 0.01 or less.
"""

import operator

import pytest

from resettable_sql import Sketch
from resettable_sql._attacks import scenarios
from resettable_sql._attacks.game import Game
from resettable_sql._attacks.probes import sample_and_delete
from resettable_sql._attacks.targets import SketchTarget
from resettable_sql._sketch.counters import Counter
from resettable_sql._sketch.options import Options
from resettable_sql._sketch.randomness import fresh_coins
from resettable_sql._sketch.sampler import Sampler

# The smallest capacity, at which a broken sketch leaves its interval soonest.
SMALL = Options(1024, "toeplitz", seed=1)
LONG = 4500
UNTIMED = [scenario for scenario in scenarios.IN_MEMORY if scenario not in scenarios.WINDOWS]


def holds(record):
    return record.misses == 0 and record.worst_error <= record.epsilon


@pytest.mark.parametrize("noise", ["toeplitz", "tree"])
@pytest.mark.parametrize("scenario", UNTIMED, ids=lambda s: f"{s.name}-{s.statistic}")
def test_the_interval_holds(scenario, noise):
    first = 10 * scenarios.IN_MEMORY.index(scenario)
    for seed in range(first, first + (3 if scenario in scenarios.TOURNAMENTS else 1)):
        assert holds(scenario.play(Options(4096, noise, seed), moves=500))


def delete_what_raised():
    return scenarios.SAMPLE_AND_DELETE.play(SMALL, LONG)


def delete_what_moved():
    sketch = Sketch(capacity=SMALL.capacity, seed=SMALL.seed)
    game = Game(SketchTarget(sketch), "card", LONG)
    # Some keys stay, since an estimate held at 0 would not be seen to move.
    keys = scenarios.keys_to_fill(SMALL.capacity)
    game.reset(game.insert(keys, 1.0).split(keys * 2 // 3)[0])
    sample_and_delete(game, keys=3, noticed=operator.ne)
    return game.record()


@pytest.mark.parametrize("attack", [delete_what_raised, delete_what_moved])
def test_the_real_sketch_passes_the_games_that_the_broken_ones_fail(attack):
    assert attack().misses == 0


def test_a_sketch_without_noise_is_caught(monkeypatch):
    monkeypatch.setattr(Counter, "value", 0.0)
    assert delete_what_raised().misses


def test_a_sketch_that_skips_the_step_when_its_sample_is_unchanged_is_caught(monkeypatch):
    release, last_size = Sampler._release, None

    def release_if_changed(sampler, coins):
        nonlocal last_size
        if len(sampler.keys) != last_size:
            release(sampler, coins)
            last_size = len(sampler.keys)

    # A seeded sketch takes its coins from the step, and this one is to have no second fault.
    coins = fresh_coins(SMALL.seed, 0)
    monkeypatch.setattr(Sampler, "_coins", lambda sampler: coins)
    monkeypatch.setattr(Sampler, "_release", release_if_changed)
    assert delete_what_moved().misses


@pytest.mark.parametrize("noise_too", [False, True])
def test_a_sketch_that_reuses_its_coins_is_caught(monkeypatch, noise_too):
    if noise_too:
        monkeypatch.setattr(Sampler, "_coins", lambda sampler: fresh_coins(SMALL.seed, 0))
    else:
        sample = Sampler._sample
        monkeypatch.setattr(
            Sampler, "_sample", lambda self, batch, _: sample(self, batch, fresh_coins(2, 0))
        )
    assert delete_what_raised().misses


@pytest.mark.parametrize("goes_back", [False, True])
def test_a_counter_that_goes_back_with_a_rollback_is_caught(monkeypatch, goes_back):
    # A seed would give each retry of a step the same draw.
    coins = fresh_coins(SMALL.seed, 0)
    monkeypatch.setattr(Sampler, "_coins", lambda sampler: coins)
    if goes_back:
        monkeypatch.setattr(Sampler, "resume", lambda *_: None)
    assert bool(scenarios.QUOTA.play(Options(4096), LONG).misses) == goes_back
