"""When a successor starts and takes over, and that nothing of it shows before."""

import numpy as np
import pytest
from sketch.support import release, reopened, timed

from resettable_sql._sketch import blob
from resettable_sql._sketch.bulk.bank import Bank

CAPACITY = 4096


def after_a_spike(later, seed=0, name="card"):
    """The spike has left, a successor has started at time 1, and `later` keys have time 2."""
    keys = np.arange(41_000)
    sketch = timed(keys, (keys >= 40_000) * 1, None, name, capacity=CAPACITY, seed=seed)
    sketch.expire(1)
    sketch.add(np.arange(later), times=2)
    return reopened(sketch)


def test_only_a_delete_that_leaves_a_thin_release_starts_one():
    sketch = timed(np.arange(40_000), np.arange(40_000), capacity=CAPACITY, seed=0)
    for cutoff in range(10_000, 25_000, 250):
        sketch.expire(cutoff)
        if release(sketch).level < CAPACITY / 2:
            break
        assert not sketch._sampler.successor
    assert sketch._sampler.successor.start == 39_999


@pytest.mark.parametrize("name", ["card", "sqrt"])
def test_an_exact_one_makes_the_sketch_exact_again(name):
    sketch = after_a_spike(3000, name=name)
    sketch.reset(np.arange(100))
    sketch.expire(1)
    counter = sketch._sampler.counter
    assert not release(sketch).exact
    sketch.expire(2)
    assert reopened(sketch).bounds() == (2900, 2900)
    assert sketch._sampler.counter == counter


def test_a_sampled_one_takes_over_in_one_step_at_the_rate_that_the_release_gave():
    sketch = after_a_spike(10_000)
    before = release(sketch)
    sketch.expire(2)
    assert release(sketch).rate == 0.9 * CAPACITY / before.bounds()[1] > 2 * before.rate
    assert release(sketch).step == before.step + 1


def test_one_with_a_lower_rate_is_dropped():
    sketch = after_a_spike(100_000)
    rate = release(sketch).rate
    assert sketch._sampler.successor.rate < rate
    sketch.expire(2)
    assert (release(sketch).rate, sketch._sampler.successor) == (rate, None)


@pytest.mark.parametrize("later", [3000, 10_000])
def test_an_erased_key_leaves_both_samples(later):
    sketch = after_a_spike(later)
    sketch.reset(np.arange(1000))
    sketch.reset_where("key % 2 = 1")
    for sample in reopened(sketch)._sampler.samples:
        keys = sample.keys.to_numpy()
        assert keys.min() >= 1000
        assert not (keys % 2).any()


def test_both_samples_widen_their_keys():
    sketch = after_a_spike(10)
    sketch.add([2**70], times=3)
    sketch = reopened(sketch)
    sketch.expire(2)
    assert sketch.estimate() == 11


def test_a_failed_update_leaves_it_alone(monkeypatch):
    sketch = after_a_spike(10_000)
    before = sketch.to_bytes()
    monkeypatch.setattr(type(sketch._sampler), "_settle", None)
    with pytest.raises(TypeError):
        sketch.reset(np.arange(5000))
    assert sketch.to_bytes() == before


def test_it_touches_no_release():
    sketch, other = after_a_spike(10_000), after_a_spike(10_000)
    other._sampler.successor.keep(np.arange(len(other._sampler.successor.keys)) < 3)
    for twin in (sketch, other):
        twin.add(np.arange(5000, 15_000), times=3)
        twin.reset(np.arange(6000))
    assert release(sketch) == release(other)
    assert sketch._sampler.successor.rate == other._sampler.successor.rate


def test_its_coins_are_its_own_under_a_seed():
    """Over 3,000 keys the correlation deviates by 0.018: a false-alarm rate below 1e-7."""
    sketch, keys = after_a_spike(5000), np.arange(10**6, 10**6 + 3000)
    sampler = sketch._sampler
    sampler.successor.rate = sampler.rate  # so that the same coins would draw the same keys
    sketch.add(keys, times=3)
    drawn = [np.isin(keys, sample.keys.to_numpy()) for sample in sketch._sampler.samples]
    assert abs(np.corrcoef(drawn)[0, 1]) < 0.1


@pytest.mark.parametrize("later", [0, 3000, 10_000])
def test_its_padding_follows_the_capacity_alone(later):
    data = after_a_spike(later).to_bytes()
    sampler = blob.decode(data)
    bank = Bank(sampler.statistic, sampler.options)
    bank.extend([data])
    [held] = bank.held(np.arange(1))
    assert held.spare == CAPACITY + 40 * 64 > len(sampler.successor.keys)
    assert len(held.keys) == len(held.times) == len(sampler.keys) + len(sampler.successor.keys)
