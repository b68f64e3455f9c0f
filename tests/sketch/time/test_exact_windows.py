"""Within its capacity a timed sketch gives what the rows themselves would."""

import sqlite3
from collections import Counter
from contextlib import closing

import duckdb
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from sketch.support import FUNCTIONS, examples, release, reopened, timed, truth

import resettable_sql as rs

SPELLINGS = {"integer": int, "text": str, "float": float, "tuple": lambda n: (n % 2, str(n))}
KEY, DELAY = st.integers(0, 5), st.integers(0, 3)
ROWS = st.lists(st.tuples(KEY, st.sampled_from([0, 0.5, 1, 7]), DELAY), min_size=1, max_size=8)
UPDATES = st.one_of(
    st.tuples(st.just("add"), ROWS),
    st.tuples(st.sampled_from(["expire", "lower"]), DELAY),
    st.tuples(st.just("reset"), KEY),
    st.tuples(st.just("expire one"), st.tuples(KEY, DELAY)),
)


def expire_one(sampler, key, before):
    def matches(keys):
        listed = [tuple(k.values()) if isinstance(k, dict) else k for k in keys.to_pylist()]
        return np.array([k == key for k in listed], bool) & (sampler.times < before)

    if sampler.time_type:
        sampler.reset_where(matches)


@examples(120)
@given(
    st.sampled_from(list(FUNCTIONS)),
    st.sampled_from(list(SPELLINGS)),
    ROWS,
    st.lists(UPDATES, min_size=4),
)
def test_any_history_is_exact(name, spelling, first, updates):
    sketch, rows, clock, spell = rs.Sketch(name), [], 0, SPELLINGS[spelling]
    for action, given_ in [("add", first), *updates]:
        if action == "add":
            new = [(spell(key), weight, clock + delay) for key, weight, delay in given_]
            keys, weights, times = map(list, zip(*new, strict=True))
            sketch.add(keys, weights, times=times)
            rows, clock = rows + new, max(times)
        elif action == "expire":
            sketch.expire(clock + 1 - given_)
            rows = [row for row in rows if row[2] > clock - given_]
        elif action == "lower":
            sketch._sampler.lower_times(clock := clock - given_)
            rows = [(key, weight, min(time, clock)) for key, weight, time in rows]
        elif action == "reset":
            sketch.reset([spell(given_)])
            rows = [row for row in rows if row[0] != spell(given_)]
        else:
            key, before = spell(given_[0]), clock - given_[1]
            expire_one(sketch._sampler, key, before)
            rows = [row for row in rows if row[0] != key or row[2] >= before]
        sketch, values = reopened(sketch), Counter()
        for key, weight, _ in rows:
            values[key] += weight
        assert sketch.estimate() == pytest.approx(truth(name, values.values()), rel=1e-12)
        entries = {(key, name == "card" or time) for key, weight, time in rows if weight}
        assert len(sketch._sampler.keys) == len(entries)


@pytest.mark.parametrize("name", ["card", "sqrt"])
def test_the_capacity_counts_entries(name):
    rows = np.arange(5 * 1024)
    sketch = timed(rows % 256, rows // 256 % 4, statistic=name, capacity=1024, noise="none")
    assert release(sketch).exact
    sketch.add([0], times=4)
    assert release(sketch).exact == (name == "card")
    if name == "sqrt":
        # The rate suits the keys' totals. The entries' own masses add up to twice as much.
        assert release(sketch).rate == pytest.approx(0.9 * 1024 / (255 * 20**0.5 + 21**0.5))


def test_clearing_the_newest_time_leaves_it_exact_with_its_counter():
    sketch = timed(np.arange(5000), np.arange(5000), capacity=1024)
    sketch.reset(np.arange(4000, 5000))
    sketch.expire(4999)
    before = sketch._sampler.copy()
    assert (len(before.keys), before.exact, bool(before.successor)) == (0, False, True)
    sketch.expire(5000)
    after = reopened(sketch)._sampler
    assert after.known_empty
    assert (after.counter, after.newest, after.successor) == (before.counter, 4999, None)
    sketch.add([1, 2], times=4999)
    assert sketch.bounds() == (2, 2)


@pytest.mark.parametrize(
    ("connect", "keys"), [(duckdb.connect, "[1]"), (sqlite3.connect, "json_array(1)")]
)
def test_sql_functions_read_and_reset_but_do_not_add(connect, keys):
    data = timed([1, 2, 3], [7, 8, 9]).to_bytes()
    with closing(connect(":memory:")) as con:
        rs.register(con)
        changed = f"robust_reset_where(robust_reset(?, {keys}), 'key = 2')"
        [(left, one)] = con.execute(
            f"SELECT s, robust_estimate(s) FROM (SELECT {changed} AS s)", [data]
        ).fetchall()
        assert (left, one) == (timed([3], 9).to_bytes(), 1)
        with pytest.raises((duckdb.Error, sqlite3.Error)):
            con.execute(f"SELECT robust_add(?, {keys})", [data]).fetchall()
