"""Whichever step fails, a statement is applied whole or not at all, and its views agree."""

import itertools
import subprocess
import sys
import warnings
from contextlib import contextmanager, suppress

import pytest
from support import ENGINE_ERRORS
from tracking import KEYED, SKETCHES, VIEW, exact, read, stored

import resettable_sql as rs

STREAM = f"""
    CREATE STREAM e (id INTEGER, k INTEGER, g TEXT, w DOUBLE);
    CREATE MATERIALIZED VIEW ev AS SELECT {SKETCHES} FROM e GROUP BY g;
    CREATE MATERIALIZED VIEW ew AS SELECT {SKETCHES} FROM e GROUP BY g;
    INSERT INTO e SELECT * FROM t
"""
STATEMENTS = {
    "create": f"CREATE MATERIALIZED VIEW u AS SELECT {SKETCHES} FROM t GROUP BY g",
    "drop": "DROP MATERIALIZED VIEW v",
    "rename": "ALTER MATERIALIZED VIEW v RENAME TO u",
    "fold": "UPDATE t SET g = 'moved' WHERE k = 1",
    "upsert": "INSERT OR REPLACE INTO t VALUES (1, 7, 'b', 3)",
    "stream values": "INSERT INTO e VALUES (9, 9, 'a', 9), (9, 9, 'new', 9)",
    "stream query": "INSERT INTO e SELECT id, k + 5, coalesce(g, 'new'), w FROM t",
    "stream delete": "DELETE FROM e WHERE k = 1",
}
WINDOW = f"""
    CREATE STREAM e (LIKE t, WATERMARK FOR id AS id - 1);
    CREATE MATERIALIZED VIEW ev AS SELECT {SKETCHES} FROM e GROUP BY ROLLUP (g);
    CREATE MATERIALIZED VIEW ew AS SELECT robust_card_sketch(k) AS n FROM e;
    INSERT INTO e SELECT * FROM t
"""
IN_TIME = {
    "create": "CREATE STREAM f (LIKE t, WATERMARK FOR id AS id)",
    "insert": "INSERT INTO e SELECT id + 20, k, coalesce(g, 'new'), w FROM t",
    "cutoff": "DELETE FROM e WHERE id < 2 OR id < 4 AND k = 2",
    "one view": "DELETE FROM ev WHERE id < 3",
    "set clock": "ALTER STREAM e SET CLOCK = 2",
    "truncate": "TRUNCATE e",
}
JOINED = "t JOIN shown USING (k)"
TOTALS = (
    f"CREATE MATERIALIZED VIEW {{}} AS SELECT g, robust_card_sketch(k) AS n FROM {JOINED} "
    "GROUP BY ROLLUP (g)"
)
WITH_A_LOOKUP = {
    "create": TOTALS.format("u"),
    "source": "DELETE FROM t WHERE k = 1",
    "lookup": "DELETE FROM shown WHERE k = 1",
}
_STEPS = ("rows", "write", "chunks", "update_rows")


class FaultError(BaseException):
    """Like Ctrl-C, which no handler for errors catches."""


