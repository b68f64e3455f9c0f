"""Random writes, rollbacks and reopens: a view is exact below its capacity, and bounded above.

The runs are derandomised, and the sketches seeded. An interval is asked for at delta = 1e-9, so
with fresh seeds the false-alarm rate is below 1e-5.
"""

import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from support import Database

COLUMNS = "k INTEGER, u TEXT, g TEXT, w DOUBLE"
OPTIONS = "'capacity=4096, seed=3'"
# For each view: its group, filter, key, statistic, and what a key with the total weight w is worth.
VIEWS = {
    "reach": ("g", "1 = 1", "k", "card", "1"),
    "spend": ("g", "w <> 2", "(k, u)", "sum", "w"),
    "capped": ("'all'", "1 = 1", "(g, k)", "cap(3)", "CASE WHEN w > 3 THEN 3 ELSE w END"),
}
KEYS = st.none() | st.integers(0, 4)
GROUPS = st.sampled_from(["a", "b", None])
WEIGHTS = st.sampled_from([0, 0.5, 1, 2, 7, None])
ROWS = st.lists(
    st.tuples(KEYS, st.sampled_from(["x", None]), GROUPS, WEIGHTS), min_size=1, max_size=4
)
# A stream's DELETE may name only what each of its views kept.
ON_KEYS = st.sampled_from(
    [
        "k = 1",
        "k % 3 = 0",
        "k > 2000",
        "k > 4",
        "g = 'a'",
        "g IS NULL AND k < 3",
        "k IS NULL",
        "1 = 1",
    ]
)
ON_ROWS = ON_KEYS | st.sampled_from(["id % 2 = 0", "w >= 2", "u IS NULL", "id % 10 > 0"])
CHANGES = st.sampled_from(
    ["w = w / 2", "w = w + 1", "k = k + 1", "g = 'b'", "g = NULL", "w = NULL"]
)


class Writes(RuleBasedStateMachine):
    """The table t has views. The stream e has the same ones, and its rows are kept in `twin`."""

    def __init__(self, engine, seen):
        super().__init__()
        self.folder, self.seen = tempfile.TemporaryDirectory(), seen
        self.db = Database(engine, Path(self.folder.name))
        self.next_id, self.in_transaction = 0, False
        self.db(f"CREATE TABLE t (id INTEGER PRIMARY KEY, {COLUMNS})")
        self.db(f"CREATE TABLE twin ({COLUMNS}); CREATE STREAM e ({COLUMNS})")
        for name, (group, where, key, statistic, _) in VIEWS.items():
            sketch = {
                "card": f"robust_card_sketch({key}, {OPTIONS})",
                "sum": f"robust_sum_sketch({key}, w, {OPTIONS})",
            }.get(statistic, f"robust_concave_sketch({key}, w, '{statistic}', {OPTIONS})")
            for source in "te":
                self.db(
                    f"CREATE MATERIALIZED VIEW {source}_{name} AS SELECT {group} AS label, "
                    f"{sketch} AS s FROM {source} WHERE {where}" + " GROUP BY g" * (group == "g")
                )

    def teardown(self):
        self.db.con.close()
        self.folder.cleanup()

    def run(self, around, sql, parameters=()):
        (self.db.raw if around else self.db)(sql, parameters)

    def ids(self, count):
        self.next_id += count
        return self.next_id - count

    @rule(rows=ROWS, around=st.booleans())
    def insert(self, rows, around):
        for row in rows:
            self.run(around, "INSERT INTO t VALUES (?, ?, ?, ?, ?)", [self.ids(1), *row])
        for source in ("e", "twin"):
            self.db.con.executemany(f"INSERT INTO {source} VALUES (?, ?, ?, ?)", rows)

    @rule(group=GROUPS, around=st.booleans())
    def insert_past_the_capacity(self, group, around):
        rows = f"i % 5000, 'x', ?, 1 + i % 3 FROM {self.db.numbers(6000)}"
        self.run(around, f"INSERT INTO t SELECT {self.ids(6000)} + i, {rows}", [group])
        for source in ("e", "twin"):
            self.db(f"INSERT INTO {source} SELECT {rows}", [group])

    @rule(rows=ROWS, at=st.integers(0, 6), replace=st.booleans(), around=st.booleans())
    def upsert(self, rows, at, replace, around):
        self.next_id = max(self.next_id, 7)
        sql = "INSERT OR REPLACE INTO t VALUES (?, ?, ?, ?, ?)"
        if not replace:
            sql = sql.replace("OR REPLACE ", "") + " ON CONFLICT DO UPDATE SET w = t.w + excluded.w"
        self.run(around and not self.db.is_duck, sql, [at, *rows[0]])

    @rule(change=CHANGES, where=ON_ROWS, around=st.booleans())
    def update(self, change, where, around):
        self.run(around, f"UPDATE t SET {change} WHERE {where}")

    @rule(where=ON_ROWS, around=st.booleans())
    def delete(self, where, around):
        self.run(around, f"DELETE FROM t WHERE {where}")

    @rule(where=ON_KEYS)
    def delete_from_the_stream(self, where):
        self.db(f"DELETE FROM e WHERE {where}; DELETE FROM twin WHERE {where}")

    @rule(commit=st.booleans())
    def begin_or_end(self, commit):
        self.db(("COMMIT" if commit else "ROLLBACK") if self.in_transaction else "BEGIN")
        self.in_transaction = not self.in_transaction

    @rule(fold=st.booleans())
    def reopen(self, fold):
        if not fold:
            self.db.con.raw.close()
        self.db.reopen()
        self.in_transaction = False

    @precondition(lambda self: self.next_id)
    @rule()
    def read_through_the_wrapper(self):
        self.compare(self.db)

    @invariant()
    def read_around_the_wrapper(self):
        self.compare(self.db.raw)

    def compare(self, run):
        for name, (group, where, key, _, worth) in VIEWS.items():
            present = "k IS NOT NULL" if key == "k" else "1 = 1"
            for source, table in (("t", "t"), ("e", "twin")):
                truths = dict(
                    self.db.raw(
                        f"SELECT label, sum({worth}) FROM (SELECT {group} AS label, sum(w) AS w "
                        f"FROM {table} WHERE {where} AND {present} GROUP BY 1, {key.strip('()')}) "
                        "GROUP BY 1"
                    )
                )
                answers = run(
                    "SELECT label, robust_lower_bound(s, 1e-9), robust_upper_bound(s, 1e-9), "
                    f"robust_stderr(s) > 0 FROM {source}_{name}"
                )
                for label, lower, upper, sampled in answers:
                    assert lower <= (truths.pop(label, 0) or 0) <= upper
                    assert sampled or lower == upper
                    self.seen.add((source, bool(sampled)))
                assert not any(truths.values())


@pytest.mark.parametrize("engine", ["duckdb", "sqlite"])
def test_random_writes(engine):
    seen = set()
    run_state_machine_as_test(
        lambda: Writes(engine, seen),
        settings=settings(
            max_examples=6,
            stateful_step_count=20,
            derandomize=True,
            database=None,
            deadline=None,
            suppress_health_check=list(HealthCheck),
        ),
    )
    assert len(seen) == 4, "tables and streams were each checked when exact and when sampled"
