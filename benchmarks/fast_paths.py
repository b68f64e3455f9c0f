"""Time each fast path beside the same work without it. One that does not pay must go."""

import argparse
import itertools
from contextlib import ExitStack, closing
from functools import partial
from unittest.mock import patch

from measuring import READ, Result, race, running, view_on, with_table

import resettable_sql as rs
from resettable_sql._connection import router, watcher
from resettable_sql._engines.duck import matcher, reading, session, streams, transactions, upserts
from resettable_sql._engines.lite.matcher import LiteMatcher
from resettable_sql._sketch.batch import Rows
from resettable_sql._sketch.sampler import Sampler
from resettable_sql._tables import folding

FRESH = itertools.count(10**12)


def each_time(con, *statements):
    """Statements whose {} is a new number on each run."""
    return lambda: running(con, *(s.format(next(FRESH)) for s in statements))()


def paths(rows, opened):
    """Each path's name, work that takes it, how often to run that, and a patch that avoids it."""
    off = patch.object
    con = opened(with_table(rows))
    con.execute(f"CREATE STREAM e (k BIGINT, w DOUBLE, i BIGINT); {view_on('e')}")
    load = running(con, "TRUNCATE e", "INSERT INTO e FROM t")
    yield "a stream's rows flow", load, 7, off(streams.DuckStreams, "flow", return_value=None)
    yield "reading ahead", load, 7, off(reading, "ThreadPoolExecutor", InLine)
    yield "a first rate from a floor", load, 7, off(Sampler, "_head_start", return_value=0)
    erase = each_time(con, "DELETE FROM e WHERE k = {}")
    private = off(matcher, "try_catches_all", return_value=False)
    yield "plain predicates stay in the session", erase, 11, private
    build = running(con, view_on("t", "sqrt"))
    yield "even weights draw alike", build, 7, off(Rows, "levelled", lambda rows: rows)
    once = lambda self, sql, numbers, values=None, once=False, f=session.DuckSession.chunks: f(
        self, sql, numbers, values, True
    )
    yield "relation", build, 7, off(session.DuckSession, "chunks", once)
    con.execute(view_on("t"))
    delete = each_time(con, "INSERT INTO t VALUES ({}, 1, 0)", "DELETE FROM t WHERE k >= 1e12")
    yield "netting a small log", delete, 11, off(folding, "MAX_NETTED_ROWS", 0)
    insert = each_time(con, "INSERT INTO t VALUES ({}, 1, 0)", READ)
    yield (
        "new",
        insert,
        51,
        off(transactions.DuckTransactions, "new", transactions.DuckTransactions.atomic),
    )
    yield "a few BLOBs are stored one by one", insert, 51, off(session, "_FEW_ROWS", 0)
    create = running(con, "CREATE OR REPLACE VIEW mine AS FROM t", READ)
    yield "macros are listed late", create, 11, off(watcher, "may_call_macro", return_value=True)
    cursor = lambda: con.cursor().execute("SELECT 1").close()
    init = watcher.Watcher.__init__
    yield "parent", cursor, 21, off(watcher.Watcher, "__init__", lambda s, e, p=None: init(s, e))
    con.execute("CREATE TABLE u AS SELECT i, k FROM t LIMIT (SELECT count(*) // 10 FROM t)")
    con.execute(f"CREATE UNIQUE INDEX keyed ON u (i); {view_on('u')}")
    upsert = each_time(con, "INSERT OR REPLACE INTO u VALUES (1, {})", READ)
    yield "an upsert is staged", upsert, 11, off(upserts.KeyedUpsert, "of", return_value=None)

    lite = opened(rs.connect(engine="sqlite"))
    lite.execute(f"CREATE TABLE t (k INTEGER); {view_on('t')}; CREATE STREAM e (k INTEGER)")
    inserts = running(lite, *["INSERT INTO t VALUES (1)"] * 1000)
    forgetful = off(
        router.Router, "_remembered_for", property(lambda _: None, lambda *_: None), create=True
    )
    yield "requests are remembered", inserts, 11, forgetful
    lite.execute(view_on("e").replace(" v AS", " fed AS"))
    lite.executemany("INSERT INTO e VALUES (?)", ([k] for k in range(2, rows // 5000)))
    erase = running(lite, "DELETE FROM e WHERE EXISTS (SELECT 1 FROM t WHERE t.k = e.k)")
    as_typed = off(LiteMatcher, "_as_membership", lambda _, test: test.text)
    yield "EXISTS runs as IN on SQLite", erase, 3, as_typed


class InLine(reading.ThreadPoolExecutor):
    def submit(self, *call):
        future = super().submit(*call)
        future.exception()
        return future


def without(avoiding, work):
    with avoiding:
        work()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    print("| fast path | with it | peer | its figure | it is |\n|---|---|---|---|---|")
    with ExitStack() as stack:
        found = paths(parser.parse_args().rows, lambda con: stack.enter_context(closing(con)))
        for name, work, rounds, avoiding in found:
            ours, plain = race(work, partial(without, avoiding, work), rounds=rounds)
            print(Result(name, ours, "without it", plain), flush=True)


if __name__ == "__main__":
    main()
