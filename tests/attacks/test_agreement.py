"""The SQL sketch's sample has the distribution of the paper's, in the limit.

Each comparison has a false-alarm rate of about 1e-6: what the limit leaves over is well below the
sampling error of these trials.
"""

import numpy as np
import pytest
from reference.support import FALSE_ALARM, assert_mean
from scipy import stats

from resettable_sql import Sketch, reference

TRIALS = 800
CAPACITY = 4096
# Batches of (keys, weight); a weight of None resets. Keys return after resets, and grow in parts.
COUNT_SCRIPT = [(range(120), 1), (range(60, 140), 1), (range(50), None), (range(40, 60), 1)]
WEIGHT_SCRIPT = [([0, 1], 4), ([1], None), ([0, 0, 1], 4)]


def sql_tokens(statistic, script, opening_keys):
    """The rate, and the size of the sample after each of many runs of the script."""
    sketch = Sketch(statistic, capacity=CAPACITY, noise="none", seed=1)
    sketch.add(np.arange(opening_keys))
    sketch.reset(np.arange(opening_keys))
    rate, counts = sketch._sampler.rate, []
    for _ in range(TRIALS):
        for keys, weight in script:
            if weight is None:
                sketch.reset(np.array(keys))
            else:
                sketch.add(np.array(keys), weight)
        counts.append(round(sketch.estimate() * rate))
        sketch.reset(np.arange(200))
    return rate, np.array(counts)


def reference_tokens(make, script, rate):
    counts = []
    for seed in range(TRIALS):
        sketch = make(seed)
        for keys, weight in script:
            for key in keys:
                if weight is None:
                    sketch.reset(key)
                else:
                    sketch.add(key, weight)
        counts.append(round(sketch.estimate() * rate))
    return np.array(counts)


def reduction_tokens(statistic, copies, rate):
    settings = {"epsilon": 0.04, "steps": 6, "min_weight": 4, "max_weight": 4, "rate": rate}
    return reference_tokens(
        lambda seed: reference.DistinctReduction(statistic, copies=copies, seed=seed, **settings),
        WEIGHT_SCRIPT,
        rate,
    )


def histograms(ours, theirs):
    """Counts of 0 to 3, and of more, so that no cell is nearly empty."""
    return np.array([np.bincount(np.minimum(counts, 4), minlength=5) for counts in (ours, theirs)])


def same_shape(ours, theirs):
    return stats.chi2_contingency(histograms(ours, theirs)).pvalue > FALSE_ALARM


def assert_agree(ours, theirs):
    assert same_shape(ours, theirs)
    assert_mean(ours - theirs, 0)


def test_with_the_bernoulli_sketch():
    rate, ours = sql_tokens("card", COUNT_SCRIPT, opening_keys=200_000)

    def bernoulli(at):
        return reference_tokens(
            lambda seed: reference.BernoulliCount(rate=at, seed=seed), COUNT_SCRIPT, at
        )

    assert_agree(ours, bernoulli(rate))
    assert not same_shape(ours, bernoulli(1.5 * rate))


def test_with_the_reduction_as_its_copies_grow():
    rate, ours = sql_tokens("softcap(5)", WEIGHT_SCRIPT, opening_keys=21_000)
    one, two, many = (reduction_tokens("softcap(5)", copies, rate) for copies in (1, 2, 64))
    distances = [np.abs(np.subtract(*histograms(ours, other))).sum() for other in (one, two, many)]
    assert not same_shape(ours, one)
    assert distances[0] > max(distances[1:])
    assert_agree(ours, many)


@pytest.mark.parametrize(("statistic", "opening_keys"), [("sqrt", 11_000), ("log1p", 12_000)])
def test_with_the_reduction_over_many_levels(statistic, opening_keys):
    rate, ours = sql_tokens(statistic, WEIGHT_SCRIPT, opening_keys)
    assert_agree(ours, reduction_tokens(statistic, 2, rate))
