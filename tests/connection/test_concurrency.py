"""Several writers and readers at once lose nothing and count nothing twice."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import ENGINE_ERRORS
from tracking import KEYED, SKETCHES, TABLE, VIEW, check, exact, read, stored

import resettable_sql as rs

STREAM = f"""
    CREATE STREAM e (k INTEGER, g TEXT, w DOUBLE);
    CREATE MATERIALIZED VIEW ev AS SELECT {SKETCHES} FROM e GROUP BY g;
    INSERT INTO e SELECT * FROM t WHERE k IS NOT NULL
"""
# Each writer has keys of its own, in groups that all of them create and share.
WORK = """
for i in range(12):
    for source in "te":
        con.execute(f"INSERT INTO {source} VALUES (?, ?, 1)", [first + i, f"g{i % 5}"])
        if i % 3 == 2:
            con.execute(f"DELETE FROM {source} WHERE k = ?", [first + i - 1])
    ours, truth = con.execute(
        "SELECT (SELECT sum(robust_estimate(s)) FROM v), (SELECT sum(w) FROM t WHERE k > 0)"
    ).fetchall()[0]
    assert ours == truth, (ours, truth)
"""


def check_both(db, writers):
    db("DELETE FROM t WHERE k IS NULL")
    check(db)
    assert stored(db, "ev") == exact(db)
    assert db.value("SELECT count(*) FROM t") == 4 + 8 * writers


@pytest.mark.parametrize("own", ["cursor", "connection"])
def test_threads(tracked, own):
    tracked(STREAM)

    def work(first):
        con = tracked.con.cursor() if own == "cursor" else tracked.connect()
        exec(WORK, {"con": con, "first": first})
        con.close()

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, [100, 200, 300, 400]))
    check_both(tracked, 4)


@pytest.mark.parametrize("journal", ["DELETE", "WAL"])
def test_processes(lite, journal):
    lite(f"PRAGMA journal_mode = {journal}; {TABLE}; {VIEW}; {STREAM}")
    start = "import sys, resettable_sql as rs; con = rs.connect(sys.argv[1]); first = "
    writers = [
        subprocess.Popen([sys.executable, "-W", "error", "-c", f"{start}{k}{WORK}", lite.path])
        for k in (100, 200, 300)
    ]
    assert [writer.wait(120) for writer in writers] == [0, 0, 0]
    check_both(lite, 3)


def test_a_view_and_a_stream_that_another_process_made(lite):
    lite(f"{TABLE}; INSERT INTO t VALUES (1, 'a', 1)")
    subprocess.run([sys.executable, "-m", "resettable_sql", lite.path, "-c", f"{VIEW}; {STREAM}"])
    lite("INSERT INTO e VALUES (1, 'only', 1)")
    lite("DELETE FROM t WHERE k = 2")
    assert stored(lite) == exact(lite)
    assert stored(lite, "ev")["only"] == (1, 1)


@pytest.mark.parametrize("written", ["before", "after"])
def test_a_transaction_older_than_the_view_cannot_commit_unseen_rows(duck, written):
    duck(TABLE)
    older = duck.con.raw.cursor().execute("BEGIN; FROM t")

    def write():
        older.execute("INSERT INTO t VALUES (9, 'late', 1)")

    if written == "before":
        write()
    duck(VIEW)
    with pytest.raises(ENGINE_ERRORS):  # noqa: PT012
        if written == "after":
            write()
        older.execute("COMMIT")
    check(duck)


def test_a_view_made_in_a_transaction_gets_the_rows_that_committed_meanwhile(duck):
    duck(f"{TABLE}; BEGIN; FROM t")
    duck.con.raw.cursor().execute("INSERT INTO t VALUES (9, 'late', 1)")
    duck(f"{VIEW}; COMMIT")
    assert "late" in exact(duck)
    check(duck)


def test_an_upsert_hides_no_other_writers_rows(duck):
    duck(f"{KEYED}; {VIEW}; BEGIN; INSERT OR REPLACE INTO t VALUES (1, 7, 'b', 3)")
    duck.con.raw.cursor().execute("INSERT INTO t VALUES (9, 9, 'late', 1)")
    duck("COMMIT")
    assert "late" in exact(duck)
    check(duck)


def test_reading_never_costs_a_writer_its_transaction(duck):
    duck(f"{TABLE}; {VIEW}")
    cursors = [duck.con.cursor() for _ in range(2)]
    for key, cursor in enumerate(cursors, 10):
        cursor.execute("BEGIN; INSERT INTO t VALUES (?, 'a', 1)", [key])
    for cursor in cursors:
        assert read(lambda sql, c=cursor: c.execute(sql).fetchall())["a"] == (3, 8)
    duck("INSERT INTO t VALUES (20, 'a', 1)")
    assert read(duck)["a"] == (3, 8)
    for cursor in cursors:
        cursor.execute("COMMIT")
    check(duck)


def test_two_transactions_on_one_stream_conflict_by_name(duck):
    duck(f"{TABLE}; {STREAM}; BEGIN; INSERT INTO e VALUES (8, 'new', 1)")
    with pytest.raises(rs.StatementError, match="Another transaction is changing e"):
        duck.con.cursor().execute("BEGIN; INSERT INTO e VALUES (9, 'new', 1)")
    duck("COMMIT")
    assert stored(duck, "ev")["new"] == (1, 1)
