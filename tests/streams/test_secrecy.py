"""Nothing that a DELETE shows depends on the sample, except through the next release."""

import json
from contextlib import suppress

import pytest
from streams.support import ERRORS, counts, sample, sampled, steps, undone

import resettable_sql as rs


@pytest.fixture
def secret(db):
    sampled(db)
    db("CREATE TABLE o (id INTEGER, digits TEXT)")
    db("INSERT INTO o VALUES (1, 'x')")
    return db


def one_in_and_one_out(db):
    held = set(sample(db))
    return max(held), max(set(range(4000)) - held)


def seen(db, statement):
    """All that the statement shows, but for the estimates."""
    with undone(db):
        try:
            result = db.con.execute(statement)
        except ERRORS as error:
            return type(error), str(error)
        return result.fetchall(), result.rowcount, steps(db)


def test_a_group_steps_unless_its_own_columns_exclude_it(secret):
    inside, outside = one_in_and_one_out(secret)
    for where, stepping in {
        f"k = {inside}": "ab",
        f"k = {outside}": "ab",
        "k < 0": "ab",
        "k < 0 AND g = 'a'": "a",
        "NOT (k >= 0 OR g = 'a')": "b",
        "k < 0 AND g IN (SELECT 'b')": "b",
        "g = 'c' OR k < 0": "ab",
        "g = 'c'": "",
    }.items():
        expected = {group: step + (group in stepping) for group, step in steps(secret).items()}
        secret(f"DELETE FROM s WHERE {where}")
        assert steps(secret) == expected, where


def test_a_sampled_group_vanishes_only_by_its_own_columns(secret):
    secret("DELETE FROM s WHERE k >= 0")
    assert sample(secret) == []
    described = secret("SELECT robust_describe(n) FROM v")
    assert [json.loads(text)["exact"] for (text,) in described] == [False, False]
    secret("DELETE FROM s WHERE k = 1")
    secret("DELETE FROM s WHERE g = 'a' OR k = 1")
    assert set(counts(secret)) == {"b"}


@pytest.mark.parametrize("statement", ["TRUNCATE s", "TRUNCATE TABLE s", "DELETE FROM s"])
def test_truncate_returns_to_exact_and_keeps_the_counter(db, statement):
    db("CREATE STREAM s (k INTEGER)")
    db("CREATE MATERIALIZED VIEW v AS SELECT robust_card_sketch(k, 'capacity=1024') AS n FROM s")
    db(f"INSERT INTO s SELECT i FROM {db.numbers(3000)}")
    before = json.loads(db.value("SELECT robust_describe(n) FROM v"))
    db(statement)
    db("INSERT INTO s VALUES (1)")
    after = json.loads(db.value("SELECT robust_describe(n) FROM v"))
    assert (before["exact"], after["exact"], after["steps"]) == (False, True, before["steps"])
    assert db.value("SELECT n_estimate FROM v_estimates") == 1


def test_no_row_count(secret):
    result = secret.con.execute("DELETE FROM s WHERE k < 2000")
    assert (result.rowcount, result.fetchall()) == (-1, [])


def test_the_change_counters_of_sqlite_follow_from_the_release(lite):
    sampled(lite, "a")
    # Whatever the counter adds to the released size must be the same each time.
    extras, sizes = set(), set()
    for _ in range(6):
        level = int(rs.Sketch.from_bytes(lite.value("SELECT n FROM v"))._sampler.level)
        sizes.add(len(sample(lite)) - level)
        before = lite.con.total_changes
        lite("DELETE FROM s WHERE k < 0")
        extras.add((lite.con.total_changes - before - 2 * level, lite.value("SELECT changes()")))
    assert len(sizes) > 1
    assert len(extras) == 1


def test_the_last_rowid_of_sqlite_does_not_tell_an_empty_sample(lite):
    """Putting last_insert_rowid() back counts as a change, unless it has that value already."""
    sampled(lite, "a")
    lite("DELETE FROM s WHERE k >= 0")
    for _ in range(2):
        size = int(rs.Sketch.from_bytes(lite.value("SELECT n FROM v"))._sampler.level + 40 * 32)
        changes = []
        for rowid in (size - 1, size):
            with undone(lite):
                lite(f"CREATE TABLE u (a); INSERT INTO u (rowid) VALUES ({rowid})")
                before = lite.con.total_changes
                lite("DELETE FROM s WHERE k < 0")
                changes.append(lite.con.total_changes - before)
        assert changes[0] - changes[1] == 1
        lite(f"INSERT INTO s SELECT i, 'a' FROM {lite.numbers(100)}")


