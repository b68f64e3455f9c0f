"""A view's groups are updated together, and each remains a sketch of its own."""

import json
import subprocess
import sys
import textwrap
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import pytest
from sketch.support import FUNCTIONS, assert_standard_normal

import resettable_sql as rs
from resettable_sql._attacks import scenarios
from resettable_sql._attacks.stream import StreamTarget
from resettable_sql._engines.duck import reading
from resettable_sql._engines.duck.session import DuckSession
from resettable_sql._engines.lite import functions
from resettable_sql._engines.lite.session import LiteSession
from resettable_sql._sketch import sampler
from resettable_sql._sketch.options import Options
from resettable_sql._streams import batches, samples


class AmongOthers(StreamTarget):
    """Group 0 of a view. Each write also reaches exact groups, and another that is sampled."""

    def __init__(self, connection, options):
        self._connection, self._estimate, self._bounds = connection, 0.0, (0.0, 0.0)
        settings = f"capacity={options.capacity}, noise={options.noise}, seed={options.seed}"
        connection.execute(f"""
            CREATE STREAM visits (user_id BIGINT, g BIGINT);
            CREATE MATERIALIZED VIEW pages AS
                SELECT g, robust_card_sketch(user_id, '{settings}') AS s FROM visits GROUP BY g;
            CREATE VIEW reach AS FROM pages WHERE g = 0;
            CREATE VIEW reach_estimates AS FROM pages_estimates WHERE g = 0
        """)

    def add(self, keys, weight):
        rows = f"range({keys.start}, {keys.stop}) AS r(i)"
        self._write(
            f"INSERT INTO visits SELECT i, unnest([2 + i % 40, 0, i % 2 * 2 - 1]) FROM {rows}"
        )


@contextmanager
def among_others(statistic, options):
    with closing(rs.connect()) as connection:
        yield AmongOthers(connection, options)


@pytest.mark.parametrize(
    "scenario",
    [scenarios.TOURNAMENT, scenarios.QUOTA, scenarios.BALANCER],
    ids=lambda scenario: scenario.name,
)
def test_a_group_shows_an_attack_exactly_what_a_sketch_alone_does(scenario):
    """So the games played in memory speak for groups too."""
    games = replace(scenario, target=among_others), scenario
    grouped, alone = (game.play(Options(4096, seed=2), moves=12) for game in games)
    for figure in ("truth", "estimate", "lower", "upper", "epsilon"):
        assert getattr(grouped, figure) == pytest.approx(getattr(alone, figure))


@pytest.mark.parametrize("key", ["i", "'user-' || i"])
def test_groups_with_the_same_rows_err_apart_and_as_stated(duck, monkeypatch, key):
    """Eight comparisons, each with a false-alarm rate of 2 in a million."""
    # A seed would give every group the same coins.
    coins = np.random.default_rng(len(key))
    monkeypatch.setattr(sampler, "fresh_coins", lambda seed, step: coins)
    options, values = "'capacity=1024, noise=none'", np.zeros(3000)
    sketches = (
        f"robust_card_sketch(k, {options}) n, robust_concave_sketch(k, w, 'sqrt', {options}) r"
    )
    duck(f"CREATE STREAM s (k {'BIGINT' if key == 'i' else 'TEXT'}, g BIGINT, w DOUBLE)")
    duck(f"CREATE MATERIALIZED VIEW v AS SELECT g, {sketches} FROM s GROUP BY g")

    def add(start, stop):
        rows = f"range({start}, {stop}) AS a(i), range(60) AS b(g)"
        duck(f"INSERT INTO s SELECT {key}, g, 1 + i % 9 FROM {rows}")
        values[start:stop] += 1 + np.arange(start, stop) % 9

    def erase(start, stop):
        duck(f"DELETE FROM s WHERE k IN (SELECT {key} FROM range({start}, {stop}) AS a(i))")
        values[start:stop] = 0

    def check():
        for column, f in [("n", FUNCTIONS["card"]), ("r", FUNCTIONS["sqrt"])]:
            score = f"(robust_estimate({column}) - {f(values).sum()}) / robust_stderr({column})"
            scores = [z for (z,) in duck(f"SELECT {score} FROM v")]
            assert len(set(scores)) > 20
            assert_standard_normal(scores, column)

    add(0, 900)
    erase(0, 100)
    add(500, 1100)
    assert duck("SELECT DISTINCT n_lower, n_upper FROM v_estimates") == [(1000, 1000)]
    add(800, 1800)
    check()
    add(1000, 3000)
    erase(1200, 1900)
    check()


