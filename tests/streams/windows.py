"""Random inserts, late rows, cutoffs and erasures on a stream, beside a table of its rows."""

import random
from collections import Counter
from contextlib import nullcontext
from datetime import datetime, timedelta

import pytest
from dashboards import LOOKUPS, VISITS, random_dashboard, random_row
from streams.support import committed

import resettable_sql as rs

LATENESS = 3
_START = datetime(2026, 2, 25, 22)
# For each declared type: the lateness, and a step of the test as a value of that type.
TIMES = {
    "BIGINT": ("3", lambda step: step - 5),
    "DOUBLE": ("0.75", lambda step: step / 4 - 1),
    "DECIMAL(9, 2)": ("1.5", lambda step: step / 2),
    "DATE": ("INTERVAL 3 DAY", lambda step: f"'{_START.date() + timedelta(step)}'"),
    "TIMESTAMP": ("INTERVAL 3 HOUR", lambda step: f"'{_START + timedelta(hours=step)}'"),
    "TIMESTAMPTZ": ("INTERVAL '3' HOUR", lambda step: f"'{_START + timedelta(hours=step)}+02:00'"),
}


class Window:
    """The stream `visits` with the view `kpi`, and the table `kept` with each row's step."""

    def __init__(self, db, seed):
        self.db, self.choose, self.clock = db, random.Random(seed), None
        kind = list(TIMES)[seed % len(TIMES)]
        lateness, self.time = TIMES[kind]
        watermark = f"WATERMARK FOR ts AS ts - {lateness}"
        db(f"{LOOKUPS}; CREATE TABLE kept {VISITS}")
        db(f"CREATE STREAM visits (LIKE kept, ts {kind}, {watermark})")
        db("ALTER TABLE kept ADD COLUMN step INTEGER")
        self.dashboard = random_dashboard(self.choose, db.is_duck)
        db(self.dashboard.create())
        # It may name a group of the stream's own that every set has.
        everywhere = set.intersection(*map(set, self.dashboard.sets))
        tests = {"v.country": "country = 'DE'", "v.day % 3": "day % 3 = 1", "paid": "paid"}
        groups = (self.dashboard.groups[place] for place in everywhere)
        self.tests = [tests[group] for group in groups if group in tests]

    def run(self, moves):
        for _ in range(moves):
            move = self.choose.choices([self.insert, self.delete, self.set_clock], [9, 8, 1])[0]
            with self.choose.choice([nullcontext, nullcontext, committed])(self.db):
                move()
            self.check()
        self.refuse_a_late_row()
        self.check()

    def insert(self):
        first = 0 if self.clock is None else self.clock - LATENESS
        steps = [first + self.choose.randrange(9) for _ in range(self.choose.choice([1, 5, 30]))]
        rows = [random_row(self.choose)[:-1] for _ in steps]
        given = ", ".join(f"{r}, {self.time(step)})" for r, step in zip(rows, steps, strict=True))
        if self.db.is_duck and self.choose.random() < 0.5:
            self.db(f"CREATE OR REPLACE TABLE arrivals AS VALUES {given}")
            self.db("INSERT INTO visits FROM arrivals")
        else:
            self.db(f"INSERT INTO visits VALUES {given}")
        counted = steps if self.clock is None else [max(step, self.clock) for step in steps]
        kept = ", ".join(f"{r}, {step})" for r, step in zip(rows, counted, strict=True))
        self.db.raw(f"INSERT INTO kept VALUES {kept}")
        self.clock = max(counted)

    def refuse_a_late_row(self):
        self.insert()
        steps = self.clock + 1, self.clock - LATENESS - 1
        rows = ", ".join(f"{random_row(self.choose)[:-1]}, {self.time(step)})" for step in steps)
        with pytest.raises(rs.InputError, match="behind the watermark"):
            self.db(f"INSERT INTO visits VALUES {rows}")

    def condition(self, depth):
        """For the stream, and for the table."""
        choose = self.choose
        if depth and choose.random() < 0.7:
            word = choose.choice([" AND ", " OR "])
            parts = [self.condition(depth - 1) for _ in range(2)]
            return tuple(f"({word.join(side)})" for side in zip(*parts, strict=True))
        if choose.random() < 0.55:
            step, equal = (self.clock or 0) - choose.randrange(-1, 12), choose.choice(["", "="])
            forms = f"ts <{equal} {self.time(step)}", f"{self.time(step)} >{equal} ts"
            return choose.choice(forms), f"step <{equal} {step}"
        keys = [f"user_id = {choose.randrange(9)}", "user_id % 3 = 0", "NOT user_id > 2"]
        return (choose.choice([*keys, *self.tests * 2]),) * 2

    def delete(self):
        on_stream, on_table = self.condition(self.choose.choice([0, 1, 2]))
        self.db(f"DELETE FROM {self.choose.choice(['visits', 'kpi'])} WHERE {on_stream}")
        self.db.raw(f"DELETE FROM kept WHERE {on_table}")

    def set_clock(self):
        if self.clock is not None:
            self.clock -= self.choose.randrange(6)
            self.db(f"ALTER STREAM visits SET CLOCK = {self.time(self.clock)}")
            self.db.raw(f"UPDATE kept SET step = {self.clock} WHERE step > {self.clock}")

    def check(self):
        """A group that counts nothing may have gone before its rows."""
        query = "SELECT g0, g1, level, s0_estimate, s1_estimate FROM kpi_estimates"
        sides = self.db(query), self.dashboard.exact(self.db, "kept").elements()
        found, exact = (Counter(r for r in rows if any(r[3:]) or r[2] == 3) for rows in sides)
        assert found == exact
