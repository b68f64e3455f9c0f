"""SQL files as people save them."""

from pathlib import Path

import pytest

SCRIPT = """-- Café; it's a comment
CREATE STREAM visits (name TEXT, "ci;ty" TEXT);;
CREATE MATERIALIZED VIEW reach AS
  SELECT "ci;ty" AS city, robust_card_sketch(name) AS s FROM visits GROUP BY "ci;ty";
INSERT INTO visits VALUES ('Zoë', 'Köln'), ('a;b', 'Köln'), ('--', 'Köln'), ('李', 'two;
lines');
/* DELETE FROM visits; */ DELETE FROM visits WHERE name = 'Zoë';
SELECT city, s_estimate AS n FROM reach_estimates ORDER BY city -- no semicolon"""
FILES = {
    "plain": SCRIPT.encode(),
    "utf-8 mark": SCRIPT.encode("utf-8-sig"),
    "powershell": ("\ufeff" + SCRIPT.replace("\n", "\r\n")).encode("utf-16-le"),
    "big-endian mark": ("\ufeff" + SCRIPT).encode("utf-16-be"),
    "little-endian": SCRIPT.encode("utf-16-le"),
    "big-endian": SCRIPT.encode("utf-16-be"),
    "utf-32": SCRIPT.encode("utf-32"),
    "carriage returns": SCRIPT.replace("\n", "\r").encode(),
    "joined": (SCRIPT.replace("\nCREATE", "\n\ufeffCREATE") + "\n\x1a").encode(),
}


@pytest.mark.parametrize("form", FILES)
def test_every_form_gives_the_same_rows(command, engine, form):
    Path("job.sql").write_bytes(FILES[form])
    run = command("--engine", engine, "--format", "json", "-f", "job.sql")
    assert run.results() == [[{"city": "Köln", "n": 2}, {"city": "two;\nlines", "n": 1}]]


def test_a_carriage_return_that_is_data_stays(command):
    Path("dump.sql").write_bytes(b"SELECT 'a\r\nb' AS text;\n")
    assert command("--format", "json", "-f", "dump.sql").results() == [[{"text": "a\r\nb"}]]


@pytest.mark.parametrize("text", ["", " \n", "-- nothing", "/* ; */ ;;"])
def test_no_statement_is_no_error(command, engine, text):
    assert command("--engine", engine, "-c", text) == (0, "", "")


def test_a_triggers_body_is_not_split(command):
    script = """CREATE TABLE a (k); CREATE TABLE b (k);
        CREATE TRIGGER twice AFTER INSERT ON a BEGIN
          INSERT INTO b VALUES (new.k); INSERT INTO b VALUES (new.k); END;
        INSERT INTO a VALUES (4); SELECT sum(k) AS n FROM b"""
    assert command("--engine", "sqlite", "--format", "csv", "-c", script) == (0, "n\n8\n", "")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("SELECT 1;\nSELECT 'é'".encode("cp1252"), "Line 2 of job.sql has the byte 0xE9"),
        ("SELECT 1;\n\nSELECT 2".encode("utf-16")[:-1], "Line 3 of job.sql has the byte"),
        (b"SELECT 1;\nDELETE FROM t\0 WHERE false", "Line 2 of job.sql has a NUL"),
    ],
)
def test_doubtful_bytes_stop_the_run_before_it_starts(command, data, message):
    Path("job.sql").write_bytes(data)
    run = command("-f", "job.sql")
    assert (run.code, run.out) == (1, "")
    assert run.err.startswith(message)
    assert "UTF-8" in run.err
