"""What every reference sketch has in common, so that one driver can run any of them."""

import math
from functools import partial

import numpy as np
import pytest

from resettable_sql import reference
from resettable_sql.errors import InputError

QUIET = {"steps": 50, "privacy": 1e15}
REDUCTION = {"copies": 3, "epsilon": 0.5, "steps": 50}
UNBOUNDED = {
    "bernoulli": partial(reference.BernoulliCount, rate=0.5),
    "halving": partial(reference.BernoulliCount, capacity=8),
    "sample and hold": partial(reference.SampleAndHoldSum, threshold=2),
}
BOUNDED = {
    "robust count": partial(reference.RobustCount, rate=0.5, **QUIET),
    "adjustable count": partial(reference.RobustCount, capacity=8, **QUIET),
    "robust sum": partial(reference.RobustSum, threshold=2, **QUIET),
    "prefix max": partial(reference.PrefixMaxSum, capacity=8, **QUIET),
    "max distinct": partial(reference.MaxDistinctReduction, "log1p", **REDUCTION),
    "distinct": partial(reference.DistinctReduction, "sqrt", **REDUCTION),
    "bernstein": partial(reference.RobustBernstein, "sqrt", capacity=30, **REDUCTION | QUIET),
}
SKETCHES = UNBOUNDED | BOUNDED
every_sketch = pytest.mark.parametrize("name", SKETCHES)


def filled(name, seed=0):
    sketch = SKETCHES[name](seed=seed)
    for number in range(30):
        sketch.add(("user", number))
    return sketch


def future(sketch):
    return [sketch.add(key) or sketch.estimate() for key in range(20)]


@every_sketch
def test_a_seed_fixes_the_run_and_no_seed_does_not(name):
    assert future(filled(name, 1)) == future(filled(name, 1)) != future(filled(name, 2))
    # Three unseeded runs of 20 tosses or more agree with probability below 1e-6.
    assert len({tuple(future(filled(name, None))) for _ in range(3)}) > 1


@every_sketch
def test_reading_and_adding_zero_change_nothing(name):
    sketch = filled(name)
    before = sketch.estimate()
    sketch.add("other", 0)
    assert sketch.estimate() == before
    assert future(sketch) == future(filled(name))


@every_sketch
def test_a_predicate_resets_the_same_keys_as_resets_by_key(name):
    by_key, by_predicate = filled(name), filled(name)
    before = by_key.estimate()
    for number in range(0, 30, 2):
        by_key.reset(("user", number))
    by_predicate.reset_where(lambda key: key[1] % 2 == 0)
    assert by_predicate.estimate() == pytest.approx(by_key.estimate())
    assert 0 < by_key.estimate() < before
    by_predicate.reset_where(lambda key: True)
    assert by_predicate.estimate() == pytest.approx(0, abs=1e-6)
    assert not list(by_predicate._keys())


@every_sketch
def test_a_refused_update_changes_nothing(name):
    sketch = filled(name)
    for weight in (-1, math.nan, math.inf, 10**400, "1", None):
        with pytest.raises(InputError, match=r"weight is .*; give a number"):
            sketch.add("key", weight)
    for key in ([], math.nan, np.float32("nan")):
        for update in (sketch.add, sketch.reset):
            with pytest.raises(InputError, match="key is"):
                update(key)
    with pytest.raises(InputError, match="predicate is 'key > 1'"):
        sketch.reset_where("key > 1")
    answers = iter([True])
    with pytest.raises(IndexError):
        sketch.reset_where(lambda key: next(answers, False) or key[2])
    assert future(sketch) == future(filled(name))


@pytest.mark.parametrize("name", BOUNDED)
def test_the_last_step_is_allowed_and_the_next_refused(name):
    sketch = filled(name)
    last = future(sketch)[-1]
    for update in (sketch.add, sketch.reset, sketch.reset_where):
        with pytest.raises(InputError, match="all of its 50 updates"):
            update(bool)
    assert sketch.estimate() == last


@pytest.mark.parametrize("name", ["prefix max", "distinct", "bernstein"])
def test_weights_must_lie_in_the_declared_range(name):
    sketch = SKETCHES[name](min_weight=2, max_weight=3)
    sketch.add("key", 2)
    sketch.add("key", np.float32(3))
    for weight in (1.99, 3.01):
        with pytest.raises(InputError, match="range of 2 to 3"):
            sketch.add("key", weight)


@pytest.mark.parametrize(
    ("name", "argument", "value"),
    [
        ("bernoulli", "rate", 0),
        ("bernoulli", "rate", 1.01),
        ("bernoulli", "seed", -1),
        ("halving", "capacity", 0),
        ("sample and hold", "threshold", 0),
        ("robust count", "privacy", 0),
        ("robust count", "margin", -1),
        ("robust sum", "delta", 1),
        ("robust sum", "steps", 0),
        ("prefix max", "max_weight", 0.5),
        ("max distinct", "copies", 2.5),
        ("distinct", "epsilon", 1),
        ("distinct", "rate", -1),
        ("bernstein", "sum_capacity", 0),
    ],
)
def test_a_bad_argument_is_named(name, argument, value):
    with pytest.raises(InputError, match=f"{argument} is {value}; give"):
        SKETCHES[name](**{argument: value})


@pytest.mark.parametrize("statistic", ["sum", "cap(5)", "pow(1)", "pow(0)", "softcap(0)", None])
def test_only_bernstein_functions_are_reduced(statistic):
    with pytest.raises(InputError, match=r"statistic is|pow\(p\) is|softcap\(C\) is"):
        reference.DistinctReduction(statistic, **REDUCTION)