FAILING = {
    "duckdb": [
        "(k || 'x')::INTEGER > 0",
        "(k + 2) * 2147483647 % 7 >= 0",
        "(k || 'x')::INTEGER IN (SELECT id FROM o)",
        "EXISTS (FROM o WHERE id = (k || 'x')::INTEGER)",
        "EXISTS (FROM o WHERE id < (k || 'x')::INTEGER)",
        "EXISTS (FROM o WHERE digits::INTEGER + k > 0)",
    ],
    "sqlite": [
        "json(k || '{') IS NOT NULL",
        "abs(k - k - 9223372036854775807 - 1) > 0",
        "json(k || '{') IN (SELECT id FROM o)",
        "EXISTS (SELECT 1 FROM o WHERE id = json(k || '{'))",
        "EXISTS (SELECT 1 FROM o WHERE id < json(k || '{'))",
    ],
}


def test_an_error_on_a_key_is_no_match_even_under_not(secret):
    with undone(secret):
        secret("DELETE FROM s WHERE k < 0")
        unmatched = sample(secret)
    for failing in FAILING[secret.engine]:
        for negation in ("", "NOT"):
            with undone(secret):
                secret(f"DELETE FROM s WHERE g = 'a' AND {negation} ({failing})")
                assert sample(secret) == unmatched, failing


def test_other_keys_still_match_beside_one_that_fails(secret):
    inside, _ = one_in_and_one_out(secret)
    failing = FAILING[secret.engine][0]
    secret(f"DELETE FROM s WHERE CASE WHEN k = {inside} THEN {failing} ELSE k >= 0 END")
    assert set(sample(secret)) == {inside}


TRAPS = {
    "duckdb": [
        "(k || 'x')::INTEGER > 0",
        "error('found')",
        "timezone('x' || k, TIMESTAMP '2020-01-01') IS NULL",
        "timezone('nowhere', TIMESTAMP '2020-01-01' + to_days(k)) IS NULL",
        "date_trunc('timezone', DATE '2020-01-01' + k) IS NULL",
        "date_part('year', TIME '10:00' + to_days(k)) > 0",
        "week(to_days(k)) > 0",
        "'a' LIKE k::TEXT ESCAPE 'xy'",
        "time_bucket(to_days(k - k), DATE '2020-01-01') IS NULL",
        "array_length([k], k + 2) > 0",
        "list_transform([k], lambda e: timezone('x' || e, TIMESTAMP '2020-01-01'))[1] IS NULL",
        "(SELECT digits::INTEGER FROM o) > 0",
        "(SELECT digits FROM o) = k",
    ],
    "sqlite": [
        "json(k || '{') IS NULL",
        "'a' LIKE k ESCAPE 'xy'",
        "length(zeroblob(k + 2000000000)) > 0",
        "(SELECT json(digits) FROM o) IS NULL",
        "EXISTS (SELECT 1 FROM o WHERE json(digits))",
    ],
}


def test_a_trap_set_for_one_key_does_not_tell_whether_it_is_sampled(secret):
    keys = one_in_and_one_out(secret)
    for trap in TRAPS[secret.engine]:
        delete = "DELETE FROM s WHERE CASE WHEN k = {} THEN {} ELSE false END"
        inside, outside = (
            repr(seen(secret, delete.format(key, trap))).replace(str(key), "?") for key in keys
        )
        assert inside == outside, trap


def test_units_and_zones_that_are_written_out_still_work(duck):
    duck("CREATE STREAM s (k TIMESTAMPTZ, g TEXT); SET TimeZone = 'UTC'")
    duck("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS n FROM s GROUP BY g")
    duck("INSERT INTO s SELECT DATE '2026-01-01' + i::INTEGER, 'a_' FROM range(90) r(i)")
    for where, values, left in (
        ("date_trunc('month', k) = DATE '2026-03-01'", None, 59),
        ("(k AT TIME ZONE ?)::DATE = ?", ["America/New_York", "2025-12-31"], 58),
        ("date_diff('day', DATE '2026-01-01', k::DATE) > 30 AND g LIKE 'a!_' ESCAPE '!'", None, 30),
        ("dayofweek(k) = 0 OR extract(week FROM k) = 53 OR k < now() - INTERVAL 99 YEAR", None, 26),
    ):
        duck(f"DELETE FROM s WHERE {where}", values)
        assert counts(duck) == {"a_": left}


def test_a_mistake_is_an_error_whatever_the_sample_holds(secret):
    mistakes = ["no_such(k)", "k = (SELECT 1, 2)", "count(*) > 900", "row_number() OVER () > 900"]
    mistakes += ["rowid > 900", "_rs_row > 900", "random() < 2"]
    if secret.is_duck:
        mistakes += ["#1 > 0", "COLUMNS(*) IS NULL", "s IS NULL", "k = 'x'", "stats(k) IS NULL"]
    else:
        mistakes += ["k IN pragma_collation_list", "k < total_changes()", "s.oid > 0"]
    statements = [f"DELETE FROM s WHERE {mistake}" for mistake in mistakes]
    full = [seen(secret, statement) for statement in statements]
    assert all(isinstance(shown[0], type) for shown in full), full
    secret("DELETE FROM s WHERE k >= 0")
    assert [seen(secret, statement) for statement in statements] == full


