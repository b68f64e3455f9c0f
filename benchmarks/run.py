"""Run resettable-sql beside its peers, and print the ratios as Markdown tables."""

import argparse
import itertools
import os
import platform
import sqlite3
import tempfile
import warnings
from contextlib import closing
from functools import partial
from importlib.metadata import version
from statistics import median
from unittest.mock import patch

import datasketches
import numpy as np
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
    race,
    rows_query,
    running,
    view_on,
    with_table,
)

import resettable_sql as rs
from resettable_sql._sketch.join import compiled

APPROXIMATE = "SELECT approx_count_distinct(k) FROM t"
AGGREGATE = "SELECT robust_card_sketch(k) FROM t"
ONE_ROW = "INSERT INTO {} VALUES (?, 1, 0)"
# The exact alternative to a view: a count of rows for each key, which triggers keep.
COUNTS = """
    CREATE TABLE counted AS FROM t;
    CREATE TABLE counts (k BIGINT PRIMARY KEY, n BIGINT);
    INSERT INTO counts SELECT k, count(*) FROM counted GROUP BY k;
    CREATE TRIGGER added AFTER INSERT ON counted REFERENCING NEW TABLE AS changed FOR EACH STATEMENT
        INSERT INTO counts SELECT k, count(*) FROM changed GROUP BY k
        ON CONFLICT DO UPDATE SET n = n + excluded.n;
    CREATE TRIGGER gone AFTER DELETE ON counted REFERENCING OLD TABLE AS changed FOR EACH STATEMENT
        INSERT INTO counts SELECT k, -count(*) FROM changed GROUP BY k
        ON CONFLICT DO UPDATE SET n = n + excluded.n
"""
READ_COUNTS = "SELECT count(*) FROM counts WHERE n > 0"
KEY_TYPES = {"integer": "BIGINT", "text": "TEXT"}


def repeated(con, statement, times=100):
    """A statement with a new value each time, often enough to average its rare costs in."""
    values = itertools.count(10**12)

    def run():
        for value in itertools.islice(values, times):
            con.execute(statement, [value]).fetchall()

    return run


def building(rows):
    """Building a view, and feeding a stream"""
    for (kind, shape), statistic in itertools.product(KEYS, SKETCHES):
        with with_table(rows, kind, shape) as con:
            key_type = "BIGINT" if kind == "integer" else "TEXT"
            con.execute(f"CREATE STREAM feed (k {key_type}, w DOUBLE, i BIGINT)")
            con.execute(view_on("feed", statistic).replace(" v AS", " fed AS"))
            view, stream, exact, approximate = race(
                running(con, view_on("t", statistic)),
                running(con, "INSERT INTO feed FROM t"),
                running(con.raw, EXACT[statistic]),
                running(con.raw, APPROXIMATE),
                rounds=7,
                before=running(con, "DROP MATERIALIZED VIEW IF EXISTS v", "TRUNCATE feed"),
            )
            check_interval(con, statistic)
            con.execute("DROP MATERIALIZED VIEW v; CREATE VIEW v AS FROM fed")
            check_interval(con, statistic)
        work = f"{statistic}, {kind}, {shape}"
        yield Result(f"view: {work}", view, "exact query", exact)
        yield Result(f"stream: {work}", stream, "exact query", exact)
        if (statistic, shape) == ("card", "uniform"):
            yield Result(f"view: {work}", view, "`approx_count_distinct`", approximate)


def first_view(rows):
    """The first view in a process"""
    runs = [measured_by("first_view.py", rows) for _ in range(5)]
    ours, exact = map(median, zip(*runs, strict=True))
    yield Result("view: card, integer, uniform", ours, "exact query", exact)


def without_c(rows):
    """Building without the C module"""
    for (kind, shape), statistic in itertools.product(KEYS, SKETCHES):
        with patch.object(compiled, "BUILT", False), with_table(rows, kind, shape) as con:
            ours, exact = race(
                running(con, view_on("t", statistic)),
                running(con.raw, EXACT[statistic]),
                rounds=5,
                before=running(con, "DROP MATERIALIZED VIEW IF EXISTS v"),
            )
            check_interval(con, statistic)
        yield Result(f"view: {statistic}, {kind}, {shape}", ours, "exact query", exact)


