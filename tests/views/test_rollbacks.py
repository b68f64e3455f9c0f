"""A rollback takes the sample back. The counter stays where a reader has seen it."""

from contextlib import suppress

import pytest
from support import ENGINE_ERRORS

from resettable_sql._sketch import blob, counters

READ = "SELECT s_estimate FROM v_estimates"


@pytest.fixture(params=["TABLE", "STREAM"])
def held(db, request):
    db(f"CREATE {request.param} t (k INTEGER, g INTEGER)")
    sketch = "robust_card_sketch(k, 'capacity=1024, seed=1')"
    db(f"CREATE MATERIALIZED VIEW v AS SELECT g, {sketch} AS s FROM t GROUP BY g")
    db(f"INSERT INTO t SELECT i, 0 FROM {db.numbers(4000)}; {READ}")
    db("DELETE FROM t WHERE k >= 3000")  # so that no step here has to thin the sample
    return db


def sketch(db):
    [(value,)] = db.raw("SELECT s FROM v")
    return blob.decode(value)


def add(db, start=5000):
    db(f"INSERT INTO t SELECT i, 0 FROM {db.numbers(start + 30, start)}")


def continues(after, shown, before):
    """One more step of the counter that was shown, over the sample from before."""
    assert after.keys == before.keys
    assert after.counter.step == shown.counter.step + 1 > before.counter.step + 1
    # A step lets each sum decay, and adds one draw to them all.
    draws = after.counter.memory - counters._DECAYS * shown.counter.memory
    assert draws == pytest.approx(draws[0], abs=1e-9)


@pytest.mark.parametrize("end", ["statement", "method", "failure", "close", "raw"])
def test_a_release_that_was_read_is_not_drawn_again(held, end):
    before = sketch(held)
    held("CREATE TABLE one (x INTEGER PRIMARY KEY); INSERT INTO one VALUES (1); BEGIN")
    add(held)
    held(READ)
    shown = sketch(held)
    if end == "failure":
        with suppress(*ENGINE_ERRORS):
            held(f"INSERT {'' if held.is_duck else 'OR ROLLBACK'} INTO one VALUES (1)")
        held("COMMIT" if held.is_duck else READ)
    elif end == "raw":
        held.con.raw.rollback()
        held("DELETE FROM t WHERE g = 9")
    else:
        {"statement": lambda: held("ROLLBACK"), "method": held.con.rollback, "close": held.reopen}[
            end
        ]()
    continues(sketch(held), shown, before)


@pytest.mark.parametrize("end", ["ROLLBACK", "COMMIT"])
def test_savepoints(held, end):
    if held.is_duck:
        pytest.skip("DuckDB has none")
    first = sketch(held)
    held("BEGIN")
    add(held)
    held(f"{READ}; SAVEPOINT mine")
    before = sketch(held)
    add(held, 6000)
    held(READ)
    shown = sketch(held)
    held("ROLLBACK TO mine")
    after = sketch(held)
    continues(after, shown, before)
    held(f"{READ}; {end}")
    if end == "COMMIT":
        assert sketch(held).counter == after.counter
    else:
        continues(sketch(held), after, first)


def test_what_nobody_read_leaves_no_trace_and_a_commit_takes_no_extra_step(held):
    before = held.raw("SELECT s FROM v")
    held("BEGIN")
    add(held)
    held("ROLLBACK")
    assert held("SELECT s FROM v") == before
    held("BEGIN")
    add(held)
    shown = held("SELECT s FROM v")
    held("COMMIT")
    assert held("SELECT s FROM v") == shown != before


def test_a_group_that_starts_anew_does_not_lend_its_counter(lite):
    """It holds for any coins. A seed would give both groups the same counter."""
    lite("CREATE STREAM t (k INTEGER, g INTEGER)")
    lite("CREATE MATERIALIZED VIEW v AS SELECT g, robust_card_sketch(k, 'capacity=1024') AS s "
         "FROM t GROUP BY g")  # fmt: skip
    fill = f"INSERT INTO t SELECT i, {{}} FROM {lite.numbers(4000)}"
    lite(fill.format(0))
    before = lite.raw("SELECT s FROM v")
    lite(
        f"BEGIN; TRUNCATE t; {fill.format(1)}; {fill.format(1)}; {fill.format(1)}; {READ}; ROLLBACK"
    )
    assert lite.raw("SELECT s FROM v") == before
