"""Arguments, databases, errors and exit codes."""

import io
import tomllib
from pathlib import Path

import pytest

import resettable_sql as rs

ROOT = Path(__file__).parents[2]
TRACKED = """CREATE TABLE t (k INTEGER);
CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) AS s FROM t;
INSERT INTO t VALUES (1), (2), (2), (3);"""


def test_version_is_the_projects(command):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert command("--version") == (0, f"resettable-sql {project['version']}\n", "")


def test_attack_has_its_own_arguments(command):
    assert "resettable-sql attack" in command("--help").out
    assert command("attack", "--help").out.startswith("usage: resettable-sql attack")
    assert command("attack", "--seed", "-1").code == 2


def test_a_view_outlives_the_run_and_the_engine_is_found_again(command, engine):
    assert command("data", "--engine", engine, "-c", TRACKED) == (0, "", "")
    query = "DELETE FROM t WHERE k = 1; SELECT robust_estimate(s) AS n FROM v"
    assert command("data", "--format", "json", "-c", query).results() == [[{"n": 2}]]
    assert Path("data").read_bytes().startswith(b"SQLite") == (engine == "sqlite")


@pytest.mark.parametrize("arguments", [[], ["-f", "-"]])
def test_standard_input(command, monkeypatch, arguments):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO("SELECT 'é' a".encode("utf-16"))))
    assert command("--format", "csv", *arguments) == (0, "a\né\n", "")


def test_only_queries_and_returning_print(command, engine):
    script = f"""{TRACKED} BEGIN; UPDATE t SET k = 4 WHERE k = 3; COMMIT;
        CREATE STREAM e (k INTEGER); INSERT INTO e VALUES (1); DELETE FROM e;
        WITH one AS (SELECT 1 AS k) INSERT INTO t SELECT k FROM one;
        DELETE FROM t WHERE k = 4 RETURNING k AS Count; SELECT count(*) AS Count FROM t;
        SELECT k FROM t WHERE k < 0"""
    run = command("--engine", engine, "--format", "json", "-c", script)
    assert run.results() == [[{"Count": 4}], [{"Count": 4}], []]


def test_the_first_failure_stops_the_run_and_is_located(command, engine):
    Path("job.sql").write_text(f"{TRACKED}\n\n-- next\nSELECT nope\n  FROM t;\nDELETE FROM t;")
    code, out, err = command("data", "--engine", engine, "-f", "job.sql")
    assert (code, out) == (1, "")
    assert err.startswith("Error at line 6 of job.sql: ")
    assert err.endswith("\n    SELECT nope\n      FROM t;\n")
    assert command("data", "--format", "csv", "-c", "SELECT count(*) n FROM t").out == "n\n4\n"


def test_our_errors_keep_their_text(command, engine):
    query = "SELECT robust_sum_sketch(k, -1) FROM t"
    with rs.connect(engine=engine) as con, pytest.raises(rs.InputError) as raised:
        con.execute(TRACKED + query).fetchall()
    run = command("--engine", engine, "-c", TRACKED + query)
    assert (run.code, run.err) == (1, f"Error: {raised.value}\n    {query}\n")


@pytest.mark.parametrize(("ending", "reason"), [("", "COMMIT"), ("SELECT nope", "nope")])
def test_an_open_transaction_is_rolled_back_and_reported(command, engine, ending, reason):
    run = command("data", "--engine", engine, "-c", f"{TRACKED} BEGIN; DELETE FROM t; {ending}")
    assert run.code == 1
    assert reason in run.err
    assert "3, exact" in command("data", "-c", "SELECT s FROM v").out


def test_a_long_statement_is_quoted_in_part(command, engine):
    run = command("--engine", engine, "-c", "INSERT INTO nope VALUES " + "(1), " * 5000 + "(1)")
    assert run.code == 1
    assert "INSERT INTO nope VALUES (1)" in run.err
    assert len(run.err) < 2000


@pytest.mark.parametrize("path", ["notes.txt", "missing/data", "."])
def test_a_path_that_is_no_database(command, engine, path):
    Path("notes.txt").write_text("not a database\n" * 1000)
    run = command(path, "--engine", engine, "-c", "SELECT 1")
    assert (run.code, run.out) == (1, "")
    assert run.err.startswith(f"Cannot open {path}: ")


@pytest.mark.parametrize(
    ("arguments", "code", "remedy"),
    [
        (["job.sql"], 2, "Put -f before it"),
        (["data", "-c", "SELECT 1", "-c", "SELECT 2"], 2, "give -f or -c once"),
        (["data", "-c", "SELECT 1", "-f", "job.sql"], 2, "not allowed with"),
        (["data", "--format", "xml"], 2, "json"),
        (["data", "--form", "csv"], 2, "unrecognized"),
        (["data", "-f", "job.sql"], 1, "Cannot read job.sql: No such file"),
        (["data", "-c", "SELECT '\udce9'"], 1, "0xE9"),
    ],
)
def test_wrong_arguments_create_nothing(command, arguments, code, remedy):
    run = command(*arguments)
    assert (run.code, run.out) == (code, "")
    assert remedy in run.err
    assert not list(Path().iterdir())
