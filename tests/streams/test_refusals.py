"""What a stream does not do is an error that says why, and changes nothing."""

import random
import sqlite3
from contextlib import suppress

import duckdb
import pytest
from streams.support import ERRORS, Twins, counting, counts, rolled_back
from support import ENGINE_ERRORS

import resettable_sql as rs
from resettable_sql._sql.lexer import scan

COLUMNS = "k INTEGER, g TEXT, w DOUBLE"
ROWS = "INSERT INTO s VALUES (1, 'a', 1), (2, 'a', 1), (3, 'b', 1)"
HELD = {"a": 2, "b": 1}
REFUSED = {
    "SELECT * FROM s": "keeps no rows.*Read a materialized view",
    "SELECT count(*) FROM s": "keeps no rows",
    "SELECT k FROM s WHERE k = 1": "keeps no rows",
    "SELECT * FROM o WHERE id NOT IN (SELECT k FROM s)": "keeps no rows",
    "INSERT INTO s SELECT * FROM s": "keeps no rows",
    "DELETE FROM s WHERE k IN (SELECT k FROM s)": "keeps no rows",
    "UPDATE s SET k = 2": "Cannot UPDATE.*INSERT and DELETE",
    "INSERT INTO s VALUES (9, 'a', 1) RETURNING k": "takes no RETURNING.*Remove",
    "INSERT INTO s VALUES (9, 'a', 1) ON CONFLICT DO NOTHING": "takes no ON CONFLICT",
    "DELETE FROM s RETURNING k": "reveal its sample",
    "DELETE FROM s WHERE w > 0": r"cannot name w, which the view v did not keep.*g, k",
    "DELETE FROM s WHERE EXISTS (SELECT 1 FROM o WHERE id = w)": "cannot name w",
    "DELETE FROM s WHERE nothing = 1": "nothing",
    "DELETE FROM s WHERE k = (SELECT max(id) FROM o WHERE id < k)": "apart from the sample. Use",
    "DELETE FROM s WHERE EXISTS (SELECT count(*) FROM o WHERE id = k)": "apart from the sample",
    "DELETE FROM s WHERE EXISTS (SELECT id AS k FROM o WHERE k = 1 AND g > '')": "apart from",
    "DELETE FROM s WHERE (k IN ((SELECT id FROM o))) IS NULL": "apart from the sample",
    "EXPLAIN DELETE FROM s": "statement of its own",
    "ALTER TABLE s ADD COLUMN x INTEGER": "is a stream",
    "DROP TABLE s": "DROP STREAM",
}
# Each of these is one slip away from a DELETE of everything.
MALFORMED = [
    "DELETE FROM s WHERE",
    "DELETE FROM s WHER",
    "DELETE FROM s USING",
    "DELETE FROM s USING WHERE k > 0",
    "DELETE FROM s AS",
    "DELETE FROM s AS select",
    "DELETE FROM s LIMIT",
    "DELETE FROM s LIMIT 1",
    "DELETE FROM s WHERE k > 0 LIMIT 1",
    "DELETE FROM s WHERE k > 0) OR (1 = 1",
    'DELETE FROM s WHERE "kk',
    "DELETE FROM s.",
    "DELETE OR k FROM s",
    "DELETE FROM s USING o UNION SELECT 1 FROM o",
    "SELECT 1 DELETE FROM s",
    "SELECT 1 UNION DELETE FROM s",
    "WITH DELETE FROM s",
    "WITH c AS (SELECT FROM WHERE) DELETE FROM s",
    "TRUNCATE s WHERE k = 1",
    "TRUNCATE s now",
]


@pytest.fixture
def held(db):
    counting(db, COLUMNS)
    db(f"{ROWS}; CREATE TABLE o (id INTEGER); INSERT INTO o VALUES (1)")
    return db


def test_refusals_give_the_reason(held):
    for statement, reason in REFUSED.items():
        with pytest.raises(rs.StatementError, match=reason):
            held(statement)
        assert counts(held) == HELD, statement


def test_a_slip_does_not_empty_the_stream(held):
    for statement in MALFORMED + ["DELETE FROM s /* WHERE k = 1"] * held.is_duck:
        with pytest.raises(ERRORS):
            held(statement)
        assert counts(held) == HELD, statement


def test_every_view_and_sketch_must_have_kept_the_column(held):
    held(
        "CREATE MATERIALIZED VIEW two AS "
        "SELECT robust_card_sketch(k) a, robust_card_sketch(g) b FROM s"
    )
    with pytest.raises(rs.StatementError, match=r"cannot name k, which the view two"):
        held("DELETE FROM s WHERE k = 1")
    held("CREATE OR REPLACE MATERIALIZED VIEW two AS SELECT robust_card_sketch(k + 1) a FROM s")
    with pytest.raises(rs.StatementError, match=r"every sketch has \(k \+ 1\)"):
        held("DELETE FROM s WHERE k = 1")
    assert counts(held) == HELD


def test_writes_around_the_wrapper_fail(held):
    writes = [ROWS, "DELETE FROM s", "DELETE FROM s WHERE k = 1", "UPDATE s SET k = 1"]
    writes += [f"{write} RETURNING k" for write in writes]
    held.con.close()
    foreign = held.foreign()
    for write in writes:
        with pytest.raises(ENGINE_ERRORS):
            foreign.execute(write).fetchall()
    foreign.close()
    held.con = held.connect()
    assert counts(held) == HELD


