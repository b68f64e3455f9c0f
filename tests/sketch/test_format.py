"""The BLOB: its documented example, bytes from version 1, and forgeries."""

import math
import re
import struct
import tracemalloc
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from sketch.support import (
    arrow_stream,
    holding,
    patched,
    release,
    reopened,
    sample_start,
    sampled,
    sealed,
    stream_of,
    with_stream,
)

import resettable_sql as rs
from resettable_sql._sketch import blob, mixed

ROOT = Path(__file__).parents[2]


def documented(heading):
    """The bytes of the first hex listing after the heading. Each line's offset must be right."""
    page = (ROOT / "docs" / "format.md").read_text(encoding="utf-8")
    listing, data = page.split(heading)[1].split("```text")[1].split("```")[0], b""
    for offset, digits in re.findall(r"^ *(\d+)  ((?:[0-9a-f]{2} ?)+)", listing, re.MULTILINE):
        assert int(offset) == len(data)
        data += bytes.fromhex(digits)
    return data


def test_the_documented_empty_sketch():
    assert rs.Sketch("card").to_bytes() == documented("### An empty sketch")


def test_the_documented_sketch_with_keys():
    data = documented("### Three keys")
    fresh = holding([10, 13, 11, 10], [1, 7, 2, 0.5], "cap(5)", capacity=1024).to_bytes()
    # Other versions of Arrow and Zstandard may write the same sample as other bytes.
    assert fresh[:56] == data[:56]
    for either in (data, fresh):
        table = pa.ipc.open_stream(stream_of(either)).read_all()
        assert table.to_pydict() == {"key": [0, 1, 2], "amount": [1.5, 2, 7]}
        assert table.field("key").type == pa.uint8()
        assert table.field("key").metadata == {b"delta_from": b"10"}
    sketch = rs.Sketch.from_bytes(data)
    assert sketch.estimate() == 8.5
    sketch.reset([13])
    assert sketch.estimate() == 3.5


# Never rewrite these files. Each was made by adding its keys once, with weight 2, at capacity 1024.
FIXTURES = {
    "exact-card-integer": ("card", "toeplitz", [-(2**63), 0, 7, 2**63 - 1], 1),
    "exact-sum-text": ("sum", "tree", ["", "é", "a", "b"], 2),
    "exact-cap-tuple": ("cap(1.5)", "none", [(1, "a"), (1, None), (None, "a"), (2, "b")], 1.5),
    "exact-log1p-decimal": ("log1p", "toeplitz", [Decimal(n) / 4 for n in range(4)], math.log(3)),
    "exact-card-mixed": ("card", "toeplitz", mixed.from_values([1, 1.5, "1", b"1"]), 1),
    "exact-pow-timestamp": ("pow(0.25)", "tree", pa.array(range(4), "timestamp[us]"), 2**0.25),
    "sampled-card-integer": ("card", "toeplitz", np.arange(4000), 1),
    "sampled-sqrt-text": ("sqrt", "tree", [f"k{n}" for n in range(4000)], 2**0.5),
    "sampled-softcap-float": ("softcap(2)", "none", np.arange(4000) / 2, 2 - 2 / math.e),
}


