"""The BLOB: its documented examples, stored bytes of each version, and forgeries."""

import math
import re
import struct
from decimal import Decimal
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sketch.support import (
    examples,
    holding,
    patched,
    reopened,
    sampled,
    sealed,
    stream_of,
    timed,
    with_stream,
)

import resettable_sql as rs
from resettable_sql._sketch import blob, columns, mixed
from resettable_sql._sketch.keys import canonical

ROOT = Path(__file__).parents[2]


def documented(heading):
    """The bytes of the first hex listing after the heading. Each line's offset must be right."""
    page = (ROOT / "docs" / "format.md").read_text(encoding="utf-8")
    listing, data = page.split(heading)[1].split("```text")[1].split("```")[0], b""
    for offset, digits in re.findall(r"^ *(\d+)  ((?:[0-9a-f]{2} ?)+)", listing, re.MULTILINE):
        assert int(offset) == len(data)
        data += bytes.fromhex(digits)
    return data


def contents(data):
    held = blob.decode(data)
    return held.release, held.counter, held.keys, held.amounts.tolist()


@pytest.mark.parametrize(
    ("heading", "sketch"),
    [
        ("An empty sketch", rs.Sketch("card")),
        ("Three keys", holding([10, 13, 11, 10], [1, 7, 2, 0.5], "cap(5)", capacity=1024)),
        ("A wide gap", holding([1, 2, 3, 4, 1004])),
        ("Texts", holding(["bob", "anna", "ann"], [2, 5, 2], "sum", seed=7)),
        (
            "A window",
            timed(
                [5, 5, 6],
                ["1970-01-01 00:00:01", "1970-01-01 00:00:04", "1970-01-01 00:00:02"],
                [1, 2, 4],
                "sum",
            ),
        ),
        ("Tuples", holding([{"a": 7, "b": None}, {"a": 5, "b": 0.5}])),
    ],
)
def test_the_documented_examples(heading, sketch):
    assert sketch.to_bytes() == documented(f"### {heading}")


def test_sizes():
    assert len(holding([-(2**63), 5, 2**63 - 1]).to_bytes()) <= 100
    assert len(holding([10, 2**40, 2**50], [0.1, 0.2, 0.3], "cap(5)").to_bytes()) <= 100
    dense = np.random.default_rng(0).choice(4_480_000, 65_536, replace=False)
    assert len(holding(dense).to_bytes()) <= 80_000


# Never rewrite these files. Each was made by adding its keys once, with weight 2, at capacity 1024.
# Those of version 2 hold the same sketches.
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
@pytest.mark.parametrize("version", [1, 2])
def test_stored_bytes_open_and_update(version, name):
    statistic, noise, keys, each = FIXTURES[name]
    data = (ROOT / "tests" / "fixtures" / f"v{version}-{name}.bin").read_bytes()
    sketch, seen = rs.Sketch.from_bytes(data), blob.read_release(data)
    assert (str(seen.statistic), seen.options.noise) == (statistic, noise)
    assert (seen.options.capacity, seen.exact) == (1024, name.startswith("exact"))
    original = (ROOT / "tests" / "fixtures" / f"v1-{name}.bin").read_bytes()
    rate, _, level = struct.unpack_from("<dQd", original, 32)
    assert sketch.estimate() == level / rate
    assert (blob.read_version(data), blob.read_version(sketch.to_bytes())) == (version, 2)
    assert contents(sketch.to_bytes()) == contents(data) == contents(original)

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


EDGES = st.sampled_from([0, 1, 254, 255, 256, 2**16 - 1, 2**32, 2**63 - 1, -(2**63), -1])
TEXTS = st.builds(lambda n, end: "x" * n + end, st.sampled_from([0, 1, 254, 300]), st.text("\0aé"))
LEAVES = {
    pa.null(): st.none(),
    pa.int64(): EDGES | st.integers(0, 300),
    pa.uint64(): EDGES.map(lambda n: n % 2**64),
    pa.date32(): st.integers(-(2**31), 2**31 - 1),
    pa.time64("ns"): st.integers(0, 86_400 * 10**9),
    pa.timestamp("ns", "UTC"): EDGES,
    pa.float32(): st.floats(width=32, allow_nan=False),
    pa.decimal128(38, 2): st.decimals(-(10**20), 10**20, places=2),
    pa.large_string(): TEXTS,
    pa.large_binary(): st.binary(max_size=3),
}
TYPES = st.recursive(
    st.sampled_from(list(LEAVES)),
    lambda inner: st.lists(inner, min_size=1, max_size=3).map(
        lambda members: pa.struct(zip("aéc", members, strict=False))
    ),
    max_leaves=4,
)


