"""Forgeries of version 1 of the BLOB, whose sample is an Arrow stream."""

import math
import struct
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest
from sketch.support import (
    arrow_stream,
    holding,
    patched,
    release,
    sample_start,
    sampled,
    sealed,
    stream_of,
    version_1,
    with_stream,
)

import resettable_sql as rs
from resettable_sql._sketch import blob


@pytest.mark.parametrize(
    "change",
    [
        (4, "<H", 0),
        (6, "B", 7),
        (7, "B", 3),
        (8, "<I", 7),
        (8, "<I", 1),  # A seed, and no flag for it.
        (12, "<I", 1023),
        (16, "<d", 1.0),
        (32, "<d", 0.0),
        (32, "<d", math.inf),
        (40, "<Q", 2**36 + 1),
        (48, "<d", 1025.0),
        (48, "<d", math.nan),
        (56, "<Q", 2**30 + 1),
        (64, "<d", math.nan),
        (64, "<d", 1e6),
    ],
    ids=str,
)
def test_impossible_headers(change):
    with pytest.raises(rs.FormatError, match="header"):
        blob.read_release(patched(version_1(sampled()), *change))


def test_counter_memory_that_cancels_only_for_now_is_refused():
    scales = 4.0 ** (1 - np.array([1, 20]))
    quick, slow = scales / np.sqrt(np.expm1(scales))
    data = version_1(sampled())
    for offset, shift in [(64 + 8, -9e8 * slow / quick), (64 + 8 * 20, 9e8)]:
        data = patched(data, offset, "<d", struct.unpack_from("<d", data, offset)[0] + shift)
    with pytest.raises(rs.FormatError):
        rs.Sketch.from_bytes(data)


def test_noise_that_stays_above_the_capacity_ends_in_an_error():
    data = patched(version_1(rs.Sketch(capacity=1024, noise="tree")), 40, "<Q", 2**35)
    sketch = rs.Sketch.from_bytes(sealed(data[:64] + struct.pack("<d", 99)))
    with pytest.raises(rs.FormatError, match="rate"):
        sketch.add(np.arange(2000))
    assert release(sketch).exact


@pytest.mark.parametrize(
    "columns",
    [
        {"key": [1, None], "amount": [1.0, 1.0]},
        {"key": [1, 2], "amount": [3.0, -1.0]},
        {"key": [1, 2], "amount": [2.0, math.nan]},
        {"key": [1, 2], "amount": [1.0, 2.0]},
        {"key": [1, 2], "amount": [1, 1]},
        {"key": [1, 2]},
        {"key": [1, 2], "amount": [1.0, 1.0], "time": [0, 0]},
        {"key": [[1], [2]], "amount": [1.0, 1.0]},
        {"key": pa.array([b"a" * 16, b"b" * 16], pa.uuid()), "amount": [1.0, 1.0]},
        {"key": pa.array(["a", "b"]).dictionary_encode(), "amount": [1.0, 1.0]},
        {
            "key": pa.array([b"\xff", b""], "large_binary").view("large_string"),
            "amount": [1.0, 1.0],
        },
        {"key": np.arange(2048), "amount": np.full(2048, 1 / 1024)},
    ],
)
def test_impossible_samples(columns):
    data = version_1(holding([1, 2], 1, "sum", capacity=1024))
    sound = with_stream(data, arrow_stream({"key": [1, 2], "amount": [1.0, 1.0]}))
    assert rs.Sketch.from_bytes(sound).estimate() == 2
    with pytest.raises(rs.FormatError, match="sample"):
        rs.Sketch.from_bytes(with_stream(data, arrow_stream(columns)))


@pytest.mark.parametrize("codec", ["zstd", "lz4"])
@pytest.mark.parametrize("version", [pa.ipc.MetadataVersion.V4, pa.ipc.MetadataVersion.V5])
def test_compressed_buffers_are_refused_before_they_are_allocated(codec, version):
    stream = arrow_stream({"key": np.arange(777)}, compression=codec, metadata_version=version)
    honest, huge = struct.pack("<q", 777 * 8), struct.pack("<q", 2**31)
    assert honest in stream
    data, pool = version_1(holding(np.arange(777))), pa.default_memory_pool()
    before = pool.total_bytes_allocated()
    for forged in (stream, stream.replace(honest, huge)):
        with pytest.raises(rs.FormatError):
            rs.Sketch.from_bytes(with_stream(data, forged))
    assert pool.total_bytes_allocated() - before < 2**24


def test_overlapping_buffers_are_refused():
    members = [pa.array(["x" * 4096], "large_string")] + [pa.array(["y"], "large_string")] * 9
    data = version_1(holding(pa.StructArray.from_arrays(members, list("abcdefghij"))))
    stream = stream_of(data)
    for member in range(9):
        own = struct.pack("<qq", 16 + 4096 + 24 * member + 16, 1)
        assert own in stream
        stream = stream.replace(own, struct.pack("<qq", 16, 4096))
    with pytest.raises(rs.FormatError):
        rs.Sketch.from_bytes(with_stream(data, stream))


def test_a_member_name_that_is_not_text_is_refused():
    data = version_1(holding([{"name": 1}]))
    with pytest.raises(rs.FormatError):
        rs.Sketch.from_bytes(with_stream(data, stream_of(data).replace(b"name", b"\xff" * 4)))


def test_the_claimed_size_must_be_the_real_one(monkeypatch):
    monkeypatch.setenv("RESETTABLE_SQL_MAX_EXPANSION", str(2**30))  # so that each claim is read
    data = version_1(holding([1]))
    bomb = sealed(data[: sample_start(data)] + pa.compress(bytes(2**24), "zstd", asbytes=True))
    for forged in (bomb, patched(data, 56, "<Q", 2**30)):
        with pytest.raises(rs.FormatError, match="cannot be decoded"):
            rs.Sketch.from_bytes(forged)


def test_messages_of_the_wrong_kind_are_refused():
    data = version_1(holding([1]))
    stream = stream_of(data)
    schema, batch = (m.serialize().to_pybytes() for m in pa.ipc.MessageReader.open_stream(stream))
    # A message of no kind escapes Arrow's verifier, so its offsets can point anywhere.
    root = 8 + struct.unpack_from("<I", stream, 8)[0]
    vtable = root - struct.unpack_from("<i", stream, root)[0]
    kind, header = struct.unpack_from("<HH", stream, vtable + 6)
    wild = bytearray(stream)
    wild[root + kind] = 0
    table = root + header + struct.unpack_from("<I", stream, root + header)[0]
    struct.pack_into("<i", wild, table, -(2**31))
    for forged in (wild, batch + batch, schema + schema, schema):
        with pytest.raises(rs.FormatError):
            rs.Sketch.from_bytes(with_stream(data, forged))


def test_a_refusal_leaks_no_memory():
    data = version_1(holding([1]))
    forged = patched(sealed(data[:70] + b"\xff" * 50), 56, "<Q", 2**30)
    before = pa.total_allocated_bytes()
    tracemalloc.start()
    try:
        for _ in range(10):
            with pytest.raises(rs.FormatError):
                rs.Sketch.from_bytes(forged)
        assert tracemalloc.get_traced_memory()[0] + pa.total_allocated_bytes() - before < 2**20
    finally:
        tracemalloc.stop()