@pytest.mark.parametrize("group", ["i / 70", "i % 50 - i / 40", "i % 3 + i / 900 * 1e15", "-i"])
def test_whole_numbers_find_their_groups_in_later_chunks(db, monkeypatch, group):
    monkeypatch.setattr(reading, "BATCH_ROWS", 300)
    monkeypatch.setattr(reading, "_CHUNK_ROWS", 300)
    monkeypatch.setattr(functions, "CHUNK_ROWS", 300)
    group = f"CAST({group.replace('/', '//') if db.is_duck else group} AS BIGINT)"
    db(f"CREATE TABLE t AS SELECT {group} AS g, i % 11 AS k FROM {db.numbers(1500)}")
    db("CREATE MATERIALIZED VIEW v AS SELECT g, robust_sum_sketch(k, k) AS n FROM t GROUP BY g")
    exact = db("SELECT g, sum(k) FROM t GROUP BY g ORDER BY g")
    assert db("SELECT g, n_estimate FROM v_estimates ORDER BY g") == exact


@pytest.mark.parametrize("at_once", [1 << 24, 2000])
@pytest.mark.parametrize("key_type", ["BIGINT", "TEXT", "DOUBLE"])
def test_an_erasure_rewrites_exact_groups_that_change_and_all_sampled_ones(
    db, monkeypatch, key_type, at_once
):
    for module in (batches, samples):
        monkeypatch.setattr(module, "TOKENS_AT_ONCE", at_once)
    db(f"CREATE STREAM s (k {key_type}, g BIGINT)")
    sketch = "robust_card_sketch(k, 'capacity=1024, seed=1')"
    db(f"CREATE MATERIALIZED VIEW v AS SELECT g, {sketch} AS n FROM s GROUP BY g")
    db(f"INSERT INTO s SELECT i, i % 100 FROM {db.numbers(300)}")
    db(f"INSERT INTO s SELECT i, 100 + i % 2 FROM {db.numbers(4000, 1000)}")
    db("INSERT INTO s VALUES (7, 8), (7, 200), (NULL, 201)")

    def steps():
        return {g: json.loads(d)["steps"] for g, d in db("SELECT g, robust_describe(n) FROM v")}

    before, rewritten, session = steps(), [], DuckSession if db.is_duck else LiteSession
    update = session.update_rows
    monkeypatch.setattr(
        session, "update_rows", lambda *a, **k: rewritten.extend(a[2].ids) or update(*a, **k)
    )
    db(f"DELETE FROM s WHERE k = CAST(7 AS {key_type})")
    [state] = db.private_tables("_state")
    group_of = dict(db.raw(f"SELECT id, g0 FROM {state}"))
    assert sorted(group_of[group_id] for group_id in rewritten) == [7, 8, 100, 101]
    assert steps() == {g: step + (g >= 100) for g, step in before.items() if g < 200}
    counts = dict(db("SELECT g, n_estimate FROM v_estimates WHERE g < 100"))
    assert counts == dict.fromkeys(range(100), 3) | {7: 2}


def test_sqlite_is_handed_a_key_once_however_many_exact_groups_hold_it(lite):
    lite("CREATE STREAM s (k BIGINT, g BIGINT)")
    lite("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k) AS n FROM s GROUP BY g")
    lite(f"INSERT INTO s SELECT i % 10, i / 10 FROM {lite.numbers(5000)}")
    before = lite.con.raw.total_changes
    lite("DELETE FROM s WHERE k = 10")
    assert lite.con.raw.total_changes - before < 50
    lite("DELETE FROM s WHERE k = 3 OR k = g")
    assert lite.value("SELECT sum(n_estimate) FROM v_estimates") == 5000 - 500 - 9


def test_building_and_erasing_do_not_wait_for_pandas_to_load():
    script = """
        import sys, resettable_sql as rs
        con = rs.connect()
        con.execute("CREATE TABLE t AS SELECT i, nullif(i % 9, 1) AS w FROM range(600000) AS r(i)")
        sketches = "robust_card_sketch(i) AS a, robust_sum_sketch(i::TEXT, w) AS b"
        con.execute(f"CREATE MATERIALIZED VIEW v AS SELECT {sketches} FROM t")
        con.execute(f"CREATE MATERIALIZED VIEW u AS SELECT i % 50, {sketches} FROM t GROUP BY 1")
        con.execute("DELETE FROM t WHERE i = 7; UPDATE t SET w = 9 WHERE i = 8")
        con.execute("CREATE STREAM s (LIKE t)")
        con.execute("CREATE MATERIALIZED VIEW x AS SELECT robust_card_sketch(i) AS a FROM s")
        for rows in (100, 100_000):
            con.execute(f"INSERT INTO s FROM t LIMIT {rows}; DELETE FROM s WHERE i = 9")
        assert "pandas" not in sys.modules
    """
    subprocess.run([sys.executable, "-c", textwrap.dedent(script)], check=True)