def test_code_of_the_users_own_never_sees_a_key(secret):
    calls = []

    def spy(value):
        calls.append(value)
        return 1

    predicates = ["spy(k) = 1", "spy(k) + $n = 1", "spy(k) IN (SELECT 1)", "__spy(k) = 1"]
    predicates += [f"EXISTS (SELECT 1 FROM o WHERE id {test} spy(k))" for test in "=<"]
    if secret.is_duck:
        for name in ("spy", "__spy"):
            secret.con.create_function(name, spy, ["INTEGER"], "INTEGER")
        secret("CREATE SEQUENCE tally; CREATE MACRO hidden(x) AS spy(x)")
        secret("CREATE MACRO counted(x) AS x + nextval('tally')")
        predicates += ["hidden(k) = 1", "k.spy() = 1", "counted(k) > 0", "nextval('tally') > k"]
        predicates += ["list_transform([k], lambda e: spy(e))[1] = 1", "list_sum([spy(k), $n]) = 1"]
        predicates += ["list_transform([1], lambda e: e + spy(k))[1] = 1"]
    else:
        for name in ("spy", "__spy", "upper"):
            secret.con.create_function(name, 1, spy, deterministic=True)
        secret.con.create_collation("spying", lambda left, _: spy(left))
        secret("CREATE TABLE spied (t TEXT COLLATE spying)")
        secret("INSERT INTO spied VALUES ('a')")
        predicates += ["upper(k) = 1", "k || '' = 'a' COLLATE spying"]
        predicates += ["k || '' IN (SELECT t FROM spied)"]
        predicates += ["EXISTS (SELECT 1 FROM spied WHERE t = k || '')"]
    for predicate in predicates:
        with pytest.raises(rs.StatementError, match=r"volatile|not built"):
            secret(f"DELETE FROM s WHERE {predicate}", {"n": 0} if "$n" in predicate else None)
        assert calls == [], predicate
    # The engine may fold the call away beside a NULL, and must then really not make it.
    for predicate in ("spy(k) + $n = 1", "spy(k) + CAST($n AS INTEGER) = 1"):
        with suppress(rs.StatementError):
            secret(f"DELETE FROM s WHERE {predicate}", {"n": None})
        assert calls == [], predicate
    if secret.is_duck:
        assert secret.value("SELECT nextval('tally')") == 1


def test_a_subquery_runs_once_whatever_the_sample_holds(duck):
    sampled(duck)
    duck("CREATE SEQUENCE tally")
    for where in ("k = (SELECT nextval('tally'))", "k IN (SELECT nextval('tally'))"):
        duck(f"DELETE FROM s WHERE {where}")
    duck("DELETE FROM s USING (SELECT nextval('tally') AS n) WHERE n > k")
    assert duck.value("SELECT nextval('tally')") == 4


def test_unseeded_updates_draw_fresh_coins(db):
    """Two samples of 900 among 4,000 keys agree with probability below 1e-100."""
    db("CREATE STREAM s (k INTEGER, g TEXT)")
    sketch = "robust_card_sketch(k, 'capacity=1024') AS n"
    db(f"CREATE MATERIALIZED VIEW v AS SELECT g, {sketch} FROM s GROUP BY g")
    samples = []
    for _ in range(2):
        with undone(db):
            db(f"INSERT INTO s SELECT i, 'a' FROM {db.numbers(4000)}")
            samples.append(sample(db))
    assert samples[0] != samples[1]


RESET = "SELECT robust_reset_where(n, ?) FROM v WHERE g = 'a'"


def test_reset_where_steps_and_hides_errors_on_keys(secret):
    step = steps(secret)["a"]
    for key in one_in_and_one_out(secret):
        for trap in ("(key || 'x')::INT > 0", "timezone('x' || key, now()) IS NULL"):
            sketch = secret.value(RESET, [f"CASE WHEN key = {key} THEN {trap} END"])
            assert (
                json.loads(secret.value("SELECT robust_describe(?)", [sketch]))["steps"] == step + 1
            )


def test_reset_where_reaches_nothing_but_the_key(secret, tmp_path):
    source, target = tmp_path / "keys.csv", tmp_path / "out.csv"
    source.write_text("k\n1\n")
    secret.con.create_function(
        "spy", *((abs, ["BIGINT"], "BIGINT") if secret.is_duck else (1, abs))
    )
    for predicate in (
        f"key IN (FROM '{source}')",
        f"true)::BOOLEAN); COPY sample TO '{target}'; SELECT ((1",
        "key IN (SELECT id FROM o)",
        "spy(key) > 0",
        "random() < 2",
        "count(*) > 900",
        "true /* OR false",
        "to_timestamp(key) AT TIME ZONE 'nowhere' IS NOT NULL",
    ):
        with pytest.raises(rs.InputError, match="predicate"):
            secret(RESET, [predicate])
    assert not target.exists()
