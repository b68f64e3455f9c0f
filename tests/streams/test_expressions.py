"""A DELETE may repeat a view's key or group expression, and then does what it does to a table."""

import pytest
from streams.support import Twins, counts, sample, steps

import resettable_sql as rs

COLUMNS = "email TEXT, n INTEGER, ts TIMESTAMP, w DOUBLE"
ROWS = """INSERT INTO @@ VALUES
    ('Ann', 1, '2026-01-01 10:00:00', 1), ('ANN', 2, '2026-01-02 10:00:00', 2),
    ('bob', 3, '2026-01-02 11:00:00', 4), ('Cy', 4, '2026-01-03 00:00:00', 8),
    ('5', 5, '2026-01-03 01:00:00', 16), (NULL, 6, NULL, 32), ('dee', 7, NULL, 64)"""
PREDICATES = [
    "lower(email) = 'ann'",
    'LOWER ( "Email" ) = ?',
    "upper(lower(x.email)) LIKE 'B%'",
    "(lower(email)) IN (SELECT lower(email) FROM o)",
    "lower(email) NOT IN (SELECT lower(email) FROM o)",
    "lower(email) = (SELECT min(lower(email)) FROM o)",
    "EXISTS (SELECT 1 FROM o WHERE lower(o.email) = lower(x.email))",
    "EXISTS (SELECT 1 FROM o WHERE lower(email) > lower(x.email))",
    "(lower(email), {day}) IN (SELECT 'ann', day FROM o)",
    "{day} < '2026-01-02'",
    "{day} IS NULL OR lower(email) = 'cy'",
    "NOT ({day} >= '2026-01-03' OR lower(email) = 'bob')",
]


def day_on(db):
    return "ts::DATE" if db.is_duck else "date(ts)"


def test_each_form_of_test(db):
    twins = Twins(db, COLUMNS, key="lower(email)", group=day_on(db))
    db("CREATE TABLE o (email TEXT, day DATE); INSERT INTO o VALUES ('BOB', '2026-01-02')")
    using = ["USING o WHERE lower(x.email) = lower(o.email)"] * db.is_duck
    for clause in [f"WHERE {p.format(day=day_on(db))}" for p in PREDICATES] + using:
        twins.both(ROWS)
        before = twins.table()
        twins.both(f"DELETE FROM @@ AS x {clause}", ["cy"] if "?" in clause else None)
        assert twins.stream() == twins.table() != before, clause


def test_each_view_answers_from_what_it_kept(db):
    twins = Twins(db, COLUMNS, key="lower(email)", group="n % 2")
    db("CREATE MATERIALIZED VIEW raw AS SELECT robust_card_sketch(email) AS n FROM s")
    db("CREATE MATERIALIZED VIEW two AS SELECT robust_card_sketch((n, lower(email))) AS n FROM s")
    twins.both(ROWS)
    twins.both("DELETE FROM @@ WHERE lower(email) = 'ann'")
    twins.check()
    assert db("SELECT a.n_estimate, b.n_estimate FROM raw_estimates a, two_estimates b") == [(4, 5)]
    with pytest.raises(rs.StatementError, match=r"cannot name email, .* two .*\(lower\(email\)\)"):
        db("DELETE FROM s WHERE email = 'bob'")


def test_only_a_whole_part_counts_as_a_repeat(db):
    twins = Twins(db, COLUMNS, key="n + 1", group="'all'")
    twins.both(ROWS)
    for predicate in ("n + 1 * 2 = 4", "3 * n + 1 = 4", "n + 10 = 12", "-n + 1 = 0"):
        with pytest.raises(rs.StatementError, match="cannot name n"):
            db(f"DELETE FROM s WHERE {predicate}")
    twins.both("DELETE FROM @@ WHERE n + 1 - 2 = 4 OR 2 * (n + 1) = 4")
    twins.check()


def test_a_lambda_may_shadow_the_column(duck):
    twins = Twins(duck, COLUMNS, key="email", group="length(email)")
    twins.both(ROWS)
    twins.both("DELETE FROM @@ WHERE list_transform(['ab'], lambda email: length(email))[1] = 3")
    twins.check()


@pytest.mark.parametrize(
    "key", ["n + 0", "CAST(n AS TEXT)", "lower(email)", "email COLLATE BINARY"]
)
def test_affinities_and_collations_stay_those_of_the_expression(lite, key):
    twins = Twins(lite, COLUMNS, key=key, group="'all'")
    lite("CREATE TABLE o (text TEXT COLLATE NOCASE, number INTEGER)")
    lite("INSERT INTO o VALUES ('2', 5), ('BOB', 3)")
    for predicate in (
        "{} = 1",
        "{} = '4'",
        "{} IN (SELECT text FROM o)",
        "{} IN (SELECT number FROM o)",
    ):
        twins.both(ROWS)
        twins.both(f"DELETE FROM @@ WHERE {predicate.format(key)}")
        twins.check()


def test_other_settings_would_give_the_words_another_meaning(duck):
    twins = Twins(duck, COLUMNS, key="email", group="n / 2")
    twins.both(ROWS)
    duck("SET integer_division = true")
    with pytest.raises(rs.StatementError, match="integer_division"):
        duck("DELETE FROM s WHERE n / 2 = 1")
    twins.both("DELETE FROM @@ WHERE email = 'bob'")
    duck("RESET integer_division")
    twins.check()


def test_every_view_gets_the_same_rows_of_a_random_subquery(duck):
    duck("CREATE STREAM s (k INTEGER)")
    for name, key in (("a", "k"), ("b", "k + 1")):
        sketch = f"robust_sum_sketch({key}, k) AS n"
        duck(f"CREATE MATERIALIZED VIEW {name} AS SELECT {sketch} FROM s")
    duck("INSERT INTO s FROM range(1000)")
    duck("DELETE FROM s WHERE k + 1 IN (SELECT range FROM range(1000) WHERE random() < 0.5)")
    duck("DELETE FROM s WHERE k + 1 < (SELECT 500 * random())")
    [(a, b)] = duck("SELECT a.n_estimate, b.n_estimate FROM a_estimates a, b_estimates b")
    assert 0 < a == b < 499_500


def test_a_sample_is_judged_by_the_expression_and_steps_by_its_group(db):
    db("CREATE STREAM s (k INTEGER, g TEXT)")
    sketch = "robust_card_sketch(k * 2, 'capacity=1024') AS n"
    db(f"CREATE MATERIALIZED VIEW v AS SELECT lower(g) AS g, {sketch} FROM s GROUP BY lower(g)")
    for group in "AB":
        db(f"INSERT INTO s SELECT i, '{group}' FROM {db.numbers(4000)}")
    before, held = steps(db), sample(db)
    db("DELETE FROM s WHERE k * 2 >= 2000 AND lower(g) = 'a'")
    assert sample(db) == [key for key in held if key < 2000]
    assert steps(db) == before | {"a": before["a"] + 1}
    db("DELETE FROM s WHERE lower(g) = 'b'")
    assert set(counts(db)) == {"a"}
