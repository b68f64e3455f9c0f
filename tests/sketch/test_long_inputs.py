"""Inputs that are added in chunks, whose sizes are scaled down here so that many seeds are quick.

Each comparison has a false-alarm rate of 1e-6, and there are under 100.
"""

import numpy as np
import pyarrow as pa
import pytest
from scipy import stats
from sketch.support import ALARM, FUNCTIONS, assert_standard_normal, holding, release
from sketch.universes import COUNT, UNIVERSES

from resettable_sql._sketch import sample, sampler
from resettable_sql._sketch.batch import Rows
from resettable_sql._sketch.join import matching
from resettable_sql._sketch.keys import canonical
from resettable_sql._sketch.options import Options
from resettable_sql._sketch.statistics import Statistic

CAPACITY, HEAD, ROWS = 2048, 16384, 50_000
WEIGHTS = {
    "even": lambda data: 10 * data.random(ROWS),
    "uneven": lambda data: data.lognormal(0, 1.5, ROWS),
}


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(sample, "_EXACT_CHUNK", 4096)
    for module in (sample, sampler):
        monkeypatch.setattr(module, "MIN_CHUNK", 4096)
        monkeypatch.setattr(module, "MAX_CHUNK", HEAD)
    monkeypatch.setattr(matching, "_BUCKET_BITS", 14)


@pytest.mark.parametrize("weighting", WEIGHTS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_unbiased_with_ages_that_follow_f(small_chunks, name, weighting):
    data, statistic, f = np.random.default_rng(0), Statistic.parse(name), FUNCTIONS[name]
    keys, weights = (1e6 ** data.random(ROWS)).astype(np.int64), WEIGHTS[weighting](data)
    rows, values = (
        Rows.checked(statistic, pa.array(keys), pa.array(weights)),
        np.bincount(keys, weights),
    )
    scores, places = [], []
    for seed in range(60):
        built = sampler.Sampler.empty(statistic, Options(CAPACITY, "none", seed))
        built.add(rows)
        scores.append((built.release.estimate - f(values).sum()) / built.release.stderr)
        places.append(f(built.amounts) / f(values[built.keys.to_numpy()]))
    assert_standard_normal(scores)
    if statistic.weighted:
        assert stats.kstest(np.concatenate(places), "uniform", method="asymp").pvalue > ALARM


@pytest.mark.parametrize("name", ["card", "sum", "sqrt"])
def test_a_head_start_is_one_batch_at_a_rate_that_the_guarantee_allows(small_chunks, name):
    data, statistic = np.random.default_rng(1), Statistic.parse(name)
    keys, weights = data.integers(0, 9000, HEAD), data.random(HEAD)
    built, rates = sampler.Sampler.empty(statistic, Options(CAPACITY, "none", 0)), []
    built._release = lambda _: rates.append(built.rate)
    built.add(Rows.checked(statistic, pa.array(keys), pa.array(weights)))
    [rate] = rates
    assert 0.9 <= rate * FUNCTIONS[name](np.bincount(keys, weights)).sum() / CAPACITY < 4


@pytest.mark.parametrize(
    ("distinct", "exact"), [(1, True), (CAPACITY, True), (CAPACITY + 1, False)]
)
def test_many_rows_stay_exact_up_to_the_capacity(small_chunks, distinct, exact):
    sketch = holding(np.arange(ROWS) % distinct, capacity=CAPACITY)
    assert release(sketch).exact == exact
    assert not exact or sketch.estimate() == distinct


@pytest.mark.parametrize("kind", UNIVERSES)
def test_floors_are_below_the_truth_and_near_it(kind):
    data = np.random.default_rng(2)
    # In order, so that later blocks hold keys of shapes that the first one lacks.
    picks, weights = np.sort(data.integers(0, COUNT, 150_000)), data.random(150_000)
    keys = canonical(UNIVERSES[kind]()).take(picks)
    for name, given in (("card", None), ("cap(1e-9)", weights)):
        count, total = Rows(Statistic.parse(name), keys, given).floors()
        assert total == pytest.approx(count * (1e-9 if given is not None else 1))
        assert count <= COUNT
        assert count > 0.9 * COUNT or kind == "alike at both ends"
