"""--import, of files as people save them."""

import gzip
import json
import os
import threading
from pathlib import Path

import duckdb
import pytest

from resettable_sql import _progress
from resettable_sql._cli.importing import opening, writing

COLUMNS = "user_id TEXT, city TEXT, n INTEGER, cost DOUBLE, day DATE"
CSV = 'user_id,city,n,cost,day\n007,"Köln, ""Süd""\nb",1,1.5,2026-01-02\n7,,-2,,2026-03-04\n'
ROWS = [
    {"user_id": "007", "city": 'Köln, "Süd"\nb', "n": 1, "cost": 1.5, "day": "2026-01-02"},
    {"user_id": "7", "city": None, "n": -2, "cost": None, "day": "2026-03-04"},
]
HEADER, _, BODY = CSV.partition("\n")
LINES = "".join(f"{json.dumps(row)}\n" for row in ROWS)


def separated(mark):
    return CSV.replace(",", mark).replace(f"Köln{mark}", "Köln,")


FORMS = {
    "clean": CSV,
    "tabs in UTF-16": separated("\t").replace("\n", "\r\n").encode("utf-16"),
    "title": "\ufeffsep=;\nCity report;;;;\n\n" + separated(";").replace("\n", "\r"),
    "empty rows": CSV.replace("\n7", "\n\n \n,,,,\r\n7") + "\n\x1a",
    "joined": CSV.replace("\n7", f"\n\ufeff{HEADER}\n7").rstrip(),
    "padded": 'Day, COST, N, User ID, City\n2026/1/2, 1.5, 1.0, 007,"Köln, ""Süd""\nb",\n'
    "2026-03-04, , -2, 7, ,\n",
    "gzip": gzip.compress(CSV.encode()),
    "JSON lines": "\ufeff\n" + LINES.replace('"n": 1', '"N": "1"').replace('"city": null, ', ""),
    "JSON array": json.dumps(ROWS, indent=2),
}


@pytest.fixture
def database(command, engine):
    """Creates t, and gives a function that imports into it."""

    def create(columns=COLUMNS, kind="TABLE"):
        assert command("db", "--engine", engine, "-c", f"CREATE {kind} t ({columns})").code == 0

        def load(data, *options, name="in [1]*.txt"):
            Path(name).write_bytes(data.encode() if isinstance(data, str) else data)
            return command("db", "--import", name, "t", *options)

        return load

    return create


@pytest.fixture
def rows(command):
    return lambda sql="SELECT * FROM t": command("db", "--format", "json", "-c", sql).results()[0]


def test_every_form_gives_the_same_rows(database, rows, monkeypatch):
    load = database()
    for form, data in FORMS.items():
        assert load(data)[:2] == (0, "Imported 2 rows into t.\n"), form
    # A block may end within a character, or between a carriage return and its line feed.
    for size in (33, 38):
        monkeypatch.setattr(opening, "_BLOCK", size)
        assert load(CSV.replace("\n", "\r\n")).code == 0
    european = separated(";").replace("1.5", "1,5").replace("-2;;", "-2;NA;")
    options = "--encoding", "cp1252", "--decimal", ",", "--null", "NA", "--date-format", "%d.%m.%Y"
    assert load(european.replace("2026-01-02", "2.1.2026").encode("cp1252"), *options).code == 0
    assert rows() == ROWS * (len(FORMS) + 3)


def test_parquet_from_a_file_and_from_a_pipe(database, command, rows):
    load = database("user_id TEXT, n INTEGER, seen TIMESTAMP")
    typed = "SELECT TIMESTAMPTZ '2026-01-02 03:00:00+02' AS Seen, {}::DOUBLE AS n, 7 AS user_id"
    duckdb.execute(f"COPY ({typed.format(2)}) TO 'good' (FORMAT parquet)")
    duckdb.execute(f"COPY ({typed.format(2.5)}) TO 'bad' (FORMAT parquet)")
    good = Path("good").read_bytes()
    assert load(good).code == 0
    os.mkfifo("pipe")
    threading.Thread(target=Path("pipe").write_bytes, args=[good], daemon=True).start()
    assert command("db", "--import", "pipe", "t").code == 0
    assert command("db", "--import", "bad", "t").err.startswith("Row 1 of bad has '2.5' for n")
    assert load(good[:-9], name="cut").err.startswith("Cannot import cut: ")
    assert rows() == [{"user_id": "7", "n": 2, "seen": "2026-01-02 01:00:00"}] * 2


