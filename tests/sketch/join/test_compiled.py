"""The hash join in C: it agrees with NumPy to the byte, and stays inside its buffers."""

import ctypes
import mmap
from collections import Counter

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import resettable_sql as rs
from resettable_sql._sketch.join import compiled

pytestmark = pytest.mark.skipif(not compiled.BUILT, reason="installed without a C compiler")

# Zeros look like padding, and 15 like the length in a spelling's last byte.
TEXTS = st.tuples(
    st.sampled_from([0, 6, 13, 14, 15, 30, 47]),
    st.lists(st.sampled_from(b"\0\x0f\x80"), max_size=3),
    st.sampled_from([0, 0, 20]),
).map(lambda parts: bytes(parts[0]) + bytes(parts[1]) + bytes(parts[2]))


def binary(values):
    return pa.array(values, pa.large_binary())


def from_buffers(offsets, data):
    offsets = pa.py_buffer(offsets)
    buffers = [None, offsets, pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.large_binary(), offsets.size // 8 - 1, buffers)


def before_unreadable_page(data):
    page = mmap.PAGESIZE
    end = len(data) // page * page + page
    memory = mmap.mmap(-1, end + page)
    memory[end - len(data) : end] = data
    address = ctypes.addressof(ctypes.c_char.from_buffer(memory))
    assert ctypes.CDLL(None).mprotect(ctypes.c_void_p(address + end), ctypes.c_size_t(page), 0) == 0
    return memoryview(memory)[end - len(data) : end]


@pytest.mark.parametrize("salt", [compiled._salt, lambda: bytes(24)], ids=["random", "colliding"])
@settings(derandomize=True, deadline=None)
@given(keys=st.lists(TEXTS, max_size=30), rows=st.lists(TEXTS, max_size=60))
def test_texts_match_as_in_python(salt, keys, rows):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiled, "_salt", salt)
        places, [counts] = compiled.join(binary(keys), binary(rows), [None])
    last, exact = {key: place for place, key in enumerate(keys)}, Counter(rows)
    assert places.tolist() == [last[key] for key in keys]
    assert counts.tolist() == [exact[key] for key in keys]


def test_long_texts_with_one_hash_stay_apart(monkeypatch):
    # Under this salt, 16 zeros wipe out the hash of what came before them.
    monkeypatch.setattr(compiled, "_salt", lambda: bytes(24))
    keys = binary([b"a" * 16 + bytes(16), b"b" * 16 + bytes(16)])
    assert compiled.join(keys, keys[:1], [None])[1].tolist() == [[1, 0]]


@pytest.mark.parametrize("length", [0, 1, 7, 8, 15, 16, 17, 32, 33])
def test_nothing_is_read_past_the_end_of_a_buffer(length):
    count = 1030
    offsets = before_unreadable_page((np.arange(count + 1) * length).tobytes())
    keys = from_buffers(offsets, before_unreadable_page(b"x" * length * count))
    weights = np.frombuffer(before_unreadable_page(np.full(count, 2.0).tobytes()))
    assert ([count, 2 * count] == compiled.join(keys, keys, [None, weights])[1].T).all()


@pytest.mark.parametrize("bad", [-1, 3, 2**40, -(2**63), 2**63 - 1])
@pytest.mark.parametrize("place", [5, 512, 999])
def test_bad_offsets_are_refused(bad, place):
    offsets = np.arange(1001)
    keys = from_buffers(offsets, bytes(1000))
    offsets[place] = bad
    for pair in ((keys, binary([b"a"])), (binary([b"a"]), keys)):
        with pytest.raises(rs.InputError, match="bad offsets"):
            compiled.join(*pair, [None])


def test_weights_may_be_strided_but_not_too_few():
    keys = pa.array([1, 2, 1])
    assert compiled.join(keys, keys, [np.arange(6.0)[::2]])[1].tolist() == [[4, 2, 4]]
    with pytest.raises(ValueError, match="sizes"):
        compiled.join(keys, keys, [np.ones(2)])


@pytest.mark.parametrize("statistic", ["card", "sqrt"])
@pytest.mark.parametrize("key_type", [pa.int64(), pa.float32(), pa.string()])
def test_a_seeded_sketch_is_the_same_without_it(statistic, key_type, monkeypatch):
    def history():
        data, sketch = np.random.default_rng(0), rs.Sketch(statistic, capacity=8192, seed=1)
        for size in (5000, 10, 400_000, 100):
            keys = pa.array(data.zipf(1.1, size) % 10**7).cast(key_type)
            sketch.add(keys, data.random(size) if statistic == "sqrt" else None)
            sketch.reset(keys[:5])
            yield sketch.to_bytes()

    with_it = list(history())
    monkeypatch.setattr(compiled, "BUILT", False)
    assert list(history()) == with_it
