"""A reader learns of the sample only through the noisy release."""

from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
from sketch.support import holding, release, reopened, sampled

import resettable_sql as rs
from resettable_sql._sketch import blob

UPDATES = {
    "add nothing": lambda s: s.add([]),
    "add NULL": lambda s: s.add([None]),
    "add 0": lambda s: s.add([1], 0),
    "add little": lambda s: s.add([-1], 1e-30),
    "reset nothing": lambda s: s.reset([]),
    "reset a stranger": lambda s: s.reset([-1]),
    "reset all": lambda s: s.reset(np.arange(5000)),
    "match none": lambda s: s.reset_where("key < 0"),
    "subtract": lambda s: s.subtract([-1], 1),
    "trim": lambda s: s._sampler.trim(pa.array([-1]), np.zeros(1)),
    "revise": lambda s: s._sampler.revise(pa.array([-1]), np.zeros(1), np.zeros(1)),
}


@pytest.mark.parametrize("emptied", [False, True])
@pytest.mark.parametrize("update", UPDATES)
def test_each_update_takes_one_step_whatever_the_sample_holds(update, emptied):
    sketch = sampled("sum")
    sketch.reset(np.arange(5000 if emptied else 4000))
    before = release(sketch)
    UPDATES[update](sketch)
    after = release(sketch)
    assert (after.step, after.rate, after.exact) == (before.step + 1, before.rate, False)
    assert after.level != before.level


def test_reading_is_pure():
    sketch = sampled(seed=None)
    readings = {
        (s.estimate(), s.bounds(), s.to_bytes()) for s in (sketch, reopened(sketch), sketch)
    }
    assert len(readings) == 1


def test_only_a_seed_repeats_the_coins():
    assert sampled(seed=0).to_bytes() == sampled(seed=0).to_bytes()
    assert len({sampled(seed=seed).estimate() for seed in (0, 1, None, None)}) == 4


@pytest.mark.parametrize(("seed", "outcomes"), [(None, 2), (0, 1)])
def test_a_blob_holds_no_generator_state(seed, outcomes):
    original = sampled(seed=seed)
    twins = [original, reopened(original)]
    for twin in twins:
        twin.reset([])
    assert len({twin.estimate() for twin in twins}) == outcomes


def test_readings_do_not_depend_on_the_sample():
    sketch, other = sampled(), sampled()
    held = other._sampler
    other._sampler = replace(held, keys=held.keys[:3], amounts=held.amounts[:3])
    for read in (repr, str, rs.Sketch.estimate, rs.Sketch.bounds, rs.Sketch.stderr):
        assert read(sketch) == read(other)


def test_reprs_show_no_key_and_no_noise():
    sketch = holding([f"secret{i}" for i in range(5000)], capacity=1024)
    sampler = sketch._sampler
    shown = repr([sketch, sampler, sampler.release, sampler.counter])
    assert "secret" not in shown
    assert repr(sampler.counter.memory[0]) not in shown
    assert repr(sketch).startswith("<Sketch card: about ")
    assert repr(holding([1, 1, 2], 4, "cap(5)")) == "<Sketch cap(5): 9, exact>"


@pytest.mark.parametrize("keys", [["a"], [0.5], [(1, 2)]])
def test_a_type_error_is_the_same_for_any_sample(keys):
    full, emptied, messages = sampled(), sampled(), set()
    emptied.reset(np.arange(5000))
    for sketch in (full, emptied):
        for update in (sketch.add, sketch.reset):
            with pytest.raises(rs.InputError) as caught:
                update(keys)
            messages.add(str(caught.value))
    assert len(messages) == 1


def test_clearing_keeps_the_counter():
    sampler = sampled()._sampler
    cleared = blob.decode(blob.encode(sampler.cleared()))
    assert cleared.known_empty
    assert cleared.counter == sampler.counter