REFUSED = {
    "9,x,1.5,1,2026-01-01": "Line 6 of f has '1.5' for n",
    "9,x,1.000,1,2026-01-01": "Line 6 of f has '1.000' for n",
    "9,x,1.2E+11,1,2026-01-01": "Line 6 of f has '1.2E+11' for n",
    '9,x,1,"1,5",2026-01-01': "Line 6 of f has '1,5' for cost",
    "9,x,1,1,01/02/03": "Line 6 of f has '01/02/03' for day",
    ",x,1,1,2026-01-01": "Line 6 of f has no value for user_id",
    "9,x,1": "Line 6 of f has only 3 of the header's 5 fields",
    "9,x,y,1,1,2026-01-01": "Line 6 of f has more fields",
    "9,x,y,z,1,1,2026-01-01": "Line 6 of f has more fields",
    '9,x,1,1,2026-01-01,"\n8,x,1,1,2026-01-01': "Line 6 of f has a quote that does not close",
    "Total,,-1,1.5,\n\n": "Line 6 of f looks like a row of totals",
    "9,\0": "Line 6 of f has a NUL",
}
FILES_REFUSED = {
    CSV.encode("cp1252"): "Line 2 of f has the byte 0xF6",
    separated(";").replace("1.5", "1.500"): "Line 2 of f has '1.500' for cost",
    BODY: "Line 1 of f is '007,",
    f"7,x,1,1,\n{CSV}": "Line 1 of f looks like a row, but the header is at line 2",
    CSV.replace("city", "town"): "f has no column city, and t has no column town",
    CSV.replace("city", "N"): "The header of f has both N and n",
    "n\n1": "f has no column user_id, which t requires",
    LINES + '\n{"user_id": "1", "n": true}': "Line 4 of f has 'true' for n",
    LINES + "\n[1]": "Line 4 of f is '[1]'",
    LINES + '\n{"n": 1,\n': "Line 4 of f is not JSON",
    " \n": "Cannot import f: it is empty",
    b"PK\3\4": "Cannot import f: it is a workbook",
    gzip.compress(CSV.encode())[:-9]: "Cannot import f: Compressed file ended",
}


def test_a_doubtful_file_is_refused_by_line_and_cause(database, rows):
    load = database(COLUMNS.replace("TEXT", "TEXT NOT NULL", 1))
    files = {f"{CSV}\n{row}": message for row, message in REFUSED.items()} | FILES_REFUSED
    for data, message in files.items():
        run = load(data, name="f")
        assert (run.code, run.out, run.err[: len(message)]) == (1, "", message)
    assert rows() == []


@pytest.mark.parametrize("kind", ["TABLE", "STREAM"])
def test_views_get_all_rows_or_none(database, command, rows, kind, monkeypatch):
    load = database("k TEXT, unread INTEGER CHECK (unread < 9), more INTEGER DEFAULT 2", kind)
    command("db", "-c", "CREATE MATERIALIZED VIEW v AS SELECT robust_sum_sketch(k, more) s FROM t")
    many = "k,unread,note\n" + "".join(f"{k:05},1,x\n" for k in range(5000))
    for last, cause in (("x,one,x", "Line 5002"), ("x,9,x", "CHECK")):
        assert cause in load(many + last).err
    monkeypatch.setattr(writing, "_TICK_ROWS", 1000)
    monkeypatch.setattr(_progress, "QUIET_SECONDS", 0)
    monkeypatch.setattr(_progress, "_watched", lambda: True)
    run = load(many, name="f")
    assert run.out == "Imported 5,000 rows into t.\n"
    assert "f: 1.00k rows" in run.err
    assert "Left out note: t has no such column.\n" in run.err
    assert rows("SELECT s_estimate AS n FROM v_estimates") == [{"n": 10_000}]