def values_of(key_type):
    if key_type in LEAVES:
        return LEAVES[key_type]
    return st.fixed_dictionaries({f.name: st.none() | values_of(f.type) for f in key_type})


@examples(150)
@given(TYPES.filter(lambda found: found != pa.null()), st.booleans(), st.data())
def test_any_sample_comes_back(key_type, in_order, data):
    values = data.draw(st.lists(values_of(key_type), max_size=12))
    values = sorted(values) if in_order and key_type in LEAVES else values
    keys = canonical(pa.array(values[:1] + values, key_type))[1:]
    amount = data.draw(st.sampled_from([st.floats(0, 1e150), st.integers(0, 2**54)]))
    amounts = np.array([data.draw(amount) for _ in values], float)
    packed, size, _ = columns.pack(keys, amounts, None)
    found, found_amounts, _ = columns.unpack(memoryview(packed), size, True, False, 12)
    assert found.equals(keys)
    assert found_amounts.tolist() == amounts.tolist()


@pytest.mark.parametrize(
    "gap", [254, 255, 256, 2**24, 2**40, 2**48, 2**56, 2**16, 2**32, 2**64 - 1]
)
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
    newer = patched(rs.Sketch().to_bytes(), 4, "<H", 3)
    flagged = [
        (patched(rs.Sketch().to_bytes(), 8, "<I", flag), "Upgrade") for flag in (64, 1 << 31)
    ]
    foreign = [("RSQL", "type str"), (b"PK", "not a resettable")]
    for value, message in [*foreign, (newer, "Upgrade"), *flagged]:
        with pytest.raises(rs.FormatError, match=message):
            rs.Sketch.from_bytes(value)


@pytest.mark.parametrize(
    "change",
    [
        (4, "<H", 0),
        (6, "B", 7),
        (7, "B", 3),
        *((8, "<I", 7 | 1 << bit) for bit in (4, 5, 31)),
        (8, "<I", 3),  # Sampled, and no step.
        (12, "<I", 1023),
        (16, "<d", 1025.0),
        (16, "<d", math.nan),
        (32, "<d", 0.0),
        (40, "<Q", 2**36 + 1),
        (48, "<d", math.nan),
        (48, "<d", 1e6),
        (240, "<I", 5),
        (244, "<I", 0),
        (244, "<I", 2**30 + 1),
    ],
    ids=str,
)
def test_impossible_headers(change):
    with pytest.raises(rs.FormatError, match="header"):
        blob.read_release(patched(sampled().to_bytes(), *change))


ONE = "0100000000000000"
KEYS, AMOUNTS = f"01 02 {ONE} 11 01", f"01 00 {ONE} 11 00 00"


@pytest.mark.parametrize(
    ("keys", "amounts", "size"),
    [
        (KEYS, AMOUNTS, 33),
        (KEYS, AMOUNTS, 31),
        (KEYS, "", 16),
        (KEYS, f"{AMOUNTS} 00", 32),
        (KEYS, f"01 00 {ONE} 11 00 01", 32),  # another level
        (KEYS, f"03 00 {ONE} 11 00 00", 29),  # dates as amounts
        (KEYS, "01 00 ffffffffffffffff 11 00 04", 32),  # -1 and 3
        (f"01 06 {ONE} 11 01", AMOUNTS, 32),  # an unknown form
        (f"10 02 {ONE} 11 01", AMOUNTS, 32),  # an unknown type
        (f"01 02 {ONE} 10", AMOUNTS, 32),  # no width
        (f"01 02 {ONE} 12 0100", AMOUNTS, 32),  # narrow above wide
        (f"01 01 01 {ONE} 11 00", AMOUNTS, 32),  # a NULL key
        ("00 00", AMOUNTS, 19),
        ("0f 00 0000", AMOUNTS, 21),  # no members
        ("0c 02 0100 11 0101 61 62", AMOUNTS, 35),  # the first text shares a byte
        ("0c 02 0002 11 0101 61 62", AMOUNTS, 36),  # more is shared than there is
        ("0c 02 0000 11 0101 61 ff", AMOUNTS, 34),  # not UTF-8
        ("0c 00 88 ffffffffffffffff 0300000000000000 61 62", AMOUNTS, 38),  # lengths that wrap
    ],
)
def test_impossible_samples(keys, amounts, size):
    def opened(keys, amounts, size):
        data = holding([1, 2], 1, "sum").to_bytes()
        sample = bytes.fromhex(f"02000000 {keys} {amounts}")
        return rs.Sketch.from_bytes(with_stream(data, sample, size))

    assert opened(KEYS, AMOUNTS, 32).estimate() == 2
    assert opened("0c 02 0000 11 0101 61 62", AMOUNTS, 34).estimate() == 2
    with pytest.raises(rs.FormatError, match="sample"):
        opened(keys, amounts, size)
