"""What each output format prints."""

import csv
import io
import json
from decimal import Decimal

import pytest

import resettable_sql as rs

FORMATS = ["table", "csv", "json"]


@pytest.fixture(scope="module")
def sampled():
    sketch = rs.Sketch(capacity=4096, seed=1)
    sketch.add(range(20_000))
    return sketch


def test_table(command, engine):
    query = """SELECT '日本' AS name, 7 AS n, NULL AS gap
        UNION ALL SELECT 'two\nlines', 1000, 'red\x1b[31m'"""
    assert command("--engine", engine, "-c", query).out.splitlines() == [
        "name      n  gap",
        "-----  ----  -----------",
        "日本      7  NULL",
        r"two    1000  red\x1b[31m",
        "lines",
        "",
    ]


def test_csv_reads_back_and_tells_null_from_empty(command, engine):
    query = """SELECT 'a,"b"\nc' AS "x,y", NULL AS gap, '' AS empty, 0.5 AS half"""
    out = command("--engine", engine, "--format", "csv", "-c", query).out
    assert list(csv.reader(io.StringIO(out))) == [
        ["x,y", "gap", "empty", "half"],
        ['a,"b"\nc', "", "", "0.5"],
    ]
    assert out.endswith(',,"",0.5\n')


def test_json_keeps_every_column_and_is_strict(command, engine):
    query = "SELECT 1 AS a, 2 AS a, 3 AS a_1, NULL AS gap, CAST('1e308' AS DOUBLE) * 10 AS far"
    run = command("--engine", engine, "--format", "json", "-c", query)
    assert run.results() == [[{"a": 1, "a_2": 2, "a_1": 3, "gap": None, "far": "inf"}]]


@pytest.mark.parametrize(
    ("expression", "value"),
    [
        ("12345678901234567890.123456789", Decimal("12345678901234567890.123456789")),
        ("(2::HUGEINT << 100) + 1", 2**101 + 1),
        ("0.1::FLOAT", Decimal("0.1")),
        ("INTERVAL 1 MONTH", "1 month"),
        ("'infinity'::DATE", "infinity"),
        ("'2026-01-02 03:04:05.123456789'::TIMESTAMP_NS", "2026-01-02 03:04:05.123456789"),
        ("{'a b': [INTERVAL 1 YEAR], 'c': true}", {"a b": ["1 year"], "c": True}),
        ("MAP {DATE '2026-01-02': 1}", {"2026-01-02": 1}),
        (r"'\x00\xff'::BLOB", "x'00ff'"),
    ],
)
def test_duckdb_values_lose_nothing(command, expression, value):
    out = command("--format", "json", "-c", f"SELECT {expression} AS v").out
    assert json.loads(out, parse_float=Decimal) == [{"v": value}]


def test_rows_keep_their_order(command):
    out = command("--format", "csv", "-c", "FROM range(130000) t(i) ORDER BY i DESC").out
    assert out.split() == ["i", *map(str, reversed(range(130_000)))]


def shown(command, engine, output, sketch_bytes, expression="s"):
    text = sketch_bytes.hex()
    value = f"unhex('{text}')" if engine == "duckdb" else f"x'{text}'"
    query = f"SELECT {expression} AS v FROM (SELECT {value} AS s)"
    run = command("--engine", engine, "--format", output, "-c", query)
    assert (run.code, run.err) == (0, "")
    return run.out


@pytest.mark.parametrize("output", FORMATS)
def test_a_sketch_shows_only_its_estimate_and_interval(command, engine, output, sampled):
    text = repr(sampled)
    assert f"{sampled.estimate():,.0f}" in text
    assert shown(command, engine, output, sampled.to_bytes()) == {
        "table": f"v\n{'-' * len(text)}\n{text}\n\n",
        "csv": f'v\n"{text}"\n',
        "json": f'[{{"v": "{text}"}}]\n',
    }.get(output)


@pytest.mark.parametrize(
    "nested",
    ["[s]", "{'a': [s]}", "row(1, s)", "MAP {1: s}", "union_value(a := s)", "s::VARIANT"],
)
def test_a_nested_sketch_hides_its_bytes_too(command, sampled, nested):
    out = shown(command, "duckdb", "json", sampled.to_bytes(), nested)
    assert repr(sampled) in out
    assert len(out) < len(repr(sampled)) + 25


def test_a_damaged_sketch_hides_its_bytes_too(command, engine, sampled):
    assert shown(command, engine, "csv", sampled.to_bytes()[:-1]) == "v\n<Sketch: unreadable>\n"


def test_summarize_shows_no_sample(command):
    run = command("-c", "SUMMARIZE SELECT robust_card_sketch('ann') AS s")
    assert run.out.count("<Sketch card: 1, exact>") == 2
