"""Data commands neither a spreadsheet nor a terminal."""

import csv
import io
import json
import re

import pytest

FORMULAS = ["=1+1", "+1", "-2+3", "@SUM(A1)", " =1", "\t=1", "\n=1", "\uff1d1", '=a("b",1)', "-5"]
CONTROLS = "a\x1b[2J\x07\x08\x7f\x9b\rb"


def printed(command, engine, output, *texts):
    """Each text is both a column's name and its value."""
    items = ("'{}' AS \"{}\"".format(t.replace("'", "''"), t.replace('"', '""')) for t in texts)
    run = command("--engine", engine, "--format", output, "-c", f"SELECT {', '.join(items)}")
    assert (run.code, run.err) == (0, "")
    return run.out


def fields(out):
    return [field for row in csv.reader(io.StringIO(out, newline="")) for field in row]


def test_a_formula_is_marked_as_text(command, engine):
    assert fields(printed(command, engine, "csv", *FORMULAS)) == [f"'{f}" for f in FORMULAS] * 2


def test_other_text_is_left_alone(command, engine):
    texts = ["a=1", "é日本", "'quoted'", "a\\x1b", "two\r\nlines", "a\tb;c"]
    assert fields(printed(command, engine, "csv", *texts)) == texts * 2


def test_raw_csv_changes_nothing(command, engine):
    texts = [*FORMULAS, CONTROLS]
    assert fields(printed(command, engine, "csv-raw", *texts)) == texts * 2


def test_numbers_stay_numbers(command, engine):
    query = "SELECT -5 AS a, -0.25 AS b, -1e-30 AS c"
    assert command("--engine", engine, "--format", "csv", "-c", query).out.split() == [
        "a,b,c",
        "-5,-0.25,-1e-30",
    ]


@pytest.mark.parametrize("kind", ["HUGEINT", "BIGNUM", "DECIMAL(30, 0)", "VARIANT"])
def test_duckdbs_wide_numbers_too(command, kind):
    assert command("--format", "csv", "-c", f"SELECT (-5)::{kind} AS n").out == "n\n-5\n"


@pytest.mark.parametrize("output", ["table", "csv", "json"])
def test_no_control_character_is_printed(command, engine, output):
    out = printed(command, engine, output, CONTROLS)
    assert re.fullmatch(r"[\n -~]+", out)
    if output == "json":
        assert json.loads(out) == [{CONTROLS: CONTROLS}]
    else:
        assert out.count(r"a\x1b[2J\x07\x08\x7f\x9b\rb") == 2


def test_nor_in_an_error(command, engine):
    run = command("--engine", engine, "-c", f'SELECT * FROM "{CONTROLS}"')
    assert run.code == 1
    assert re.fullmatch(r"[\n -~]+", run.err)
