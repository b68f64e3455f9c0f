"""The installed command as a process: the manual's examples, pipes and the prompt."""

import os
import re
import subprocess
import sys
import sysconfig
from pathlib import Path

import pexpect
import pytest

MANUAL = (Path(__file__).parents[2] / "docs" / "cli.md").read_text()
COMMAND = [sys.executable, "-m", "resettable_sql"]


@pytest.mark.parametrize("session", re.findall(r"```console\n(.*?)```", MANUAL, re.S), ids=len)
def test_the_manuals_examples(session, tmp_path):
    lines = session.splitlines(keepends=True)
    typed = "".join(line[2:] for line in lines if line.startswith(("$ ", "> ")))
    printed = "".join(line for line in lines if not line.startswith(("$ ", "> ")))
    path = sysconfig.get_path("scripts") + os.pathsep + os.environ["PATH"]
    run = subprocess.run(
        ["sh", "-ec", typed],
        cwd=tmp_path,
        env=os.environ | {"PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    assert (run.stdout, run.returncode) == (printed, 0)


def test_the_manual_has_every_flag(command):
    flags = set(re.findall(r"(?<![\w-])--?[a-z]+", command("--help").out)) - {"-h"}
    assert "--format" in flags
    assert {flag for flag in flags if f"`{flag}" not in MANUAL} == set()


def test_a_closed_pipe_ends_the_run_quietly():
    arguments = ["--format", "csv", "-c", "SELECT '日本' AS name FROM range(1000000)"]
    with subprocess.Popen(
        [*COMMAND, *arguments],
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
    ) as child:
        assert [child.stdout.readline().decode() for _ in range(2)] == ["name\n", "日本\n"]
        child.stdout.close()
        assert (child.stderr.read(), child.wait()) == (b"", 141)


def test_the_prompt(engine):
    environment = os.environ | {"TERM": "dumb"}
    arguments = [*COMMAND[1:], "--engine", engine, "--format", "csv"]
    child = pexpect.spawn(COMMAND[0], arguments, env=environment, encoding="utf-8", timeout=60)

    def type_line(line, prompt="sql> "):
        child.sendline(line)
        child.expect_exact(prompt)
        return child.before.splitlines()[1:]

    with child:
        child.expect_exact("sql> ")
        type_line("CREATE STREAM e (k TEXT); CREATE MATERIALIZED VIEW v AS", "...> ")
        type_line("SELECT robust_card_sketch(k) AS s FROM e; /* not yet;", "...> ")
        assert type_line("*/") == []
        type_line("INSERT INTO e VALUES ('a'), ('b;", "...> ")
        assert type_line("quit'); -- two keys") == []
        assert type_line("SELECT nope;")[-1] == "    SELECT nope;"
        assert "robust_views" in type_line(".tables")[-1]

        # The first result shows that the line was read, so Ctrl-C comes while SQL is running.
        endless = "WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT max(i) FROM n"
        child.sendline(f"SELECT 6 * 7 AS n; {endless}; DELETE FROM e;")
        child.expect_exact("42")
        child.sendintr()
        child.expect_exact("Interrupted.")
        child.expect_exact("sql> ")

        assert type_line("SELECT s FROM v;") == ["s", '"<Sketch card: 2, exact>"']
        child.sendline("quit")
        child.expect(pexpect.EOF)
    assert child.exitstatus == 0
