"""A DELETE on a stream below its capacity removes what it removes from a table."""

import itertools
import os
import random
from contextlib import nullcontext

import pytest
from streams.support import counting, counts, rolled_back
from support import ENGINE_ERRORS

import resettable_sql as rs

COLUMNS = "k INTEGER, u TEXT, g TEXT, w DOUBLE"
ROWS = list(itertools.product([1, 2, 3, 5, None], ["a", "A", "2", None], ["a", "b", None]))
OTHERS = """
    CREATE TABLE o (id INTEGER, name TEXT COLLATE NOCASE, digits TEXT, r DOUBLE, g TEXT, user TEXT);
    INSERT INTO o VALUES (1, 'A', '1', 1.5, 'a', 'a'), (2, 'b', '02', 2, 'b', '2'),
        (2, NULL, '3', NULL, 'a', NULL), (NULL, 'c', NULL, 5, NULL, 'A');
    CREATE TABLE vacant (id INTEGER);
    CREATE TABLE same (k INTEGER, u TEXT);
    INSERT INTO same VALUES (3, 'a'), (5, '2');
"""
PLAIN = [
    "k = 2",
    "x.k > $n",
    "K BETWEEN 2 AND 3",
    "k NOT BETWEEN 1 AND $n",
    "k = '2'",
    "k < 2.5",
    "k IS NULL",
    "k IS NOT DISTINCT FROM NULL",
    "k IN (1, 5)",
    "k NOT IN (1, NULL)",
    "k % 2",
    "u LIKE 'a%'",
    "u = $t",
    "u = 'a' COLLATE NOCASE",
    'lower("u") = x.g',
    "g = 'a'",
    "g <> $t",
    "g IS NULL",
    "coalesce(g, u) = 'a'",
    "(k, u) = (1, 'a')",
    "(k, g) IN (VALUES (1, 'a'), (2, NULL))",
    "CASE WHEN k > 1 AND g = 'a' THEN u = 'a' OR k = 5 ELSE k = 1 END",
    "CASE g WHEN 'a' THEN 1 END = 1",
    "NULL",
    "1 = 1",
    "$n = 0",
    "k = (SELECT max(id) FROM o)",
    "k > (SELECT id FROM vacant)",
    "k = abs((SELECT -max(id) FROM o))",
    "u = (SELECT name FROM o WHERE id = 1)",
    "k + (SELECT min(k) FROM same) BETWEEN (SELECT 5) AND 6",
    "EXISTS (SELECT 1 FROM vacant)",
    "EXISTS (SELECT 1 FROM same WHERE k = 3)",
]
MEMBERSHIPS = [
    ("k", "SELECT id FROM o"),
    ("k", "SELECT id FROM o WHERE id >= $n"),
    ("k", "SELECT id FROM vacant"),
    ("k", "(SELECT id FROM vacant)"),
    ("k", "(SELECT id FROM o WHERE id > 0)"),
    ("k", "SELECT r FROM o WHERE r > 0"),
    ("k + 1", "SELECT k FROM same"),
    ("x.k", "SELECT j FROM c"),
    ("k", "SELECT 1 UNION SELECT 5"),
    ("u", "SELECT name FROM o WHERE name IS NOT NULL"),
    ("u COLLATE NOCASE", "SELECT u FROM same"),
    ("g", "SELECT g FROM o WHERE id = 1"),
    ("(k, u)", "SELECT k, u FROM same"),
    ("(k, g)", "SELECT id, g FROM o"),
    ("(k, u)", "SELECT id, name FROM o"),
]
LINKS = [
    "o.id = x.k",
    "k = id",
    "id + 1 = k - 1",
    "o.r = k",
    "o.digits = k",
    "k = o.digits",
    "o.name = u",
    "u = o.name",
    "o.user = u COLLATE NOCASE",
    "user = u",
    "o.g = x.g",
    "o.g IS NOT DISTINCT FROM x.g",
    "o.id < k",
    "k BETWEEN id AND r",
    "(o.id = k OR o.name = u)",
    "u LIKE o.user || '%'",
    "(o.id, o.g) = (k, x.g)",
    "coalesce(id, 5) = k",
    "id + k = 4",
    "o.id = $n",
    "o.r IS NOT NULL",
    "o.id IN (SELECT j FROM c)",
    "x.g = 'a'",
    "k <> 1",
]
ONLY = {
    "duckdb": [
        "k IN ((SELECT 1) UNION (SELECT 5))",
        "k IN [1, 2] AND u IN 'abc'",
        "u.upper() = 'A'",
        "len([e FOR e IN [1, 2] IF e = k]) > 0",
        "EXISTS (FROM o WHERE list_contains(list_transform([1, 2], lambda id: id + o.id), k))",
        (
            "EXISTS (FROM (VALUES (3), (NULL)) AS o(year) WHERE year = k + extract(year "
            "FROM now()) * 0)"
        ),
    ],
    "sqlite": [
        "k IN (SELECT digits FROM o)",
        "u IN (SELECT id FROM o)",
        "u = 2",
        "u GLOB '[A-Z]'",
        "EXISTS (SELECT 1 FROM o WHERE o.user COLLATE BINARY = u COLLATE NOCASE)",
    ],
}
PREFIX = "WITH c AS (SELECT id + 1 AS j FROM o WHERE id < 3)"
VALUES = {"n": 2, "t": "a"}


