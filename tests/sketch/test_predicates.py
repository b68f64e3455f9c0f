"""`reset_where`: a predicate may select keys, and may not report on them."""

import numpy as np
import pytest
from sketch.support import holding, sampled

import resettable_sql as rs
from resettable_sql._sketch import mixed


@pytest.mark.parametrize(
    ("keys", "predicate", "left"),
    [
        (range(10), "KEY % 2 = 0 -- even; or so", [1, 3, 5, 7, 9]),
        (range(3), "nullif(key, 1) >= 0", [1]),
        (range(3), "true", []),
        (["bot;1", "a)", "b"], "key LIKE 'bot;%' OR key = 'a)'", ["b"]),
        (["1", "x", "3"], "key::INT > 1", ["1", "x"]),
        ([1, 2**62], "key * key > 0", [2**62]),
        ([(1, "a"), (2, None)], "key.element2 IS NULL", [(1, "a")]),
        ([{"id": 1}, {"id": 2}], "key.id = 1", [{"id": 2}]),
        (mixed.from_values([1, "bot", 2.5]), "key LIKE 'b%'", mixed.from_values([1, 2.5])),
        ([], "key LIKE 'a%' OR key > 3", []),
    ],
)
def test_matches(keys, predicate, left):
    sketch = holding(keys)
    sketch.reset_where(predicate)
    assert sketch.estimate() == len(left)
    sketch.reset(left)
    assert sketch.estimate() == 0


def test_a_predicate_acts_as_the_list_of_its_keys():
    by_predicate, by_list = (holding(np.arange(150_000), capacity=2**18) for _ in range(2))
    by_predicate.reset_where("key % 7 = 3")
    by_list.reset(np.arange(3, 150_000, 7))
    assert by_predicate.to_bytes() == by_list.to_bytes()


@pytest.mark.parametrize(
    "predicate",
    [
        "id = 1",
        "key >",
        "no_such_function(key)",
        "key LIKE 'a%'",
        "random() < 0.5",
        "nextval('s') > 0",
        "error(key::VARCHAR)",
        "key IN (SELECT key FROM sample)",
        "EXISTS (FROM range(3))",
        "count(*) > 900",
        "row_number() OVER () > 900",
        "unnest([true, false])",
        "key = ?",
        "true; SELECT 1",
        "true) OR (true",
        "(true",
        "true /*",
        "-- nothing",
        "",
        None,
    ],
)
def test_refused_alike_whatever_the_sample_holds(predicate):
    full, emptied, messages = sampled(), sampled(), set()
    emptied.reset(np.arange(5000))
    for sketch in (full, emptied):
        before = sketch.to_bytes()
        with pytest.raises(rs.InputError, match="predicate") as caught:
            sketch.reset_where(predicate)
        messages.add(str(caught.value))
        assert sketch.to_bytes() == before
    assert len(messages) == 1


@pytest.mark.parametrize(
    "failing",
    [
        "(key || 'x')::INT > 0",
        "key + 9223372036854775807 + 1 > 0",
        "chr(-key::INT) IS NOT NULL",
        "regexp_matches('a', '(' || key)",
        "make_date(2020, 13 + key, 1) IS NOT NULL",
        "strptime(key || 'x', '%Y') IS NOT NULL",
        "json_extract(key || '{', '$') IS NOT NULL",
        "timezone('x' || key, TIMESTAMP '2020-01-01') IS NOT NULL",
        "date_part('x' || key, DATE '2020-01-01') > 0",
        "len(range(0, 9223372036854775807 - key)) > 0",
        "len(repeat('ab', 9223372036854775807 - key)) > 0",
        "format('{' || key, 1) IS NOT NULL",
        "list_reduce(range(key - key), lambda a, b: a + b) IS NULL AND key IS NOT NULL",
    ],
)
def test_an_error_on_one_key_is_no_match(failing):
    sketch = holding([1, 2])
    sketch.reset_where(f"CASE WHEN key = 1 THEN {failing} ELSE true END")
    assert sketch.estimate() == 1


def test_files_are_out_of_reach(tmp_path):
    source, target = tmp_path / "keys.csv", tmp_path / "out.csv"
    source.write_text("k\n1\n")
    sketch = holding([1])
    for predicate in (f"key IN (FROM '{source}')", f"true); COPY sample TO '{target}'; SELECT (1"):
        with pytest.raises(rs.InputError):
            sketch.reset_where(predicate)
    assert sketch.estimate() == 1
    assert not target.exists()


@pytest.mark.parametrize(
    ("build", "limit"),
    [(lambda n: "key = 1".ljust(n), 100_000), (lambda n: "(" * n + "key = 1" + ")" * n, 32)],
)
def test_length_and_depth(build, limit):
    sketch = holding([1, 2])
    with pytest.raises(rs.InputError, match=f"{limit:,}"):
        sketch.reset_where(build(limit + 1))
    sketch.reset_where(build(limit))
    assert sketch.estimate() == 1


@pytest.mark.parametrize("predicate", ["NOT " * 20000 + "true", "key" + "+1" * 40000], ids=len)
def test_depth_without_brackets_is_refused(predicate):
    with pytest.raises(rs.InputError):
        holding([1]).reset_where(predicate)
