"""Hostile bytes and text give an `rs.Error` or something that works.

FUZZ_ROUNDS=30000 makes it a long run.
"""

import math
import random
from contextlib import suppress
from decimal import Decimal
from functools import cache

import numpy as np
import pyarrow as pa
import pytest
from sketch.support import (
    ROUNDS,
    bounded_memory,
    holding,
    mutated,
    sample_start,
    sealed,
    stream_of,
    version_1,
    with_stream,
)

import resettable_sql as rs
from resettable_sql._sketch import blob, mixed
from resettable_sql._sketch.options import parse_options
from resettable_sql._sketch.statistics import Statistic


@cache
def originals(version=2):
    """Sound BLOBs, each with keys of its type."""
    columns = [
        lambda n: np.arange(n) * 3,
        lambda n: np.arange(n) / 2,
        lambda n: [f"key{i}" for i in range(n)],
        lambda n: [Decimal(i) / 4 for i in range(n)],
        lambda n: pa.array(range(n), pa.timestamp("us", "UTC")),
        lambda n: [(i, (str(i) if i % 2 else None, None)) for i in range(n)],
        lambda n: mixed.from_values([(i, i + 0.5, str(i), b"x")[i % 4] for i in range(n)]),
    ]
    settings = [("card", "tree", 5), ("sum", "none", 5), ("pow(0.3)", "toeplitz", 1500)]
    stored = version_1 if version == 1 else rs.Sketch.to_bytes
    return [
        (stored(holding(keys(n), None, name, capacity=1024, noise=noise, seed=1)), keys(3))
        for keys in columns
        for name, noise, n in [*settings, ("card", "tree", 1500)]
    ]


def opens(data, keys):
    """Whether the bytes are accepted. If so, the sketch must read, update and save."""
    with suppress(rs.FormatError):
        seen = blob.read_release(data)
        assert all(
            map(math.isfinite, [seen.estimate, seen.stderr, *seen.bounds(), seen.epsilon or 0])
        )
    try:
        sketch = rs.Sketch.from_bytes(data)
    except rs.FormatError:
        return False
    for update in (sketch.add, sketch.reset):
        with suppress(rs.InputError):  # The key type may have changed, or the steps run out.
            update(keys)
    sketch = rs.Sketch.from_bytes(sketch.to_bytes())
    assert 0 <= sketch.estimate() < math.inf
    assert repr(sketch).startswith("<Sketch")
    return True


def test_any_raw_change_is_refused():
    coins = random.Random(1)
    for _ in range(ROUNDS):
        data, keys = coins.choice(originals())
        changed = mutated(data, coins, 64)
        assert opens(changed, keys) == (changed == data)


@pytest.mark.parametrize("part", ["body", "stream"])
@pytest.mark.parametrize("version", [1, 2])
def test_changes_under_a_valid_checksum(version, part):
    coins, accepted, sound = random.Random(2), 0, originals(version)
    with bounded_memory():
        for _ in range(ROUNDS):
            data, keys = coins.choice(sound)
            if part == "body":
                changed = sealed(mutated(data[:-4], coins, sample_start(data) + 16))
            else:
                changed = with_stream(
                    data, mutated(stream_of(data), coins, {1: 700, 2: 60}[version])
                )
            accepted += opens(changed, keys)
    assert 0 < accepted < ROUNDS


def texts(pieces, sound):
    coins = random.Random(3)
    numbers = ["0", "1", "0.5", "4096", "-", "e", "9" * 400, "1e999", "nan", "inf", "_", "٣", "²"]
    pieces = [*pieces, *numbers, " ", "\n", "\0", "'", "\ud800", "İ", "{}", "%s"]
    for _ in range(ROUNDS * 4):
        text = coins.choice(sound)
        for _ in range(coins.randrange(4)):
            at = coins.randrange(len(text) + 1)
            text = text[:at] + coins.choice(pieces) + text[at + coins.choice([0, 0, 1, 4]) :]
        yield text


def test_options_text():
    outcomes, pieces = set(), [",", "=", "capacity=", "epsilon=", "noise=", "seed=", "none"]
    for text in texts(pieces, ["capacity=4096, noise=tree, seed=7", "epsilon=0.2", ""]):
        try:
            options = parse_options(text)
        except rs.InputError as error:
            outcomes.add(str(error).encode()[:7])
        else:
            outcomes.add("accepted")
            assert blob.read_release(rs.Sketch(**vars(options)).to_bytes()).options == options
    assert {"accepted", b"Unknown", b"Cannot "} <= outcomes


def test_statistic_text():
    accepted = set()
    for text in texts(["(", ")", ",", "cap", "pow"], ["pow(0.3)", "softcap(5)", "cap(5)", "sum"]):
        with suppress(rs.InputError):
            accepted.add(Statistic.parse(text))
    for statistic in accepted:
        sketch = holding([1], 2, str(statistic))
        assert blob.decode(sketch.to_bytes()).statistic == statistic
        assert 0 < sketch.estimate() <= 2 + 1e-9
    assert len(accepted) > 10
