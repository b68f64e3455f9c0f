"""A history of a timed sketch that takes every path, with the exact answer after each update."""

from functools import cache, partial

import numpy as np
import pyarrow as pa
from sketch.support import FUNCTIONS

from resettable_sql._sketch.batch import Rows
from resettable_sql._sketch.options import Options
from resettable_sql._sketch.sampler import Sampler
from resettable_sql._sketch.statistics import Statistic
from resettable_sql._sketch.times import Times, TimeType

KEYS = 6000


def _expire_some(sampler, before):
    times = np.concatenate([sample.times for sample in sampler.samples])
    sampler.reset_where(lambda keys: (keys.to_numpy() % 2 == 0) & (times < before))


@cache
def history(name):
    """Each update as (label, function of a sampler, the statistic after it)."""
    statistic, data, steps = Statistic.parse(name), np.random.default_rng(0), []
    rows = np.empty((0, 3))

    def record(label, update, left):
        nonlocal rows
        rows = left
        values = np.bincount(rows[:, 0].astype(int), rows[:, 1], KEYS)
        steps.append((label, update, FUNCTIONS[name](values).sum()))

    def add(label, count, start, keys=KEYS, scale=1):
        new = data.integers(keys, size=count), scale * data.lognormal(0, 1, count)
        ticks = data.integers(start, start + 11, size=count)
        given = Rows.checked(statistic, *map(pa.array, new), Times(TimeType("number"), ticks))
        left = np.vstack([rows, np.column_stack([*new, ticks])])
        record(label, partial(Sampler.add, rows=given), left)

    def expire(label, before):
        record(label, partial(Sampler.expire, before=before), rows[rows[:, 2] >= before])

    add("exact", 900, 0, keys=600)
    add("leaving exact mode", 3000, 10, keys=2000)
    expire("a cutoff", 13)
    add("a spike", 12_000, 20, scale=3)
    spared = (rows[:, 0] % 2 == 1) | (rows[:, 2] >= 25)
    record("a cutoff for some keys", partial(_expire_some, before=25), rows[spared])
    add("returning keys", 1500, 30, keys=1500)
    expire("the spike leaves", 32)
    add("a successor leaves exact mode", 2500, 40, keys=2000)
    erased = pa.array(np.arange(0, KEYS, 5))
    record("a reset", partial(Sampler.reset, keys=erased), rows[rows[:, 0] % 5 > 0])
    lowered = np.minimum(rows, [np.inf, np.inf, 47])
    record("a lower clock", partial(Sampler.lower_times, most=47), lowered)
    add("both samples grow", 600, 47, keys=2000)
    expire("the successor takes over", 43)
    expire("a cutoff after that", 47)
    return steps


def replay(name, seed):
    """The error in standard deviations of a Poisson count, after each update but the first."""
    sampler, scores = Sampler.empty(Statistic.parse(name), Options(1024, "none", seed)), []
    for label, update, total in history(name):
        rate = sampler.rate
        update(sampler)
        assert sampler.exact == (label == "exact")
        assert (sampler.rate > rate) == (label == "the successor takes over") or len(scores) < 2
        mean = sampler.rate * total
        scores.append((sampler.level - mean) / mean**0.5)
    return scores[1:]
