"""Sliding windows on a stream beside a table of the rows, as a Markdown table."""

import argparse
import tempfile
from pathlib import Path

import duckdb
from measuring import (
    EXACT,
    GROUPED_EXACT,
    GROUPED_VIEW,
    KEYS,
    READ,
    SKETCHES,
    Result,
    check_groups,
    check_interval,
    measured_by,
    peak,
    race,
    rows_query,
    running,
    view_on,
)

import resettable_sql as rs

DAYS, ROUNDS = 30, 5
START = "TIMESTAMP '2026-01-01'"
STREAM = "CREATE STREAM feed (LIKE t, WATERMARK FOR ts AS ts)"


def timed_rows(rows, kind="integer", shape="uniform"):
    """The usual rows, each at a random microsecond of 30 days."""
    offset = f"to_microseconds((hash(i, 2) % {DAYS * 86_400 * 10**6})::BIGINT)"
    return f"SELECT *, {START} + {offset} AS ts FROM ({rows_query(rows, kind, shape)})"


def with_stream(rows, kind="integer", shape="uniform"):
    con = rs.connect()
    con.execute(f"CREATE TABLE t AS {timed_rows(rows, kind, shape)}; {STREAM}")
    return con


def loading(con, work, exact):
    load, empty = running(con, "INSERT INTO feed FROM t"), running(con, "TRUNCATE feed")
    ours, theirs = race(load, running(con, exact), rounds=ROUNDS, before=empty)
    return Result(f"load in random order: {work}", ours, "exact query", theirs)


def expiring(con, work, read, exact):
    """The table moves to a database of its own, or the stream's checkpoints would tidy it."""
    plain = duckdb.connect()
    plain.from_arrow(con.sql("FROM t").to_arrow_table()).create("t")
    con.execute("DROP TABLE t")

    def a_day_from(database, source, query):
        days = iter(range(1, DAYS))
        delete = f"DELETE FROM {source} WHERE ts < {START} + INTERVAL {{}} DAY"
        return lambda: running(database, delete.format(next(days)), query)()

    times = race(a_day_from(con, "feed", read), a_day_from(plain, "t", exact), rounds=ROUNDS)
    con.register("t", plain.sql("FROM t").to_arrow_table())
    plain.close()
    return Result(f"expire a day of {DAYS}, then read: {work}", times[0], "table", times[1])


def one_window(rows):
    for kind, shape in KEYS:
        for statistic in SKETCHES:
            with with_stream(rows, kind, shape) as con:
                con.execute(view_on("feed", statistic))
                work = f"{statistic}, {kind}, {shape}"
                yield loading(con, work, EXACT[statistic])
                if shape == "uniform":
                    yield expiring(con, work, READ, EXACT[statistic])
                check_interval(con, statistic)


def many_windows(rows):
    for groups in (10, 10_000):
        exact, work = GROUPED_EXACT.format(groups), f"{groups:,} groups"
        with with_stream(rows) as con:
            con.execute(GROUPED_VIEW.format(f"i % {groups} AS", "feed"))
            yield loading(con, work, exact)
            yield expiring(con, work, "SELECT g, s_estimate FROM v_estimates", exact)
            check_groups(con, exact)


def sizes(rows):
    """The same sample with and without its times."""
    with with_stream(rows) as con:
        con.execute(f"{view_on('feed')}; INSERT INTO feed FROM t")
        [(blob,)] = con.execute("SELECT s FROM v").fetchall()
    sketch = rs.Sketch.from_bytes(blob)
    tokens = len(sketch._sampler.keys)
    sketch._sampler.time_type = sketch._sampler.times = None
    plain = len(sketch.to_bytes())
    yield Result("a token in the BLOB", len(blob) / tokens, "without times", plain / tokens, "B")


def memory(rows):
    def measured(count):
        return measured_by("windows.py", "--rows", count, "--load")

    (seconds, most), work = measured(10 * rows), f"{10 * rows:,} rows in random order"
    for fewer in (rows, 3 * rows):
        (base_seconds, base_most), peer = measured(fewer), f"{fewer:,} rows"
        yield Result(f"{work}: time", seconds, peer, base_seconds)
        yield Result(f"{work}: peak memory of the process", most, peer, base_most, "B")


def load(rows):
    with tempfile.TemporaryDirectory() as folder, rs.connect(Path(folder, "s.duckdb")) as con:
        con.execute(f"CREATE TABLE t AS {timed_rows(0)}; {STREAM}")
        con.execute(view_on("feed"))
        [seconds] = race(running(con, f"INSERT INTO feed {timed_rows(rows)}"), rounds=1)
    print(seconds, peak())


SECTIONS = {section.__name__: section for section in (one_window, many_windows, sizes, memory)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--only", choices=SECTIONS, nargs="+", default=SECTIONS)
    parser.add_argument("--load", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.load:
        load(arguments.rows)
        return
    print("\n### Sliding windows\n\n| work | ours | peer | its figure | we are |")
    print("|---|---|---|---|---|")
    for section in map(SECTIONS.get, arguments.only):
        for result in section(arguments.rows):
            print(result, flush=True)


if __name__ == "__main__":
    main()