def updating(rows):
    """Keeping a view current"""
    with with_table(rows) as con:
        con.execute(f"CREATE TABLE plain AS FROM t; {COUNTS}; {view_on('t')}")
        starts = itertools.count(10**9, 1000)
        tables = {"t": con, "plain": con.raw, "counted": con.raw}

        def insert_then(table, read):
            start = next(starts)
            new = f"SELECT i, 1, 0 FROM range({start}, {start + 1000}) AS r(i)"
            running(tables[table], f"INSERT INTO {table} {new}", read)()

        [exact] = race(running(con.raw, EXACT["card"]), rounds=15)
        ours, counts = race(
            partial(insert_then, "t", READ), partial(insert_then, "counted", READ_COUNTS), rounds=51
        )
        yield Result("insert 1,000 rows, then read", ours, "exact query", exact)
        yield Result("insert 1,000 rows, then read", ours, "counts table", counts)
        ours, counts = race(running(con, READ), running(con.raw, READ_COUNTS), rounds=201)
        yield Result("read, nothing changed", ours, "exact query", exact)
        yield Result("read, nothing changed", ours, "counts table", counts)

        ours, plain, counts = race(
            *(repeated(handle, ONE_ROW.format(table)) for table, handle in tables.items()), rounds=9
        )
        yield Result("insert one row", ours / 100, "untracked table", plain / 100)
        yield Result("insert one row", ours / 100, "counts table", counts / 100)
        yield from _one_row_into_a_stream(con)
        yield from _unrelated(con)

        def on_each_table(work, statement, rounds):
            values = itertools.cycle(range(rounds))
            reads = {"t": READ, "plain": "SELECT 1", "counted": READ_COUNTS}

            def run(table):
                running(tables[table], statement.format(table, next(values)), reads[table])()

            ours, plain, counts = race(*(partial(run, table) for table in tables), rounds=rounds)
            check_interval(con)
            yield Result(work, ours, "untracked table, no read", plain)
            yield Result(work, ours, "counts table", counts)

        con.sync()
        yield from on_each_table("delete one key, then read", "DELETE FROM {} WHERE k = {}", 31)
        # Each row group has small keys and large ones, so only the smallest spare most of a scan.
        middle = f"DELETE FROM {{}} WHERE k = {rows // 5} + {{}}"
        yield from on_each_table("delete one key of the middle, then read", middle, 31)
        load = f"INSERT INTO {{}} SELECT k + {{}} * {rows}, w, i FROM ({rows_query(rows // 10)})"
        yield from on_each_table(f"load {rows // 10:,} rows, then read", load, 5)
        half = "DELETE FROM {} WHERE k % 2 = {}"
        yield from on_each_table("delete half the keys, then read", half, 1)


