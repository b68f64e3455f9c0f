"""Wherever Ctrl-C lands, the connection is left as it was, and goes on committing."""

import contextlib
import sys
from pathlib import Path

import pytest

import resettable_sql as rs

# One that lands in a finalizer is printed and dropped, as in any Python program.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
# The code that changes the connection's state, and that which runs its `with` statements.
STATEFUL = (str(Path(rs.__file__).parent / "_engines"), contextlib.__file__)
VIEW = "CREATE MATERIALIZED VIEW v AS SELECT robust_sum_sketch(k, 1) AS n FROM {}"
TOTAL = "SELECT n_estimate FROM v_estimates"


class Presses:
    """Raises KeyboardInterrupt at one place in each run, of those where Python hears a signal."""

    def __init__(self):
        self.places, self.last = set(), None

    def during(self, work):
        """Whether it found a new place. The error is kept, as a notebook keeps it."""
        known = len(self.places)
        try:
            sys.setprofile(self._press)
            work()
        except KeyboardInterrupt as error:
            self.error = error
        finally:
            sys.setprofile(None)
        return len(self.places) > known

    def _press(self, frame, event, _):
        code, caller = frame.f_code, frame.f_back
        # A profiler sees no call into DuckDB, so the return from `rows` stands for its end.
        is_heard = event in ("call", "c_return") or (event, code.co_name) == ("return", "rows")
        place = event, code, frame.f_lineno, caller.f_code, caller.f_lineno
        if is_heard and code.co_filename.startswith(STATEFUL) and place not in self.places:
            self.places.add(place)
            self.last = place
            raise KeyboardInterrupt


def assert_no_transaction(db, place):
    try:
        db.raw("BEGIN")
    except Exception as error:
        pytest.fail(f"{error} after {place}")
    db.raw("ROLLBACK")


@pytest.mark.parametrize("source", ["STREAM", "TABLE"])
def test_a_write_and_a_read(db, source):
    db(f"CREATE {source} s (k INTEGER); {VIEW.format('s')}")
    presses, total = Presses(), 0
    if not db.is_duck:
        db.con.text_factory, db.con.isolation_level = bytes, None
        patience = db.raw("PRAGMA busy_timeout")
    while presses.during(lambda: (db("INSERT INTO s VALUES (1)"), db(TOTAL))):
        assert_no_transaction(db, presses.last)
        if not db.is_duck:
            assert db.con.text_factory is bytes, presses.last
            assert db.raw("PRAGMA busy_timeout") == patience, presses.last
        before, total = total, db.value(TOTAL)
        assert total in (before, before + 1), presses.last
        # What is remembered about the connection must not outlive a change that goes around it.
        db.raw("BEGIN")
        db("INSERT INTO s VALUES (1)")
        db.raw("ROLLBACK")
        assert db.value(TOTAL) == total, presses.last
    assert len(presses.places) > 100
    db.reopen()
    assert db.value(TOTAL) == total + 1


def test_a_transaction_on_sqlite_keeps_its_earlier_writes(lite):
    lite(f"CREATE STREAM s (k INTEGER); {VIEW.format('s')}")
    presses = Presses()
    lite("BEGIN; INSERT INTO s VALUES (1)")
    while presses.during(lambda: lite("INSERT INTO s VALUES (2), (3)")):
        assert lite.con.in_transaction, presses.last
        assert lite.value(TOTAL) % 2 == 1, presses.last
    lite("ROLLBACK")
    assert lite.value(TOTAL) == 0


def test_a_fold_before_a_transactions_first_read_leaves_it_open(lite):
    lite(f"CREATE TABLE s (k INTEGER); {VIEW.format('s')}")
    presses, is_new = Presses(), True
    while is_new:
        lite("BEGIN; INSERT INTO s VALUES (1); COMMIT; BEGIN")
        is_new = presses.during(lambda: lite(TOTAL))
        assert lite.con.in_transaction, presses.last
        assert lite.value(TOTAL) == lite.value("SELECT count(*) FROM s"), presses.last
        lite("COMMIT")


def test_a_write_to_another_database_leaves_the_search_path(duck):
    duck(f"ATTACH ':memory:' AS far; USE far; CREATE TABLE s (k INTEGER); {VIEW.format('s')}")
    duck("USE data")
    presses, path = Presses(), "SELECT current_setting('search_path')"
    before = duck.raw(path)
    while presses.during(lambda: duck("INSERT INTO far.s VALUES (1)")):
        assert_no_transaction(duck, presses.last)
        assert duck.raw(path) == before, presses.last
    assert duck.value("SELECT n_estimate = (SELECT count(*) FROM far.s) FROM far.v_estimates")
