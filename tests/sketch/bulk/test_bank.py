"""Groups that the C module updates together get the very bytes that a sampler gives each alone.

`make test-sanitized` runs this file under AddressSanitizer and UndefinedBehaviorSanitizer.
"""

import random

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sketch.support import FUNCTIONS, ROUNDS, examples, holding, mutated, sealed, version_1

import resettable_sql as rs
from resettable_sql._sketch import blob, mixed
from resettable_sql._sketch.batch import Rows
from resettable_sql._sketch.bulk import bank, kernels
from resettable_sql._sketch.bulk.bank import Bank
from resettable_sql._sketch.bulk.partition import Partition
from resettable_sql._sketch.join import compiled
from resettable_sql._sketch.options import Options
from resettable_sql._sketch.sampler import Sampler
from resettable_sql._sketch.statistics import Statistic
from resettable_sql._sketch.times import NO_TIME, Times, TimeType

pytestmark = pytest.mark.skipif(not kernels.built(), reason="installed without a C compiler")

OPTIONS, GROUPS = Options(1024, "tree", 5), 4


@pytest.fixture(autouse=True)
def exact_allocations(monkeypatch):
    """Arrow's pool pads its blocks, which would hide an overrun from the sanitizer."""
    monkeypatch.setattr(kernels, "_allocated", np.empty)
    monkeypatch.setattr(kernels, "_SLICE_BYTES", 4000)
    monkeypatch.setattr(bank, "_ROWS_TO_SPLICE", 2)
    monkeypatch.setattr(bank, "_WORTH_A_THREAD", 500)