@pytest.mark.parametrize("name", FIXTURES)
def test_version_1_opens_and_updates(name):
    statistic, noise, keys, each = FIXTURES[name]
    data = (ROOT / "tests" / "fixtures" / f"v1-{name}.bin").read_bytes()
    sketch, seen = rs.Sketch.from_bytes(data), blob.read_release(data)
    assert (str(seen.statistic), seen.options.noise) == (statistic, noise)
    assert (seen.options.capacity, seen.exact) == (1024, name.startswith("exact"))
    rate, _, level = struct.unpack_from("<dQd", data, 32)
    assert sketch.estimate() == level / rate
    assert sketch.to_bytes()[:56] == data[:56]

    def assert_counts(count):
        # Five standard errors: a false-alarm rate below 1 in a million each time.
        expected = pytest.approx(count * each, rel=1e-12, abs=5 * sketch.stderr())
        assert reopened(sketch).estimate() == expected

    assert_counts(len(keys))
    sketch.reset(keys[: len(keys) // 4 * 3])
    assert_counts(len(keys) // 4)
    sketch.add(keys[: len(keys) // 2], 2)
    assert_counts(len(keys) // 4 * 3)
    sketch.reset(keys)
    assert not len(sketch._sampler.keys)


@pytest.mark.parametrize("gap", [255, 256, 2**16, 2**32, 2**64 - 1])
def test_integer_gaps_of_each_width(gap):
    keys = [-(2**63), gap - 2**63]
    assert blob.decode(holding(keys).to_bytes()).keys.to_pylist() == keys


def test_a_reset_key_leaves_the_bytes():
    sketch = holding(["erase-me", "keep-me"])
    sketch.reset(["erase-me"])
    stream = stream_of(sketch.to_bytes())
    assert b"keep-me" in stream
    assert b"erase-me" not in stream


def test_every_cut_is_refused():
    data = holding([1]).to_bytes()
    for size in range(len(data)):
        for cut in (data[:size], sealed(data[: min(size, len(data) - 5)])):
            with pytest.raises(rs.FormatError):
                rs.Sketch.from_bytes(cut)


def test_foreign_and_newer_values():
    newer = patched(rs.Sketch().to_bytes(), 4, "<H", 2)
    for value, message in [("RSQL", "type str"), (b"PK", "not a resettable"), (newer, "Upgrade")]:
        with pytest.raises(rs.FormatError, match=message):
            rs.Sketch.from_bytes(value)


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
        blob.read_release(patched(sampled().to_bytes(), *change))


def test_counter_memory_that_cancels_only_for_now_is_refused():
    scales = 4.0 ** (1 - np.array([1, 20]))
    quick, slow = scales / np.sqrt(np.expm1(scales))
    data = sampled().to_bytes()
    for offset, shift in [(64 + 8, -9e8 * slow / quick), (64 + 8 * 20, 9e8)]:
        data = patched(data, offset, "<d", struct.unpack_from("<d", data, offset)[0] + shift)
    with pytest.raises(rs.FormatError):
        rs.Sketch.from_bytes(data)


def test_noise_that_stays_above_the_capacity_ends_in_an_error():
    data = patched(rs.Sketch(capacity=1024, noise="tree").to_bytes(), 40, "<Q", 2**35)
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
    data = holding([1, 2], 1, "sum", capacity=1024).to_bytes()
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
    data, pool = holding(np.arange(777)).to_bytes(), pa.default_memory_pool()
    before = pool.total_bytes_allocated()
    for forged in (stream, stream.replace(honest, huge)):
        with pytest.raises(rs.FormatError):
            rs.Sketch.from_bytes(with_stream(data, forged))
    assert pool.total_bytes_allocated() - before < 2**24


def test_overlapping_buffers_are_refused():
    members = [pa.array(["x" * 4096], "large_string")] + [pa.array(["y"], "large_string")] * 9
    data = holding(pa.StructArray.from_arrays(members, list("abcdefghij"))).to_bytes()
    stream = stream_of(data)
    for member in range(9):
        own = struct.pack("<qq", 16 + 4096 + 24 * member + 16, 1)
        assert own in stream
        stream = stream.replace(own, struct.pack("<qq", 16, 4096))
    with pytest.raises(rs.FormatError):
        rs.Sketch.from_bytes(with_stream(data, stream))


def test_a_member_name_that_is_not_text_is_refused():
    data = holding([{"name": 1}]).to_bytes()
    with pytest.raises(rs.FormatError):
        rs.Sketch.from_bytes(with_stream(data, stream_of(data).replace(b"name", b"\xff" * 4)))


def test_the_claimed_size_must_be_the_real_one(monkeypatch):
    monkeypatch.setenv("RESETTABLE_SQL_MAX_EXPANSION", str(2**30))  # so that each claim is read
    data = holding([1]).to_bytes()
    bomb = sealed(data[: sample_start(data)] + pa.compress(bytes(2**24), "zstd", asbytes=True))
    for forged in (bomb, patched(data, 56, "<Q", 2**30)):
        with pytest.raises(rs.FormatError, match="cannot be decoded"):
            rs.Sketch.from_bytes(forged)


def test_messages_of_the_wrong_kind_are_refused():
    data = holding([1]).to_bytes()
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
    data = holding([1]).to_bytes()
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