@pytest.mark.parametrize(
    ("build", "limit"),
    [
        (lambda n: f"k = 1 AND g <> '{'x' * (n - 17)}'", 100_000),
        (lambda n: "(" * n + "k = 1" + ")" * n, 32),
        (lambda n: "k = 1 OR k < 9 AND NOT (k > 0 OR " * n + "k = 2" + ")" * n, 32),
        (lambda n: " OR ".join(["k = 1"] * n), 500),
    ],
    ids=["length", "depth", "logic", "conditions"],
)
def test_both_sides_of_each_limit(held, build, limit):
    with pytest.raises(rs.Error, match=f"{limit:,}"):
        held(f"DELETE FROM s WHERE {build(limit + 1)}")
    assert counts(held) == HELD
    held(f"DELETE FROM s WHERE {build(limit)}")
    assert counts(held) == {"a": 1, "b": 1}


def test_far_too_many_conditions_get_the_same_error(held):
    with pytest.raises(rs.StatementError, match="more than 500"):
        held(f"DELETE FROM s WHERE {' OR '.join(['k = 1'] * 1500)}")


def test_500_conditions_on_another_table(lite):
    counting(lite, COLUMNS)
    lite(f"{ROWS}; CREATE TABLE o AS SELECT 1 AS id")
    lite(f"DELETE FROM s USING o WHERE {' AND '.join(f'k < id + {500 - i}' for i in range(500))}")
    assert counts(lite) == {"a": 1, "b": 1}


def test_a_long_run_of_nots(held):
    statement = f"DELETE FROM s WHERE {'NOT ' * 2_001} k <> 1"
    if held.is_duck:
        with pytest.raises(rs.Error):
            held(statement)
    else:
        held(statement)
    assert counts(held) == (HELD if held.is_duck else {"a": 1, "b": 1})


def test_calls_nest_as_deep_as_the_engine_can_parse(held):
    def nested(depth):
        return f"DELETE FROM s WHERE {'abs(' * depth}k{')' * depth} = 1"

    with pytest.raises(rs.InputError, match="more than 32 deep"):
        held(nested(33))
    if not held.is_duck and sqlite3.sqlite_version_info < (3, 46):
        for depth in range(30, 33):
            with pytest.raises(rs.StatementError, match=r"too deep for SQLite before 3\.46"):
                held(nested(depth))
        held(nested(29))
    else:
        held(nested(32))
    assert counts(held) == {"a": 1, "b": 1}


def test_depth_without_brackets_is_refused(held):
    for predicate in ("1 = " + "NOT " * 20_000 + "k", "k" + "+1" * 40_000, "- " * 20_000 + "k"):
        with pytest.raises(rs.Error):
            held(f"DELETE FROM s WHERE {predicate}")
    assert counts(held) == HELD


SOUND = [
    "DELETE FROM @@ AS x WHERE x.k BETWEEN 1 AND 2 AND NOT (g = 'b')",
    "WITH c AS (SELECT id FROM o) DELETE FROM @@ WHERE k IN (SELECT id FROM c)",
    "DELETE FROM @@ WHERE EXISTS (SELECT 1 FROM o WHERE o.id = k)",
    "DELETE FROM @@ WHERE k = 1",
    "INSERT INTO @@ (k, g, w) VALUES (7, 'c', 1)",
    "WITH c AS (SELECT 8 AS j) INSERT INTO @@ SELECT j, 'c', 1 FROM c",
]
NOISE = ("( ) , . * = ? ' \" /* -- \0 AS NOT AND WHERE FROM SELECT IN BY k o 1 é CASE END").split()  # noqa: SIM905


def mangled(rng):
    words = rng.choice(SOUND).replace("@@", "_target")
    words = [token.text for token in scan(words, "sqlite")]
    for _ in range(rng.choice([1, 1, 2])):
        at = rng.randrange(len(words))
        words[at:] = rng.choice(
            [
                words[at + 1 :],
                [rng.choice(NOISE), *words[at:]],
                words[at:][:1],
                words[at:][::-1][:1],
            ]
        ) or ["1"]
    return " ".join(words).replace("_target", "@@")


def test_a_mangled_statement_fails_clearly_or_does_what_it_does_to_a_table(db):
    twins, rng, failures = Twins(db, COLUMNS), random.Random(5), 0
    db("CREATE TABLE o AS SELECT 1 AS id")
    for _ in range(250):
        statement = mangled(rng)
        if "@@" not in statement:
            continue
        if len(twins.stream()) < 2:
            twins.both(ROWS.replace(" s ", " @@ "))
        try:
            db(statement.replace("@@", "s"))
        except ERRORS as error:
            assert len(str(error)) > 10, statement  # noqa: PT017
            failures += 1
        else:
            # An error on a value stops a table's DELETE, and is no match on a stream.
            with suppress(duckdb.ConversionException):
                db(statement.replace("@@", "t"))
        assert twins.stream() == twins.table(), statement
    assert 100 < failures < 240


def test_a_refusal_leaves_a_transaction_as_the_engine_would(held):
    with rolled_back(held):
        held("INSERT INTO s VALUES (9, 'c', 1)")
        with pytest.raises(rs.StatementError):
            held("DELETE FROM s WHERE w = 1")
        if held.is_duck:
            with pytest.raises(ENGINE_ERRORS, match="aborted"):
                counts(held)
        else:
            assert counts(held) == HELD | {"c": 1}