@contextmanager
def failing_at(db, step, error):
    """Fail the package's step-th request to the engine. Gives a list that is empty if none did."""
    session_class, counter, struck = type(db.con._router.engine.session), itertools.count(), []

    def failing(method):
        def call(self, *arguments, **options):
            undoing = str(arguments[0]).startswith(("ROLLBACK", "PRAGMA busy_timeout ="))
            if not undoing and next(counter) == step:
                struck.append(arguments[0])
                raise error
            return method(self, *arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in _STEPS:
            patch.setattr(session_class, name, failing(getattr(session_class, name)))
        yield struck


def stored_tables(db):
    """A session may keep a temporary table for a stream, but no row in it."""
    staging = db.private_tables("_staging")
    assert not any(db.raw(f"SELECT * FROM temp.{name}") for name in staging)
    return len(db.private_tables()) - len(staging)


def everything(db):
    names = sorted(name for (name,) in db.raw("SELECT DISTINCT name FROM robust_views"))
    answers = {name: read(db.raw, name) for name in names if name != "e"}
    assert all(answers[name] == exact(db) for name in answers if name in "uv")
    assert answers["ev"] == answers["ew"]
    return answers, stored_tables(db), db.raw("SELECT * FROM t ORDER BY id")


@pytest.mark.parametrize("kind", ["interrupt", "engine error"])
@pytest.mark.parametrize("name", STATEMENTS)
def test_each_step_in_turn(db, name, kind):
    db(f"{KEYED}; {VIEW}; {STREAM}")
    fail_each_step(db, STATEMENTS[name], kind, everything)


@pytest.mark.parametrize("name", WITH_A_LOOKUP)
def test_each_step_of_a_join_in_turn(db, name):
    def with_lookup(db):
        names = [name for (name,) in db.raw("SELECT DISTINCT name FROM robust_views ORDER BY 1")]
        counts = f"SELECT g, count(DISTINCT k) FROM {JOINED} GROUP BY g"
        counts += f" UNION ALL SELECT NULL, count(DISTINCT k) FROM {JOINED}"
        expected = sorted(db.raw(counts), key=repr)
        for name in names:
            found = db.raw(f"SELECT g, CAST(robust_estimate(n) AS INTEGER) FROM {name}")
            assert sorted(found, key=repr) == expected
        return names, stored_tables(db), expected

    db(f"{KEYED}; CREATE TABLE shown AS SELECT DISTINCT k FROM t; {TOTALS.format('v')}")
    fail_each_step(db, WITH_A_LOOKUP[name], "engine error", with_lookup)


@pytest.mark.parametrize("name", IN_TIME)
def test_each_step_of_a_window_in_turn(db, name):
    def with_times(db):
        queries = "SELECT * FROM ev", "SELECT * FROM ew", "SELECT name, clock FROM robust_views"
        return stored_tables(db), [sorted(db.raw(query), key=repr) for query in queries]

    db(f"{KEYED}; {WINDOW}")
    fail_each_step(db, IN_TIME[name], "engine error", with_times)


def fail_each_step(db, statement, kind, everything):
    db.reopen()
    before, saved = everything(db), db.path.read_bytes()
    db("BEGIN")
    db(statement)
    after = everything(db)
    db("ROLLBACK")
    assert before != after
    error = FaultError() if kind == "interrupt" else ENGINE_ERRORS[not db.is_duck]("disk full")
    for step in itertools.count():
        with failing_at(db, step, error) as struck:
            try:
                db(statement)
                succeeded = True
            except (FaultError, rs.Error, *ENGINE_ERRORS):
                succeeded = False
        assert not db.con._router.engine.transactions.is_open(), struck
        state = everything(db)
        # An error says that nothing happened. An interrupt may come just after the commit.
        allowed = [after] if succeeded else [before] + [after] * (kind == "interrupt")
        assert state in allowed, struck
        if not struck:
            break
        if state == after:
            db.con.close()
            db.path.write_bytes(saved)
            db.con = db.connect()
    assert step > 5
    db.reopen()
    assert everything(db) == after


def test_a_fold_that_fails_after_the_commit_warns_and_loses_nothing(keyed, monkeypatch):
    def full(*_, **__):
        raise ENGINE_ERRORS[not keyed.is_duck]("disk full")

    with monkeypatch.context() as patch:
        patch.setattr(type(keyed.con._router.engine.session), "update_rows", full)
        with pytest.warns(RuntimeWarning, match=r"disk full.*sync\(\)"):
            keyed("DELETE FROM t WHERE k = 2")
        assert read(keyed) == exact(keyed)
    keyed.con.sync()
    assert stored(keyed) == exact(keyed)


@pytest.mark.parametrize(
    "failing",
    [
        "INSERT INTO t VALUES (20, 1, 'a', 1), (21, 1, 'a', -1)",
        "INSERT OR REPLACE INTO t VALUES (1, 1, 'a', -1)",
        "INSERT INTO e VALUES (20, 20, 'a', 1), (21, 1, 'a', -1)",
        "DELETE FROM e WHERE w = 1",
        "CREATE MATERIALIZED VIEW u AS SELECT robust_card_sketch(random()) FROM t",
        "DROP TABLE t",
    ],
)
def test_a_failure_leaves_a_transaction_as_the_engines_own_would(keyed, failing):
    keyed(STREAM)
    states = []
    for statement in ("INSERT INTO t VALUES (1, 1, 'a duplicate', 1)", failing):
        keyed("BEGIN; DELETE FROM t WHERE k = 2; DELETE FROM e WHERE k = 2")
        with pytest.raises((rs.Error, *ENGINE_ERRORS)):
            keyed(statement)
        try:
            states.append(everything(keyed))
        except ENGINE_ERRORS as error:
            states.append(type(error))
        keyed("ROLLBACK")
    assert states[0] == states[1]
    assert stored(keyed) == stored(keyed, "ev") == exact(keyed)


WRITER = """
import itertools, os, signal, sys
import resettable_sql as rs

con = rs.connect(sys.argv[1])
session_class, counter = type(con._router.engine.session), itertools.count()
rows = session_class.rows

def dying(self, sql, *arguments):
    found = rows(self, sql, *arguments)
    if sql.startswith(("INSERT", "DELETE")) and next(counter) == int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return found

session_class.rows = dying
for k in itertools.count(100):
    con.execute("BEGIN")
    for source in "te":
        con.execute(f"INSERT INTO {source} VALUES (?, ?, ?, 1)", [k, k, f"g{k}"])
        con.execute(f"DELETE FROM {source} WHERE k = ?", [k - 2])
    con.execute("COMMIT")
    print(k, flush=True)
"""


@pytest.mark.parametrize("writes", [3, 9, 10, 17])
def test_a_killed_writer(keyed, writes):
    keyed(STREAM)
    keyed.con.close()
    command = [sys.executable, "-c", WRITER, str(keyed.path), str(writes)]
    writer = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert writer.returncode == -9, writer.stderr
    keyed.con = keyed.connect()
    with suppress(IndexError):
        assert keyed.value("SELECT max(id) FROM t") >= int(writer.stdout.split()[-1])
    assert read(keyed) == stored(keyed) == exact(keyed)
    # A stream's DELETE drops the groups that hold no key.
    assert stored(keyed, "ev") | {"n": (0, 0)} == exact(keyed)