def spelled(n):
    """Texts that share long starts, end in zeros, and stop at every length."""
    return "é" * (0, 0, 3, 4, 150)[n % 5] + np.base_repr(n // 15, 3) * (n > 14) + "\0" * (n % 3)


KEYS = {
    "dense": lambda n: pa.array(n - 20),
    "clustered": lambda n: pa.array((n % 3 << 50) + (n % 7 << 25) + n * 250),
    "hashed": lambda n: pa.array(n * -0x61C8864680B583EB + -(2**63)),
    "text": lambda n: pa.array(map(spelled, n.tolist()), pa.large_string()),
    "ids": lambda n: pa.array([f"user-{i}" for i in n], pa.large_string()),
    "blob": lambda n: pa.array([int(i).to_bytes(9)[7:].strip(b"\0") for i in n], pa.large_binary()),
    "SQLite's integers": lambda n: mixed.from_values(n.tolist()),
    "SQLite's text": lambda n: mixed.from_values(list(map(str, n))),
    "SQLite's any": lambda n: mixed.from_values(
        [(i, str(i), i / 2)[i // 3 % 3] for i in n.tolist()]
    ),
    "float": lambda n: pa.array(n / 2),
}
WEIGHTS = {
    "none": lambda coins, size: None,
    "whole": lambda coins, size: pa.array(coins.integers(3, size=size) * 127),
    "huge": lambda coins, size: pa.array(2.0 ** coins.integers(54, size=size)),
    "real": lambda coins, size: pa.array(coins.lognormal(0, 5, size)),
}
# How far each row's time is from the clock.
DELAYS = {
    "untimed": None,
    "days": lambda coins, size: coins.integers(3, size=size) * 86_400_000_000,
    "instants": lambda coins, size: coins.integers(2 ** coins.integers(61), size=size),
}
TICKS = TimeType("number")
UPDATES = st.tuples(
    st.sampled_from(["add", "add", "add", "add", "reset", "clear", "expire", "lower"]),
    st.sampled_from([1, 3, 40, 300, 2000]),
    st.sampled_from([1, 9, 200, 50_000]),
    st.integers(0, 2**32),
)


def add(together, alone, keys, weights, ticks, where):
    def counted(some):
        times = None if ticks is None else Times(TICKS, ticks[some])
        own = weights and weights.take(some)
        return Rows.counted(together.statistic, keys.take(some), own, times)

    parts = []
    for some in np.array_split(np.arange(len(keys)), 3):
        rows, kept = counted(some)
        parts.append((where[some] if kept is None else where[some][kept], rows))
    together.add(np.unique(where), Partition.of(parts, GROUPS))
    for group in np.unique(where):
        alone[group].add(counted(np.flatnonzero(where == group))[0])


def reset(together, alone, coins):
    masks, cutoffs = {}, cutoffs_for(alone, coins)
    for held in together.held(np.arange(GROUPS)):
        starts = kernels.starts_of(held.sizes)
        for group, start, size in zip(held.groups, starts, held.sizes, strict=False):
            assert held.keys.slice(start, size).to_pylist() == alone[group].all_keys.to_pylist()
            if size and alone[group].time_type:
                times = np.concatenate([sample.times for sample in alone[group].samples])
                assert held.times[start : start + size].tolist() == times.tolist()
            masks[group] = coins.random(size) < coins.choice([0, 0.5, 1])
    together.reset(np.arange(GROUPS), [masks[group] for group in range(GROUPS)], cutoffs)
    for group, sampler in enumerate(alone):
        sampler.reset_where(lambda _: masks[group], cutoffs[group])  # noqa: B023


def cutoffs_for(alone, coins):
    held = ([] if sampler.times is None else sampler.times[:4] for sampler in alone)
    return np.array([coins.choice([NO_TIME, *times]) + coins.integers(2) for times in held])


def check_history(name, kind, weighing, updates, timing="untimed"):
    statistic, everyone = Statistic.parse(name), np.arange(GROUPS)
    alone = [Sampler.empty(statistic, OPTIONS) for _ in everyone]
    blobs, opened, clock = list(map(blob.encode, alone)), set(), -(2**40)
    for action, size, universe, seed in updates:
        coins, together = np.random.default_rng(seed), Bank(statistic, OPTIONS)
        together.extend(blobs)
        before, changed = blobs, None
        if action == "add":
            keys = KEYS[kind](coins.integers(universe, size=size))
            keys = keys.take(pa.array(np.arange(size), mask=coins.random(size) < 0.2))
            where = coins.choice(GROUPS, size, p=[0.6, 0.3, 0.09, 0.01])
            ticks = DELAYS[timing] and clock + DELAYS[timing](coins, size)
            clock = clock if ticks is None else ticks.max()
            add(together, alone, keys, WEIGHTS[weighing](coins, size), ticks, where)
        elif action == "reset":
            reset(together, alone, coins)
        elif action == "expire":
            changed = together.expire(everyone, cutoffs := cutoffs_for(alone, coins))
            for sampler, cutoff in zip(alone, cutoffs, strict=True):
                sampler.expire(cutoff)
        elif action == "lower":
            clock -= int(coins.integers(2**38))
            changed = together.lower_times(everyone, clock)
            for sampler in alone:
                sampler.lower_times(clock)
        else:
            together.clear(everyone[:2])
            alone[:2] = [sampler.cleared() for sampler in alone[:2]]
        figures, blobs = together.stored(everyone)
        assert blobs == list(map(blob.encode, alone))
        assert changed is None or changed.tolist() == list(map(bytes.__ne__, before, blobs))
        seen = [sampler.release for sampler in alone]
        assert figures.tolist() == [[r.estimate, *r.bounds(), r.epsilon] for r in seen]
        opened |= {group for group, _, _ in together.opened()}
        assert together.known_empty(everyone).tolist() == [s.known_empty for s in alone]
        assert together.newest(everyone).tolist() == [s.newest for s in alone]
    return opened


@examples(ROUNDS // 3)
@given(
    *(st.sampled_from(list(x)) for x in (FUNCTIONS, KEYS, WEIGHTS, DELAYS)),
    st.lists(UPDATES, max_size=6),
)
def test_any_history_gives_the_same_bytes(name, kind, weighing, timing, updates):
    check_history(name, kind, weighing, updates, timing)


@pytest.mark.parametrize("kind", list(KEYS)[:8])
@pytest.mark.parametrize(
    ("name", "weighing"), [("card", "none"), ("log1p", "real"), ("sum", "whole")]
)
def test_only_a_group_beyond_its_capacity_is_opened(name, weighing, kind):
    adds = [("add", 1600, 50_000, seed) for seed in range(3)]
    updates = [adds[0], ("reset", 0, 0, 1), ("clear", 0, 0, 0), ("add", 1600, 300, 3), *adds]
    assert check_history(name, kind, weighing, updates) in ({0}, {0, 1})


@pytest.mark.parametrize("kind", ["dense", "text", "SQLite's text"])
@pytest.mark.parametrize("timing", ["days", "instants"])
@pytest.mark.parametrize(("name", "weighing"), [("card", "none"), ("log1p", "real")])
def test_timed_groups_stay_together_too(name, weighing, timing, kind):
    actions = ["add", "add", "expire", "add", "reset", "add"]
    updates = [(action, 300, 40, seed) for seed, action in enumerate(actions)]
    assert check_history(name, kind, weighing, updates, timing) == set()


@pytest.mark.parametrize("kind", ["dense", "text", "SQLite's integers"])
def test_without_the_module_each_group_is_opened(kind, monkeypatch):
    monkeypatch.setattr(compiled, "BUILT", False)
    updates = [("add", 2000, 5000, 0), ("reset", 0, 0, 1), ("clear", 0, 0, 0), ("add", 300, 9, 2)]
    assert check_history("sqrt", kind, "real", updates) == set(range(GROUPS))


@examples(ROUNDS)
@given(
    *[st.lists(st.tuples(st.sampled_from([0, 0, 15, 254, 300]), st.text("\0ab", max_size=3)))] * 2
)
def test_texts_spliced_into_a_count(held, new):
    held, new = (["a" * size + end for size, end in some] + ["ab"] for some in (held, new))
    data, expected = (holding(keys, **vars(OPTIONS)).to_bytes() for keys in (held, held + new))
    rows = kernels.Entries.of(pa.array(new, pa.large_string()), None).with_slack()
    spans = np.array([[0, len(new)]])
    [found] = kernels.spliced([data], data[:32], rows, spans, pa.large_string())
    assert found == expected or (found is None and max(map(len, held)) > 255)


def one_more(statistic, keys, time):
    times = None if time is None else Times(TICKS, np.full(len(keys), time))
    return Rows.checked(statistic, keys, None, times)


def with_one_more(data, name, keys, time=None):
    """The BLOB after an add, from a bank."""
    together = Bank(statistic := Statistic.parse(name), OPTIONS)
    together.extend([data])
    rows = one_more(statistic, keys, time)
    together.add(np.arange(1), Partition.of([(np.zeros(len(keys), int), rows)], 1))
    return together.stored(np.arange(1))[1][0], not list(together.opened())


def test_a_version_1_group_joins_the_rest_after_one_update():
    sketch = holding(["c", "a"], **vars(OPTIONS))
    sketch._sampler.keys = sketch._sampler.keys[::-1]
    data, in_bulk = with_one_more(version_1(sketch), "card", pa.array(["b"]))
    assert not in_bulk
    expected = holding(list("abcd"), **vars(OPTIONS)).to_bytes()
    assert with_one_more(data, "card", pa.array(["a", "d"])) == (expected, True)


@pytest.mark.parametrize("stored", [None, "RSQL", 7, b"", b"RSQL"])
def test_a_value_that_is_no_sketch(stored):
    with pytest.raises(rs.FormatError):
        with_one_more(stored, "card", pa.array([1]))


@pytest.mark.parametrize("kind", ["clustered", "hashed", "text", "ids", "blob"])
@pytest.mark.parametrize("time", [None, 87])
def test_a_forged_blob_fares_as_it_does_alone(kind, time):
    coins, outcomes, more = random.Random(kind), set(), KEYS[kind](np.array([4, 77]))

    def stored(name, n, weight):
        sketch, rows = rs.Sketch(name, **vars(OPTIONS)), np.arange(n)
        sketch.add(KEYS[kind](rows // 2 if time else rows), weight, times=time and rows * 3)
        return sketch.to_bytes()

    sound = [
        (name, stored(name, n, weight))
        for n in (1, 4, 30)
        for name, weight in [("card", None), ("sum", np.arange(n) ** 3 + 1), ("sqrt", 0.5)]
    ]
    for _ in range(ROUNDS):
        name, data = coins.choice(sound)
        start = coins.choice([32, 42, len(data) - 24]) if time else 32
        forged = data[:start] + mutated(data[start:-4], coins, 40)
        forged = sealed(forged) if coins.random() < 0.9 else forged + data[-4:]
        try:
            sampler = blob.decode(forged)
            sampler.add(one_more(sampler.statistic, more, time))
        except rs.Error as error:
            with pytest.raises(type(error)):
                with_one_more(forged, name, more, time)
            outcomes.add("refused")
        else:
            found, in_bulk = with_one_more(forged, name, more, time)
            assert found == blob.encode(sampler)
            outcomes.add(in_bulk)
    assert {"refused", True} <= outcomes


def test_texts_that_part_late_do_not_exhaust_the_stack():
    keys = pa.array(["a" * (7 * n) + "b" for n in range(1000)] + ["a" * 10**6] * 3)
    empty = rs.Sketch(**vars(OPTIONS)).to_bytes()
    assert with_one_more(empty, "card", keys) == (holding(keys, **vars(OPTIONS)).to_bytes(), True)


@pytest.mark.parametrize("bad", [-1, 3, 2**40, -(2**63)])
def test_bad_offsets_are_refused(bad):
    offsets = np.arange(11)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(bytes(10))]
    rows = Rows(Statistic("card"), pa.Array.from_buffers(pa.large_binary(), 10, buffers), None)
    offsets[5] = bad
    with pytest.raises(rs.InputError, match="bad offsets"):
        Partition.of([(np.zeros(10, int), rows)], 1)


@pytest.mark.parametrize("span", [(0, 4), (2, 1), (-1, 1)])
def test_a_span_outside_the_rows_is_refused(span):
    entries, header = kernels.Entries(np.arange(3), None, None), bytes(24)
    with pytest.raises(ValueError, match="do not agree"):
        kernels.packed(entries, np.array([span]), np.ones(1), np.zeros(1, int), header, pa.int64())
    with pytest.raises(ValueError, match="do not agree"):
        kernels.merged(entries, np.array([0, 3]), entries, np.array([span]), pa.int64())
