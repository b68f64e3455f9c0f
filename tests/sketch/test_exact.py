"""Exact mode against a dict."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sketch.support import FUNCTIONS, examples, holding, release, reopened, truth

import resettable_sql as rs
from resettable_sql._sketch import blob
from resettable_sql._sketch.batch import Rows

KEY_FORMS = [int, lambda n: "k" * n, lambda n: n / 4, lambda n: (n % 3, str(n // 3) if n else None)]
# Quarters add and subtract without rounding.
QUARTERS = st.integers(0, 40).map(lambda n: n / 4)
ROWS = st.lists(st.tuples(st.none() | st.integers(0, 9), st.none() | QUARTERS), max_size=8)
UPDATES = st.lists(st.tuples(st.sampled_from(["add", "add", "reset", "subtract", "reopen"]), ROWS))


@examples(120)
@given(st.sampled_from(list(FUNCTIONS)), st.sampled_from(KEY_FORMS), UPDATES)
def test_sketch_follows_a_dict(name, form, updates):
    sketch, model = rs.Sketch(name), {}
    for action, rows in updates:
        keys, weights = [k if k is None else form(k) for k, _ in rows], [w for _, w in rows]
        if action == "reopen":
            sketch = reopened(sketch)
        elif action == "reset":
            sketch.reset(keys)
            model = {key: value for key, value in model.items() if key not in keys}
        elif action == "add" or name == "sum":
            getattr(sketch, action)(keys, weights)
            for key, weight in zip(keys, weights, strict=True):
                if key is not None and weight is not None:
                    model[key] = max(model.get(key, 0) + weight * (1 if action == "add" else -1), 0)
        assert sketch.estimate() == pytest.approx(truth(name, model.values()), rel=1e-12)
        assert sketch.bounds() == (sketch.estimate(),) * 2
        assert sketch.stderr() == 0
    assert len(sketch._sampler.keys) == sum(value > 0 for value in model.values())


@examples(60)
@given(
    st.sampled_from(list(FUNCTIONS)),
    st.lists(st.tuples(st.booleans(), st.dictionaries(st.integers(0, 9), QUARTERS))),
)
def test_trim_and_revise_follow_a_dict(name, updates):
    sampler, model = rs.Sketch(name)._sampler, {}
    for trims, targets in updates:
        if trims:
            targets = {key: min(value, model.get(key, 0)) for key, value in targets.items()}
        keys, totals = pa.array(targets, pa.int64()), np.array(list(targets.values()), float)
        if trims:
            sampler.trim(keys, totals)
        else:
            sampler.revise(keys, totals, np.maximum(totals - [model.get(k, 0) for k in targets], 0))
        model |= targets
        sampler = blob.decode(blob.encode(sampler))
        assert sampler.release.estimate == pytest.approx(truth(name, model.values()), rel=1e-12)


def test_a_key_trimmed_twice_takes_the_lower_value():
    sampler = holding([1, 2], 10, "sum")._sampler
    sampler.trim(pa.array([1, 1, 3]), np.array([4.0, 6.0, 0.0]))
    assert sampler.release.estimate == 14


@pytest.mark.parametrize("batches", [1, 2, 5])
@pytest.mark.parametrize(("count", "exact"), [(1024, True), (1025, False)])
def test_exact_up_to_the_capacity(batches, count, exact):
    sketch = rs.Sketch(capacity=1024)
    for part in np.array_split(np.arange(count), batches):
        sketch.add(np.tile(part, 3))
    assert release(sketch).exact == exact
    assert (sketch.bounds() == (count, count)) == exact


def test_chunks_lose_no_row():
    keys = np.arange(400_001) % 1000
    assert holding(keys, np.arange(400_001), "sum").estimate() == 400_000 * 400_001 / 2


def test_the_sketch_keeps_no_reference_to_its_input():
    keys, weights = np.arange(3), np.ones(3)
    sketch = holding(keys, weights, "sum")
    keys[:], weights[:] = 7, 100
    sketch.reset([0])
    assert sketch.estimate() == 2


def test_a_copy_is_a_snapshot():
    for count in (10, 5000):
        sampler = holding(np.arange(count), 3, "sum", capacity=1024)._sampler
        before, draft = blob.encode(sampler), sampler.copy()
        rows = Rows.checked(sampler.statistic, pa.array(np.arange(0, count, 2)))
        for update in (draft.subtract, draft.add):
            update(rows)
        draft.trim(rows.keys, np.ones(rows.size))
        assert blob.encode(sampler) == before != blob.encode(draft)
