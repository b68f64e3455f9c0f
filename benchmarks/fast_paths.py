"""Time each fast path beside the same work without it. One that does not pay must go."""

import argparse
import itertools
import warnings
from contextlib import closing, nullcontext
from functools import partial
from unittest.mock import patch

from measuring import READ, Result, race, running, view_on, with_table

import resettable_sql as rs
from resettable_sql._connection import router, watcher
from resettable_sql._engines.duck import matcher, reading, session, streams
from resettable_sql._engines.duck.capture import DuckCapture
from resettable_sql._engines.duck.schema import DuckSchema
from resettable_sql._engines.duck.standing import Standing
from resettable_sql._engines.duck.streams import DuckStreams
from resettable_sql._engines.duck.transactions import DuckTransactions
from resettable_sql._engines.duck.upserts import KeyedUpsert
from resettable_sql._engines.lite.matcher import LiteMatcher
from resettable_sql._sketch.sampler import Sampler
from resettable_sql._tables import folding

FRESH = itertools.count(10**12)


def each_time(con, *statements):
    """Statements whose {} is a new number on each run."""
    return lambda: running(con, *(s.format(next(FRESH)) for s in statements))()


def on_text_keys(rows):
    with with_table(rows, "text") as con:
        con.execute(f"CREATE STREAM e (k TEXT, w DOUBLE, i BIGINT); {view_on('e')}")
        load = running(con, "TRUNCATE e", "INSERT INTO e FROM t")
        yield "a stream's rows are not staged", load, 5, never(DuckStreams, "flow")
        erase = each_time(con, "DELETE FROM e WHERE k = '{}'")
        yield "simple predicates stay in the session", erase, 11, never(matcher, "try_catches_all")
        build = running(con, view_on("t"))
        yield "reading ahead", build, 11, patch.object(reading, "_read_ahead", in_line)


def on_integer_keys(rows):
    with with_table(rows) as con:
        build = running(con, view_on("t", "sqrt"))
        yield "a first rate from a floor", build, 21, never(Sampler, "_head_start", 0)
        # Keys that the table has, since a DELETE that finds no row leaves nothing to fold.
        held = iter(con.execute("SELECT DISTINCT k FROM t LIMIT 22").fetchall())

        def delete():
            con.execute("DELETE FROM t WHERE k = ?", next(held)).fetchall()

        yield "a small log is netted", delete, 11, patch.object(folding, "MAX_NETTED_ROWS", 0)
        insert = each_time(con, "INSERT INTO t VALUES ({}, 1, 0)", READ)
        yield "a few keys are searched for", insert, 101, never(Sampler, "_can_search_for")
        unparsed = patch.object(session.DuckSession, "parsed", lambda _, sql: sql)
        yield "routine queries stay parsed", insert, 101, unparsed
        # Ten at a time, since the first finds what the other side's last write left.
        inserts = each_time(con, *["INSERT INTO t VALUES ({}, 1, 0)", READ] * 10)
        yield "a sketch is kept between writes", inserts, 31, never(DuckTransactions, "keep")
        asking = patch.object(Standing, "fact", lambda _, name, ask: ask())
        yield "a session's standing is remembered", insert, 101, asking
        yield "a near name takes no query", insert, 101, never(DuckSchema, "_nearest")
        state = DuckCapture.state
        probing = patch.object(DuckCapture, "state", lambda own, view, _: state(own, view))
        yield "a log that was just written is not probed", insert, 101, probing
        bound = patch.multiple(session, PARCEL="", parcels=lambda blobs: nullcontext(list(blobs)))
        yield "a BLOB goes through a function", insert, 101, bound
        con.execute(f"CREATE STREAM e (k BIGINT); {view_on('e').replace(' v AS', ' fed AS')}")
        one_row = each_time(con, *["INSERT INTO e VALUES ({})"] * 10)
        yield "a staging table stays", one_row, 101, patch.object(streams, "_MOST_STAGED", -1)
        gated = never(router, "from_state")
        yield "a current view is read from its state table", running(con, READ), 101, gated
        create = running(con, "CREATE OR REPLACE VIEW mine AS FROM t", READ)
        yield "macros are listed late", create, 11, never(watcher, "may_call_macro", True)
        con.execute("CREATE VIEW calling AS SELECT abs(1); FROM calling")
        start = watcher.Watcher.__init__
        alone = patch.object(watcher.Watcher, "__init__", lambda w, engine, _: start(w, engine))
        yield "a cursor inherits names", lambda: con.cursor().execute("FROM v").close(), 11, alone
        grouped = "SELECT i % 200 AS g, robust_card_sketch(k) AS s FROM t GROUP BY g"
        con.execute(f"CREATE OR REPLACE MATERIALIZED VIEW v AS {grouped}")
        insert = each_time(con, "INSERT INTO t VALUES ({}, 1, 0)", f"{READ} WHERE g = 0")
        yield "a few BLOBs are stored by key", insert, 31, patch.object(session, "_FEW_ROWS", 0)
        con.execute("CREATE UNIQUE INDEX keyed ON t (i, k)")
        upsert = each_time(
            con, "INSERT INTO t VALUES ({}, 1, 0) ON CONFLICT (i, k) DO UPDATE SET w = 1"
        )
        yield "an upsert is staged", upsert, 11, never(KeyedUpsert, "of")


def on_sqlite(rows):
    with closing(rs.connect(engine="sqlite")) as con:
        con.execute(f"CREATE TABLE t (k INTEGER); {view_on('t')}; CREATE STREAM e (k INTEGER)")
        inserts = running(con, *["INSERT INTO t VALUES (1)"] * 1000)
        forgetting = property(lambda _: None, lambda *_: None)
        forgetful = patch.object(router.Router, "_remembered_for", forgetting, create=True)
        yield "requests are remembered", inserts, 11, forgetful
        con.execute(view_on("e").replace(" v AS", " fed AS"))
        con.executemany("INSERT INTO e VALUES (?)", ([k] for k in range(2, rows // 5000)))
        erase = running(con, "DELETE FROM e WHERE EXISTS (SELECT 1 FROM t WHERE t.k = e.k)")
        as_typed = patch.object(LiteMatcher, "_as_membership", lambda _, test: test.text)
        yield "`EXISTS` runs as `IN`", erase, 3, as_typed


def never(owner, name, answer=None):
    return patch.object(owner, name, return_value=answer)


def in_line(_, read):
    more = True
    while more:
        chunk, more = read()
        yield from [chunk] if chunk else []


def without(avoiding, work):
    with avoiding:
        work()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    print("| fast path | with it | peer | its figure | it is |\n|---|---|---|---|---|")
    rows = parser.parse_args().rows
    warnings.filterwarnings("ignore", "Each DELETE or UPDATE")
    # Each gives a path's name, work that takes it, how often to run that, and a way round it.
    for paths in (on_text_keys, on_integer_keys, on_sqlite):
        for name, work, rounds, avoiding in paths(rows):
            ours, plain = race(work, partial(without, avoiding, work), rounds=rounds)
            print(Result(name, ours, "without it", plain), flush=True)


if __name__ == "__main__":
    main()