def groups(rows):
    """Many groups"""
    for kind in ("integer", "text"):
        with with_table(rows, kind) as con:
            yield from _in_groups(con, rows, kind, kind)
        with with_table(rows // 10, kind) as source, closing(rs.connect(engine="sqlite")) as con:
            con.execute(f"CREATE TABLE t (k {KEY_TYPES[kind]}, w REAL, i INTEGER)")
            con.executemany("INSERT INTO t VALUES (?, ?, ?)", source.execute("FROM t").fetchall())
            yield from _in_groups(con, rows // 10, kind, f"{kind}, SQLite with a tenth of the rows")
    for size in (rows, 10 * rows):
        [exact] = measured_by("grouped_load.py", size, "exact")
        for way in ("view", "stream"):
            [ours] = measured_by("grouped_load.py", size, way)
            work = f"memory for 10,000 groups: {way}, {size:,} rows"
            yield Result(work, ours, "exact query", exact, "B")
    dense = np.random.default_rng(0).choice(4_480_000, 65_536, replace=False)
    for work, keys in (("3 integer keys", dense[:3]), ("65,536 dense integer keys", dense)):
        sketch = rs.Sketch("card")
        sketch.add(keys)
        yield Result(f"BLOB of {work}", len(sketch.to_bytes()), "the keys", keys.nbytes, "B")

    def change_one(con):
        insert = "INSERT INTO t VALUES (-(random() * 1e15)::BIGINT, 1, 7)"
        return running(con, insert, f"{READ} WHERE g = 7")

    # Each group has as many rows, so that only the number of groups differs.
    with with_table(rows) as many, with_table(rows // 1000) as few:
        for con, count in ((many, 10_000), (few, 10)):
            con.execute(GROUPED_VIEW.format(f"i % {count}", "t"))
        ours, among_few = race(change_one(many), change_one(few), rounds=101)
    yield Result("change and read one group of 10,000", ours, "one group of 10", among_few)


def _in_groups(con, rows, kind, label):
    """Build a view, write across its groups, and erase a key from a stream."""
    data = np.random.default_rng(0)
    drop = running(con, "DROP MATERIALIZED VIEW IF EXISTS v")
    for count in (10, 200, 10_000):
        query = GROUPED_EXACT.format(count)
        build = running(con, GROUPED_VIEW.format(f"i % {count}", "t"))
        ours, exact = race(build, running(con.raw, query), rounds=3, before=drop)
        yield Result(f"build {count:,} groups: card, {label}", ours, "exact query", exact)

        def insert():
            key = (
                f"k + {data.integers(1, 1000)}"
                if kind == "integer"
                else f"k || {data.integers(99)}"
            )
            new = f"SELECT {key}, w, i * 37 FROM (SELECT * FROM t LIMIT 1000)"
            running(con, f"INSERT INTO t {new}", "SELECT * FROM v_estimates")()

        [ours] = race(insert, rounds=9)
        check_groups(con, query)
        work = f"insert 1,000 rows over {count:,} groups, then read all: {label}"
        yield Result(work, ours, "exact query", exact)

    drop()
    count = min(100_000, rows // 100)
    con.execute(f"CREATE STREAM feed (k {KEY_TYPES[kind]}, page INTEGER)")
    con.execute(GROUPED_VIEW.format("page", "feed"))
    con.execute(f"INSERT INTO feed SELECT k, i % {count} FROM t")
    keys = con.execute("SELECT k FROM t LIMIT 3").fetchall()
    left, query = iter(keys), GROUPED_EXACT.format(count)
    ours, exact = race(
        lambda: con.execute("DELETE FROM feed WHERE k = ?", next(left)),
        running(con.raw, query),
        rounds=len(keys),
    )
    for source in ("t", "feed"):
        con.executemany(f"DELETE FROM {source} WHERE k = ?", keys)
    check_groups(con, query)
    yield Result(f"erase one key from {count:,} groups: {label}", ours, "exact query", exact)


def aggregate(rows):
    """The aggregate in a plain query"""
    for kind in ("integer", "text"):
        with with_table(rows, kind) as con:
            ours, exact = race(running(con, AGGREGATE), running(con.raw, EXACT["card"]), rounds=5)
        yield Result(f"time: card, {kind}", ours, "exact query", exact)
        ours, exact = (measured_by("peak_memory.py", rows, way, kind) for way in ("ours", "exact"))
        yield Result(f"memory: card, {kind}", *ours, "exact query", *exact, "B")


def libraries(rows):
    """In Python, beside DataSketches"""
    with with_table(rows) as con:
        keys = con.execute("SELECT k FROM t").fetchnumpy()["k"]
    listed = keys.tolist()
    # The sizes at which their typical errors, 0.8%, are nearest to ours.
    makers = {
        "HLL": partial(datasketches.hll_sketch, 14, datasketches.HLL_4),
        "theta": partial(datasketches.update_theta_sketch, 14),
    }
    built = {}

    def build(name):
        sketch = built[name] = makers[name]()
        for key in listed:  # they take no arrays
            sketch.update(key)

    sketch = rs.Sketch("card")
    sketch.add(keys)
    ours, *theirs = race(
        lambda: rs.Sketch("card").add(keys), *(partial(build, name) for name in makers), rounds=3
    )
    built["theta"].trim()
    stored = built["HLL"].serialize_compact(), built["theta"].compact().serialize()
    for name, seconds, blob in zip(makers, theirs, stored, strict=True):
        yield Result("add the integer keys", ours, name, seconds)
        yield Result("the BLOB", len(sketch.to_bytes()), name, len(blob), "B")


def scaling(rows):
    """Ten times the work"""
    seconds, peak, size = measured_by("stream_load.py", 10 * rows)
    base_seconds, base_peak, base_size = measured_by("stream_load.py", rows)
    work, peer = f"{10 * rows:,} rows into a stream", f"{rows:,} rows"
    yield Result(f"{work}: time", seconds, peer, base_seconds)
    yield Result(f"{work}: peak memory of the process", peak, peer, base_peak, "B")
    yield Result(f"{work}: database file", size, peer, base_size, "B")
    alone = measured_by("peak_memory.py", rows // 10_000, "commits")
    for way, unit, count in (
        ("transaction", "writes", rows // 10_000),
        ("over", "rows", rows // 1000),
    ):
        ours, base = (measured_by("peak_memory.py", size, way) for size in (count, count // 10))
        work = f"{count:,} {unit} " + ("under `OVER`" if way == "over" else "in one transaction")
        yield Result(f"{work}: memory added", *ours, f"{count // 10:,} {unit}", *base, "B")
        if way == "transaction":
            yield Result(f"{work}: memory added", *ours, "each committed", *alone, "B")


def on_disk(rows):
    """DuckDB in a file"""
    with tempfile.TemporaryDirectory() as folder, with_table(rows, path=f"{folder}/db") as con:
        con.execute("CREATE TABLE plain AS FROM t; CHECKPOINT")
        ours, exact = race(running(con, view_on("t")), running(con.raw, EXACT["card"]), rounds=5)
        yield Result("view: card, integer, uniform", ours, "exact query", exact)
        yield from _small_statements(con, exact)


def sqlite(rows):
    """SQLite in memory, with a tenth of the rows"""
    with with_table(rows // 10) as source:
        data = source.execute("FROM t").fetchall()
    with closing(rs.connect(engine="sqlite")) as con:
        con.execute("CREATE TABLE t (k INTEGER, w REAL, i INTEGER)")
        con.executemany("INSERT INTO t VALUES (?, ?, ?)", data)
        con.execute("CREATE TABLE plain AS SELECT * FROM t")
        for statistic in reversed(SKETCHES):
            build = running(con, view_on("t", statistic))
            ours, exact = race(build, running(con.raw, EXACT[statistic]), rounds=3)
            check_interval(con, statistic)
            yield Result(f"view: {statistic}, integer, uniform", ours, "exact query", exact)
        yield from _small_statements(con, exact)
        yield from _one_row_into_a_stream(con)
        yield from _unrelated(con)
        ours, exact = race(running(con, AGGREGATE), running(con.raw, EXACT["card"]), rounds=3)
        yield Result("the aggregate in a plain query", ours, "exact query", exact)
        con.execute("CREATE INDEX keys ON t (k)")
        keys = itertools.count()
        [ours] = race(
            lambda: running(con, f"DELETE FROM t WHERE k = {next(keys)}", READ)(), rounds=31
        )
        yield Result("delete one key, with an index, then read", ours, "exact query", exact)
        con.execute("DROP INDEX keys")
        delete = "DELETE FROM {} WHERE k % 2 = 0"
        ours, plain = race(
            running(con, delete.format("t"), READ),
            running(con.raw, delete.format("plain")),
            rounds=1,
        )
        check_interval(con)
        yield Result("delete half the keys, then read", ours, "untracked table, no read", plain)


def _one_row_into_a_stream(con):
    con.execute("CREATE STREAM feed (k BIGINT, w DOUBLE, i BIGINT)")
    con.execute(f"{view_on('feed').replace(' v AS', ' fed AS')}; INSERT INTO feed SELECT * FROM t")
    inserts = (repeated(h, ONE_ROW.format(t), 20) for t, h in (("feed", con), ("plain", con.raw)))
    ours, plain = race(*inserts, rounds=9)
    yield Result("insert one row into a stream", ours / 20, "untracked table", plain / 20)


def _unrelated(con):
    con.execute("CREATE TABLE other AS SELECT 1 AS id")
    for query in ("SELECT ?", "SELECT id FROM other WHERE id = ?"):
        ours, raw = race(*(repeated(handle, query) for handle in (con, con.raw)), rounds=51)
        yield Result(f"`{query}`", ours / 100, "raw connection", raw / 100)


def _small_statements(con, exact):
    insert = "INSERT INTO t SELECT k + (SELECT max(rowid) FROM plain), w, i FROM plain LIMIT 1000"
    [ours] = race(running(con, insert, READ), rounds=31)
    yield Result("insert 1,000 rows, then read", ours, "exact query", exact)
    [ours] = race(running(con, READ), rounds=201)
    yield Result("read, nothing changed", ours, "exact query", exact)
    tables = {"t": con, "plain": con.raw}
    ours, plain = race(*(repeated(h, ONE_ROW.format(t)) for t, h in tables.items()), rounds=9)
    yield Result("insert one row", ours / 100, "untracked table", plain / 100)


_SECTIONS = building, first_view, without_c, updating, groups, aggregate, libraries, scaling
SECTIONS = {section.__name__: section for section in (*_SECTIONS, on_disk, sqlite)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--only", choices=SECTIONS, nargs="+", default=SECTIONS)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Each DELETE or UPDATE")
    packages = ", ".join(f"{p} {version(p)}" for p in ("duckdb", "pyarrow", "datasketches"))
    print(
        f"{arguments.rows:,} rows on {os.cpu_count()} {platform.machine()} cores. "
        f"Python {platform.python_version()}, SQLite {sqlite3.sqlite_version}, {packages}. "
        f"The C module is {'built' if compiled.BUILT else 'not built'}."
    )
    for section in map(SECTIONS.get, arguments.only):
        print(f"\n### {section.__doc__}\n\n| work | ours | peer | its figure | we are |")
        print("|---|---|---|---|---|")
        for result in section(arguments.rows):
            print(result, flush=True)


if __name__ == "__main__":
    main()