def test_what_needs_more_memory_gets_it(database, rows, monkeypatch):
    monkeypatch.setattr(writing, "_MEMORY", "8MB")  # less than the reader's buffer
    assert database()(CSV).code == 0
    assert rows() == ROWS


def test_a_stream_with_a_watermark_takes_a_file_in_any_order(database, command, rows):
    load = database("k INTEGER, day DATE, WATERMARK FOR day AS day", "STREAM")
    command("db", "-c", "CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) s FROM t")
    assert (
        load("k,day\n" + "".join(f"{k},2026-01-{9 - k // 1000}\n" for k in range(5000))).code == 0
    )
    assert "2026-01-08" in load("k,day\n-1,2026-01-09\n-2,2026-01-08").err
    command("db", "-c", "DELETE FROM t WHERE day < '2026-01-08'")
    assert rows("SELECT s_estimate AS n FROM v_estimates") == [{"n": 2000}]


def test_times_keep_their_instant_and_their_half_of_the_day(database, rows):
    load = database("seen TIMESTAMP")
    assert load("seen\n2026-01-02T03:00:00+02:00\n2026-01-02T01:00:00Z").code == 0
    assert "has '2026-01-01 1:00 PM' for seen" in load("seen\n2026-01-01 1:00 PM").err
    assert "has '2/1/26' for seen" in load("seen\n2/1/26", "--date-format", "%d/%m/%Y").err
    assert load("seen\n1/1/26 8:00 PM -05", "--date-format", "%m/%d/%y %I:%M %p %z").code == 0
    assert rows() == [{"seen": "2026-01-02 01:00:00"}] * 3


@pytest.mark.parametrize("engine", ["sqlite"])
def test_sqlites_own_types_and_keys(database, rows):
    load = database("id INTEGER PRIMARY KEY, anything, price NUMERIC, paid BOOLEAN, tag UNIQUE")
    values = [1, "1", 1.5, True, None, {"a": [1]}]
    run = load(
        "\n".join(json.dumps({"anything": v, "price": "2.0", "paid": "yes"}) for v in values)
    )
    assert run.err.startswith("Filled tag with NULL")
    assert rows("SELECT quote(anything) || quote(price) || quote(paid) AS v FROM t") == [
        {"v": f"{value}21"} for value in ("1", "'1'", "1.5", "1", "NULL", "'{\"a\":[1]}'")
    ]
    assert load("tag\na\nb\na", name="f").err.startswith("Line 4 of f is refused: UNIQUE")
    assert len(rows()) == 6


@pytest.mark.parametrize("engine", ["duckdb"])
def test_duckdbs_own_types_and_odd_names(command, rows, engine):
    command(
        "db",
        "-c",
        "CREATE SCHEMA s; CREATE TYPE s.mood AS ENUM ('up', 'down'); CREATE TABLE s.\"a b\" "
        '(mood s.mood, "it\'s/""x" TEXT[], doc JSON, big HUGEINT, twice AS (2 * big))',
    )
    row = {"mood": "up", "it's/\"x": ["a, b"], "doc": {"k": "v"}, "big": 2**100}
    Path("f").write_text(json.dumps(row))
    assert command("db", "--import", "f", 's."a b"') == (0, 'Imported 1 row into s."a b".\n', "")
    assert rows('FROM s."a b"') == [row | {"doc": '{"k":"v"}', "twice": 2**101}]


@pytest.mark.parametrize("engine", ["sqlite"])
def test_wrong_arguments_leave_nothing_behind(database, command):
    assert "There is no database db" in command("db", "--import", "f", "t").err
    assert os.listdir() == []
    database()
    assert "There is no table or stream u" in command("db", "--import", "f", "u").err
    assert "Cannot import f: No such file" in command("db", "--import", "f", "t").err
    for wrong in (["--import", "f", "t"], ["db", "--null", "NA"], ["db", "--encoding", "hex"]):
        assert command(*wrong).code == 2
