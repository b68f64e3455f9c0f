"""Long builds and loads show progress, and Ctrl-C leaves nothing of them behind."""

import _thread
import ast
import importlib
import io
import os
import re
import signal
import sys
from types import SimpleNamespace

import pexpect
import pytest
from ecosystem.support import PATIENCE_SECONDS, text_of

from resettable_sql import _progress

# Work of many seconds, which is interrupted after its first chunk.
SKETCHES = ", ".join(f"robust_concave_sketch(k || '{c}', 4, 'sqrt') AS {c}" for c in "abcd")
NUMBERS = {
    "duckdb": "SELECT i::INT FROM range(30000000) AS n(i)",
    "sqlite": "WITH RECURSIVE n(i) AS (SELECT 0 UNION ALL SELECT i + 1 FROM n LIMIT 1500000) "
    "SELECT i FROM n",
}
SETUP = f"""
    CREATE MATERIALIZED VIEW kept AS SELECT robust_card_sketch(k) AS s FROM t WHERE k < 5;
    CREATE STREAM events (k INT);
    CREATE MATERIALIZED VIEW fed AS SELECT {SKETCHES} FROM events;
    INSERT INTO events VALUES (1), (2), (3)"""
BUILD = f"CREATE MATERIALIZED VIEW built AS SELECT {SKETCHES} FROM t"
REPLACE = f"CREATE OR REPLACE MATERIALIZED VIEW kept AS SELECT {SKETCHES} FROM t"
LOAD = "INSERT INTO events SELECT k FROM t"
PROGRAM = """
import resettable_sql as rs
from resettable_sql import _progress

con = rs.connect(engine={engine!r})
con.execute("CREATE TABLE t (k INT); INSERT INTO t " + {numbers!r})
con.execute({setup!r})
_progress.QUIET_SECONDS = 0

def state():
    queries = "SELECT name, sql FROM sqlite_master", "SELECT * FROM kept", "SELECT * FROM fed"
    return [sorted(con.execute(query).fetchall(), key=repr) for query in queries]

def write_and_read():
    _progress.QUIET_SECONDS = float("inf")
    con.execute("INSERT INTO t VALUES (-1); INSERT INTO events VALUES (4)")
    query = "SELECT s_estimate, a_estimate FROM kept_estimates, fed_estimates"
    return con.execute(query).fetchall()

before = state()
"""


def program(engine):
    return PROGRAM.format(engine=engine, numbers=NUMBERS[engine], setup=SETUP)


def test_on_a_terminal(engine, tmp_path):
    (tmp_path / "setup.py").write_text(program(engine))
    child = pexpect.spawn(
        sys.executable,
        ["-i", "setup.py"],
        cwd=tmp_path,
        env=os.environ | {"TERM": "dumb", "HOME": str(tmp_path), "PYTHON_BASIC_REPL": "1"},
        encoding="utf-8",
        timeout=PATIENCE_SECONDS,
        # A test run in the background would hand down an ignored SIGINT.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )

    def value(expression):
        child.sendline(expression)
        child.expect_exact(">>> ")
        return ast.literal_eval(child.before.splitlines()[-1])

    with child:
        child.expect_exact(">>> ")
        for name, statement in (("built", BUILD), ("events", LOAD)):
            child.sendline(f"con.execute({statement!r})")
            # The rate appears in the second drawing, when the counter is fully set up.
            child.expect(rf"{name}: [\d.]+[kM] rows \[[\d:]+, [\d.]+[kM]? rows/s")
            child.sendintr()
            child.expect_exact(">>> ")
            assert "KeyboardInterrupt" in child.before
            # The counter is wiped before the traceback starts.
            assert re.search(r"\r +\rTraceback", child.before)
            assert value("state() == before")
        assert value("write_and_read()") == [(6, 8)]


def test_in_a_kernel(kernel, engine):
    kernel(program(engine))
    shown = text_of(kernel.outputs(f"con.execute({REPLACE!r})", interrupt_at=" rows ["))
    assert re.search(r"kept: [\d.]+[kM] rows", shown)
    assert "KeyboardInterrupt" in shown
    assert kernel("state() == before") == "True\n"
    assert kernel("write_and_read()") == "[(6.0, 8.0)]\n"
    kernel("con.close()")


def test_sqlite_hears_ctrl_c_while_it_stages_a_load(lite):
    lite("CREATE STREAM events (k INT)")
    lite("CREATE MATERIALIZED VIEW fed AS SELECT robust_card_sketch(k) AS s FROM events")
    # A callable in C, so that the signal is still unheard when it returns.
    lite.con.create_function("press", 0, _thread.interrupt_main)
    reached_the_end = []
    lite.con.create_function("arrive", 1, reached_the_end.append)
    key = "CASE i WHEN 9 THEN press() WHEN 100000 THEN arrive(i) ELSE i END"
    endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i + 1 FROM n) SELECT i FROM n"
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            lite(f"INSERT INTO events SELECT {key} FROM ({endless} LIMIT 100000)")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert not reached_the_end
    lite(f"INSERT INTO events SELECT i FROM {lite.numbers(9000)}")
    assert lite.value("SELECT s_estimate FROM fed_estimates") == 9000


def load_with(stderr, db, monkeypatch, quiet_seconds=0):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stderr)
        patch.setattr(_progress, "QUIET_SECONDS", quiet_seconds)
        db("CREATE OR REPLACE STREAM events (k INT)")
        db("CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k) s FROM events")
        return db.con.execute(f"INSERT INTO events SELECT i FROM {db.numbers(500)}").rowcount


def test_quick_work_shows_nothing(db, monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    load_with(terminal, db, monkeypatch, quiet_seconds=600)
    assert terminal.getvalue() == ""
    load_with(terminal, db, monkeypatch)
    assert "events: 500 rows" in terminal.getvalue()


def test_a_pipe_gets_nothing_even_where_ipykernel_is_imported(db, monkeypatch):
    importlib.import_module("ipykernel.iostream")
    pipe = io.StringIO()
    load_with(pipe, db, monkeypatch)
    assert pipe.getvalue() == ""


def test_a_load_needs_no_standard_error(db, monkeypatch):
    closed = io.StringIO()
    closed.close()
    for stderr in (None, closed, SimpleNamespace(write=len)):
        assert load_with(stderr, db, monkeypatch) == 500