def leaves(engine):
    found = PLAIN + ONLY[engine] + [f"{probe} IN ({query})" for probe, query in MEMBERSHIPS]
    found += [f"EXISTS (SELECT 1 FROM o WHERE {link})" for link in LINKS]
    return [*found, "EXISTS (SELECT * FROM same AS x WHERE x.k = 3 AND g = u LIMIT 1)"]


def generated(rng, engine, depth):
    shape = rng.choice(["leaf", "not in", "exists"] + ["AND", "OR", "NOT", "()"] * depth)
    if shape == "leaf":
        return rng.choice(leaves(engine))
    if shape == "not in":
        return "{} NOT IN ({})".format(*rng.choice(MEMBERSHIPS))
    if shape == "exists":
        return f"EXISTS (SELECT o.* FROM o WHERE {' AND '.join(rng.sample(LINKS, 2))})"
    left, right = (generated(rng, engine, depth - 1) for _ in range(2))
    return {"NOT": f"NOT {left}", "()": f"({left} OR {right})"}.get(
        shape, f"{left} {shape} {right}"
    )


class Bench:
    """Each (k, u, g) has one row, and a weight from which a group's sum tells which are left."""

    def __init__(self, db):
        self.db = db
        db(f"CREATE STREAM s ({COLUMNS}); CREATE TABLE t ({COLUMNS}); {OTHERS}")
        db(
            "CREATE MATERIALIZED VIEW v AS SELECT g, robust_sum_sketch((k, u), w) n FROM s "
            "GROUP BY g"
        )
        db.con.executemany(
            "INSERT INTO t VALUES (?, ?, ?, ?)",
            [(*row, 2 ** (i // 3)) for i, row in enumerate(ROWS)],
        )
        db("INSERT INTO s SELECT * FROM t")

    def after(self, table, rest):
        statement = f"{PREFIX} DELETE FROM {table} AS x {rest}"
        values = {name: value for name, value in VALUES.items() if f"${name}" in statement}
        with rolled_back(self.db):
            self.db(statement, values or None)
            exact = "SELECT g, sum(w) FROM t GROUP BY g"
            return dict(self.db(exact)) if table == "t" else counts(self.db)

    def agrees(self, rest, on_table=None):
        """False if the table itself does not take the statement."""
        try:
            expected = self.after("t", on_table or rest)
        except ENGINE_ERRORS:
            return False
        assert self.after("s", rest) == expected, rest
        return True


def test_each_kind_of_test(db):
    bench = Bench(db)
    for number, leaf in enumerate(leaves(db.engine)):
        # In turn, since NOT tells NULL from false and the generated predicates cover the rest.
        assert bench.agrees(f"WHERE {'NOT ' * (number % 2)}({leaf})"), leaf


def test_generated_predicates(db):
    bench, rng = Bench(db), random.Random(int(os.environ.get("SEED", 1)))
    tried = [f"WHERE {generated(rng, db.engine, 3)}" for _ in range(int(os.environ.get("N", 30)))]
    assert sum(map(bench.agrees, tried)) >= 0.9 * len(tried)


def test_using(db):
    bench, rng = Bench(db), random.Random(int(os.environ.get("SEED", 2)))
    cases = [
        ("o", " AND ".join(rng.sample(LINKS, rng.randint(1, 3))))
        for _ in range(int(os.environ.get("N", 15)))
    ]
    cases += [
        ("vacant", "k = 1"),
        ("same", "1 = 1"),
        ("o, c", "o.id = c.j AND c.j = k"),
        ("o JOIN same ON same.k = o.id + 1", "x.k = same.k"),
        ("(SELECT 3 AS z) AS q", "z = k OR g = 'b'"),
        ("o", "o.id = k AND EXISTS (SELECT 1 FROM same WHERE same.k = o.id + 1)"),
        ("o", "o.id = k AND u NOT IN (SELECT u FROM same)"),
    ]
    for tables, where in cases:
        # SQLite has no USING of its own.
        exists = None if db.is_duck else f"WHERE EXISTS (SELECT 1 FROM {tables} WHERE {where})"
        assert bench.agrees(f"USING {tables} WHERE {where}", exists), where


def test_a_column_with_the_name_of_a_function(db):
    db("CREATE STREAM s (user TEXT); CREATE TABLE o (name TEXT); INSERT INTO o VALUES ('ann')")
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(user) AS n FROM s")
    db("INSERT INTO s VALUES ('ann'), ('bo')")
    db("DELETE FROM s USING o WHERE name = user")
    assert db.value("SELECT n_estimate FROM v_estimates") == 1


def test_a_subquery_reads_the_views_as_they_were_before(db):
    counting(db)
    db("CREATE MATERIALIZED VIEW v2 AS SELECT g, robust_card_sketch(k) AS n FROM s GROUP BY g")
    db("INSERT INTO s VALUES (1, 'a'), (2, 'a'), (1, 'b')")
    crowded = "SELECT g FROM v_estimates JOIN v2_estimates b USING (g) WHERE b.n_estimate > 1"
    db(f"DELETE FROM s WHERE g IN ({crowded})")
    assert counts(db) == counts(db, "v2") == {"b": 1}


def test_parameters_executemany_and_prepare(db):
    counting(db)
    db(f"INSERT INTO s SELECT i, 'a' FROM {db.numbers(10)}")
    db("DELETE FROM s WHERE k = ? OR k IN (SELECT ?)", [0, 1])
    db.con.executemany("DELETE FROM s WHERE k = ? AND g = ?", [(2, "a"), (3, "b"), (4, "a")])
    assert counts(db) == {"a": 6}
    with pytest.raises(rs.StatementError, match="parameter"):
        db.con.executemany("DELETE FROM s WHERE k = ?", [(5,), ()])
    assert counts(db) == {"a": 6}
    if db.is_duck:
        db("PREPARE forget AS DELETE FROM s WHERE k = $1; EXECUTE forget(5)")
        db("DELETE FROM s WHERE k IN ?", [[6, 7]])
        assert counts(db) == {"a": 3}


SESSION = """
    CREATE TYPE mood AS ENUM ('sad', 'ok', 'glad');
    CREATE SCHEMA lib; CREATE MACRO lib.hour_of(x) AS hour(x);
    CREATE TEMP MACRO late(x, since := 12) AS lib.hour_of(x) >= since;
    CREATE MACRO upper(x) AS lower(x);
    CREATE TABLE o (name TEXT COLLATE NOCASE, m mood, span INTERVAL, big UHUGEINT, flag BOOLEAN);
    INSERT INTO o VALUES ('ANN', 'ok', '1 month', '340282366920938463463374607431768211455', true);
    SET VARIABLE zone = 'Asia/Tokyo'; SET TimeZone = 'America/New_York';
    SET integer_division = true; SET default_order = 'DESC'; SET arrow_lossless_conversion = true;
"""
OF_THE_SESSION = [
    "m > 'sad'::mood AND enum_code(m) < 2 AND upper(u) = 'ann'",
    "late(ts) OR late(ts AT TIME ZONE getvariable('zone'), since := 20)",
    "ts::DATE = DATE '2025-12-31' OR ts > current_timestamp + INTERVAL 900 YEAR",
    "list_sort([day(ts) / 2, 1])[1] = 1 AND u.trim() = $t COLLATE NOCASE",
    "trim(u) IN (SELECT name FROM o) AND enum_code(m) > (SELECT enum_code(m) FROM o)",
    "EXISTS (FROM o WHERE flag AND name <= u AND o.m >= x.m AND month(ts + span) < big % 7)",
]


@pytest.mark.parametrize("locked", [False, True])
def test_a_predicate_means_what_it_does_in_the_session(duck, locked):
    """All of these run in the private database."""
    duck(SESSION)
    columns = "(m mood, ts TIMESTAMPTZ, u TEXT, w DOUBLE)"
    duck(f"CREATE STREAM s {columns}; CREATE TABLE t {columns}")
    duck(
        "CREATE MATERIALIZED VIEW v AS SELECT m, robust_sum_sketch((ts, u), w) n FROM s GROUP BY m"
    )
    duck(
        "INSERT INTO t SELECT enum_range(NULL::mood)[i % 3 + 1], to_timestamp(1767225600 + i * "
        "9000), ['ann', 'Ann', 'bo', NULL][i % 4 + 1], 2 ** i FROM range(24) r(i)"
    )
    duck("INSERT INTO s BY NAME FROM t; CREATE TABLE kept AS FROM t")
    if locked:
        duck("SET default_collation = 'nocase'; SET enable_external_access = false")
        duck("SET lock_configuration = true")
    before = duck("SELECT sum(w) FROM t")
    for predicate in OF_THE_SESSION[locked::2]:
        with nullcontext() if locked else rolled_back(duck):
            for table in "ts":
                values = {"t": "ANN"} if "$t" in predicate else None
                duck(f"DELETE FROM {table} AS x WHERE {predicate}", values)
            left = duck("SELECT sum(w) FROM t")
            assert duck("SELECT sum(n_estimate) FROM v_estimates") == left != before, predicate
        if locked:
            duck("TRUNCATE s; TRUNCATE t; INSERT INTO t FROM kept; INSERT INTO s BY NAME FROM t")


def test_conditions_too_high_for_one_query(db):
    bench, rng = Bench(db), random.Random(3)
    for _ in range(2):
        condition = "k = 2"
        for level in range(8):
            operator = ("AND", "OR")[level % 2]
            condition = (
                f"{rng.choice(PLAIN[:17])} {operator} {rng.choice(['', 'NOT'])} ({condition})"
            )
        assert bench.agrees(f"WHERE {condition}")
