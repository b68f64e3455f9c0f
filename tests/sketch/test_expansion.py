"""A small BLOB cannot claim much memory, unless the user allows it."""

import struct
import tracemalloc

import pyarrow as pa
import pytest
from sketch.support import (
    arrow_stream,
    holding,
    patched,
    sample_start,
    stream_of,
    version_1,
    with_stream,
)

import resettable_sql as rs
from resettable_sql._sketch import compression

SETTING = "RESETTABLE_SQL_MAX_EXPANSION"
FREE = 64 << 20


@pytest.fixture(scope="module")
def repetitive():
    """A real sketch whose keys compress too well."""
    return holding([("a" * (FREE // 2),), ("b" * (FREE // 2),)])


@pytest.fixture(scope="module")
def padded(repetitive):
    return repetitive.to_bytes()


@pytest.fixture(scope="module", params=[1, 2])
def unpadded(request, repetitive, padded):
    """The same in each version, with no empty blocks."""
    return version_1(repetitive) if request.param == 1 else with_stream(padded, stream_of(padded))


def test_it_is_refused_before_anything_is_decompressed(unpadded):
    assert len(unpadded) < 8000
    tracemalloc.start()
    try:
        with pytest.raises(rs.FormatError, match=f"64 MiB and over 4,096 times.*{SETTING}"):
            rs.Sketch.from_bytes(unpadded)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_a_user_can_raise_the_limit(unpadded, monkeypatch):
    monkeypatch.setenv(SETTING, "32768")
    assert rs.Sketch.from_bytes(unpadded).estimate() == 2


def test_what_the_package_writes_always_opens(padded):
    assert rs.Sketch.from_bytes(padded).estimate() == 2


def test_its_estimate_needs_no_sample_and_an_update_does(db, unpadded):
    assert db.value("SELECT robust_estimate(?)", [unpadded]) == 2
    with pytest.raises(rs.FormatError, match=SETTING):
        db("SELECT robust_add(?, ?)", [unpadded, db.list(["c"])])


def test_both_sides_of_the_limit(padded):
    """A claim within the limit is read, and found to be false."""
    for data in holding([1]).to_bytes(), padded:
        most = max(FREE, 4096 * (len(data) - sample_start(data) - 4))
        for claim, message in (most, "damaged"), (most + 1, "forged"):
            with pytest.raises(rs.FormatError, match=message):
                rs.Sketch.from_bytes(patched(data, 28, "<I", claim))


@pytest.mark.parametrize("text", ["many", "4095", "1e5"])
def test_a_bad_limit(unpadded, monkeypatch, text):
    monkeypatch.setenv(SETTING, text)
    with pytest.raises(rs.InputError, match=f"'{text}' as {SETTING}"):
        rs.Sketch.from_bytes(unpadded)


@pytest.mark.parametrize("size", [100, 60_000, 1 << 20, 4 << 20])
def test_padding_follows_each_form_of_the_frames_header(size, monkeypatch):
    monkeypatch.setattr(compression, "FREE_BYTES", 0)
    monkeypatch.setattr(compression, "MAX_EXPANSION", 2)
    frame = compression.compressed(b"a" * size, size)
    assert len(frame) > size / 2
    assert compression.decompressed(memoryview(frame), size) == b"a" * size


def test_rows_that_take_no_bytes_cannot_be_claimed():
    keys = pa.StructArray.from_arrays([pa.nulls(1 << 24)], ["element1"])
    forged = with_stream(version_1(holding([1], capacity=1 << 24)), arrow_stream({"key": keys}))
    with pytest.raises(rs.FormatError, match="damaged"):
        rs.Sketch.from_bytes(patched(forged, 48, "<d", 1 << 24))


@pytest.mark.parametrize(
    "member", [b"\0\0", b"\x0e\1\x26\0" + bytes(1 << 17)], ids=["null", "NULL"]
)
def test_rows_without_values_count_towards_the_size(member):
    """A million rows of 50 members, which hold nothing or only NULL decimals."""
    sample = struct.pack("<IBBH", 1 << 20, 15, 0, 50) + (bytes(4) + member) * 50
    data = holding([(n,) for n in range(200)], capacity=1 << 20).to_bytes()
    forged = patched(with_stream(data, sample, len(sample)), 16, "<d", 1 << 20)
    pool = pa.default_memory_pool()
    before = pool.total_bytes_allocated()
    with pytest.raises(rs.FormatError, match="cannot be decoded"):
        rs.Sketch.from_bytes(forged)
    assert pool.total_bytes_allocated() - before < 1 << 24
