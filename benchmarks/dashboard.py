"""A view with totals, a filter and a lookup, beside its exact query."""

import argparse
import itertools
import warnings
from contextlib import closing

from measuring import Result, measured_by, peak, race, rows_query, running

import resettable_sql as rs

COLUMNS = "(user_id BIGINT, country TEXT, day DATE, paid BOOLEAN)"
REGIONS = "CREATE TABLE regions AS SELECT 'c' || i AS country, 'r' || i % 6 AS region FROM {}"
KPI = """SELECT r.region, v.day, grouping(r.region) AS is_total, {0} AS users,
    {0} FILTER (WHERE v.paid) AS payers
    FROM visits AS v LEFT JOIN regions AS r USING (country) GROUP BY ROLLUP (r.region, v.day)"""
WEEKS = """SELECT c.day, {0} AS users FROM visits AS v
    JOIN calendar AS c ON v.day BETWEEN c.day - {1} AND c.day GROUP BY c.day"""
SKETCH, COUNT = "robust_card_sketch(v.user_id)", "count(DISTINCT v.user_id)"
CREATE = "CREATE OR REPLACE MATERIALIZED VIEW kpi AS "


def visits(rows, size=None):
    """50 countries, of which the lookup has 48, over 30 days. A tenth of the visits pay."""
    return (
        "SELECT k AS user_id, 'c' || hash(k) % 50 AS country, "
        "DATE '2026-01-01' + (hash(i) % 30)::INTEGER AS day, w < 1 AS paid "
        f"FROM ({rows_query(rows)} LIMIT {size or rows})"
    )


def with_visits(rows):
    con = rs.connect()
    con.execute(f"CREATE TABLE visits AS {visits(rows)}; {REGIONS.format('range(48) r(i)')}")
    con.execute("CREATE TABLE calendar AS SELECT DISTINCT day FROM visits")
    return con


def check(con, exact_query, groups):
    """A fast wrong answer is no result."""
    exact = {row[:groups]: row[groups] for row in con.execute(exact_query).fetchall()}
    rows = con.execute("SELECT * FROM kpi_estimates").fetchall()
    if len(rows) < len(exact) or not all(
        row[groups + 1] <= exact[row[:groups]] <= row[groups + 2] for row in rows
    ):
        raise SystemExit("A group is missing, or its exact answer is outside its bounds.")


def on_duckdb(rows):
    with with_visits(rows) as con:
        for name, query, groups in (("rolling week", WEEKS, 1), ("dashboard", KPI, 3)):
            create, exact_query = CREATE + query.format(SKETCH, 6), query.format(COUNT, 6)
            build, exact = race(running(con, create), running(con.raw, exact_query), rounds=3)
            yield Result(f"{name}: build", build, "exact query", exact)
            yield from _writes(con, name, exact)
            check(con, exact_query, groups)
        con.execute(f"ALTER TABLE visits RENAME TO kept; CREATE STREAM visits {COLUMNS}; {create}")
        load = running(con, "INSERT INTO visits FROM kept")
        [ours] = race(load, rounds=3, before=running(con, "TRUNCATE visits"))
        yield Result("dashboard: load a stream", ours, "exact query", exact)


def _writes(con, name, exact):
    numbers = itertools.count(1)

    def insert():
        new = f"SELECT user_id + {next(numbers)}, country, day, paid FROM visits LIMIT 1000"
        running(con, f"INSERT INTO visits {new}", "SELECT * FROM kpi_estimates")()

    def delete():
        some = f"SELECT user_id FROM visits LIMIT 1 OFFSET {next(numbers)}"
        [(user,)] = con.execute(some).fetchall()
        running(con, f"DELETE FROM visits WHERE user_id = {user}", "SELECT * FROM kpi_estimates")()

    for work, write in (("insert 1,000 rows", insert), ("delete one key", delete)):
        yield Result(f"{name}: {work}, then read all", *race(write, rounds=7), "exact query", exact)


def on_sqlite(rows):
    """It has no ROLLUP, so its exact query is a union of the three groupings."""
    with with_visits(rows) as source, closing(rs.connect(engine="sqlite")) as con:
        con.execute(f"CREATE TABLE visits {COLUMNS}; CREATE TABLE regions (country, region)")
        for table, query in (("visits", "* REPLACE (day::TEXT AS day)"), ("regions", "*")):
            data = source.execute(f"SELECT {query} FROM {table}").fetchall()
            con.executemany(f"INSERT INTO {table} VALUES ({', '.join('?' * len(data[0]))})", data)
        con.execute("CREATE INDEX users ON visits (user_id); CREATE INDEX c ON regions (country)")
        rest = f"{COUNT}, {COUNT} FILTER (WHERE paid) "
        rest += "FROM visits AS v LEFT JOIN regions USING (country)"
        exact_query = (
            f"SELECT region, day, 0, {rest} GROUP BY 1, 2 UNION ALL "
            f"SELECT region, NULL, 0, {rest} GROUP BY 1 UNION ALL SELECT NULL, NULL, 1, {rest}"
        )
        create = CREATE + KPI.format(SKETCH)
        build, exact = race(running(con, create), running(con.raw, exact_query), rounds=3)
        name = "dashboard on SQLite, a tenth of the rows"
        yield Result(f"{name}: build", build, "exact query", exact)
        yield from _writes(con, name, exact)
        check(con, exact_query, 3)


def memory(rows):
    [week], [month] = (measured_by("dashboard.py", "--rows", rows, "--days", d) for d in (7, 28))
    yield Result("memory to build a window of 28 days", month, "one of 7 days", week, "B")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--days", type=int, help="only print the memory that a window adds")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "Each DELETE or UPDATE")
    if arguments.days:
        con, before = with_visits(arguments.rows), peak()
        con.execute(CREATE + WEEKS.format(SKETCH, arguments.days - 1))
        print(max(peak() - before, 1))
        return
    print("\n### A dashboard\n\n| work | ours | peer | its figure | we are |")
    print("|---|---|---|---|---|")
    rows = arguments.rows
    for result in itertools.chain(on_duckdb(rows), on_sqlite(rows // 10), memory(rows)):
        print(result, flush=True)


if __name__ == "__main__":
    main()
