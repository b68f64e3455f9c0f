"""The shortcuts for integer keys in order give the bytes that the plain way gives."""

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sketch.support import FUNCTIONS, examples

import resettable_sql as rs
from resettable_sql._sketch import blob, packing, sample
from resettable_sql._sketch.join import compiled


@pytest.mark.parametrize("timed", [False, True])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_searching_for_a_few_keys(name, timed, monkeypatch):
    def history():
        data, sketch = np.random.default_rng(0), rs.Sketch(name, capacity=1024, seed=1)
        for time, size in enumerate([3000, *[0, 1, 2, 32] * 15]):
            # Heavy keys have several tokens, and some keys lie beyond both ends of the sample.
            reach = 1500 + 20 * time
            keys, weights = data.integers(-reach, reach, size), data.pareto(1, size)
            sketch.add(keys, weights, times=time if timed else None)
            yield sketch.to_bytes()
            if not timed and time:
                sampler = blob.decode(sketch.to_bytes())
                sampler.trim(pa.array(np.tile(keys, 2)[:32]), np.tile(weights, 2)[:32] // 1)
                yield blob.encode(sampler)

    spliced, splice = [], sample.Sample._splice
    monkeypatch.setattr(sample.Sample, "_splice", lambda *all: spliced.append(splice(*all)))
    searched = list(history())
    assert len(spliced) >= 45
    monkeypatch.setattr(sample.Sample, "_can_search_for", lambda *_: False)
    assert searched == list(history())


INTEGERS = st.integers(-(2**63), 2**63 - 1) | st.integers(-300, 70_000)


@examples(300)
@given(st.lists(INTEGERS, min_size=1), st.booleans())
def test_gaps_are_packed_alike_with_and_without_the_module(values, in_order):
    keys = np.array(sorted(values) if in_order else values, np.int64)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "BUILT", False)
        expected = b"".join(packing.pack_integers(keys, relative=True))
    assert b"".join(packing.pack_integers(keys, relative=True)) == expected
    cursor = packing.Cursor(memoryview(expected + b"rest"))
    assert packing.unpack_integers(cursor, len(keys), relative=True).tolist() == keys.tolist()
    assert cursor.rest == b"rest"
