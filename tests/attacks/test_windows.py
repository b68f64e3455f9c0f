"""Sliding windows: the attack, small biases, and getting the rate back after a spike."""

import numpy as np
import pytest
from sketch.support import assert_standard_normal
from sketch.windows import replay

from resettable_sql import Sketch
from resettable_sql._attacks import scenarios
from resettable_sql._sketch.options import Options
from resettable_sql._sketch.sampler import Sampler


@pytest.mark.parametrize("noise", ["none", "toeplitz", "tree"])
@pytest.mark.parametrize("scenario", scenarios.WINDOWS, ids=lambda s: s.statistic)
def test_only_the_standard_sketch_breaks_while_successors_take_over(scenario, noise, monkeypatch):
    """The guarantee puts the false-alarm rate of one game at 0.01 or less."""
    expire, takeovers = Sampler.expire, []

    def watched(sampler, before):
        rate = sampler.rate
        expire(sampler, before)
        takeovers.append(sampler.rate > rate and not sampler.exact)

    monkeypatch.setattr(Sampler, "expire", watched)
    record = scenario.play(Options(16384 if noise == "tree" else 4096, noise, 5), moves=1300)
    assert any(takeovers)
    assert bool(record.misses) == (noise == "none")
    assert noise == "none" or record.worst_error <= record.epsilon


@pytest.mark.parametrize("name", ["card", "sum", "sqrt", "cap(5)"])
def test_tokens_are_poisson_with_the_mean_that_the_rate_gives(name):
    """A bias of 0.35 standard deviations would show. The false-alarm rate is below 1e-4 in all."""
    for scores in np.array([replay(name, seed) for seed in range(1000, 1200)]).T:
        assert_standard_normal(scores)


@pytest.mark.parametrize(("spike", "windows"), [(100, 1.0), (1000, 2.1), (10_000, 3.2)])
def test_windows_until_the_rate_is_back(spike, windows):
    """Heavy rows stand in for many keys. The count of windows does not vary with the seed."""
    sketch, keys, sizes = Sketch("sum", seed=spike), np.arange(20_000), []
    for day in range(55):
        sketch.add(keys + day * len(keys), spike if day == 10 else 1, times=day)
        sketch.expire(day - 9)
        sizes.append(sketch._sampler.level / 65_536)
    recovered = np.array(sizes[20:]) > 0.45
    assert recovered.argmax() / 10 == pytest.approx(windows, abs=0.25)
    assert recovered[recovered.argmax() :].all()
