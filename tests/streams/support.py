"""Shortcuts that the tests of streams share."""

import json
from contextlib import contextmanager

from support import ENGINE_ERRORS

import resettable_sql as rs
from resettable_sql._sketch import blob

ERRORS = (rs.Error, *ENGINE_ERRORS)


def counting(db, columns="k INTEGER, g TEXT", options=""):
    """The stream s, and the view v of its distinct k in each g."""
    db(f"CREATE STREAM s ({columns})")
    sketch = f"robust_card_sketch(k, '{options}')" if options else "robust_card_sketch(k)"
    db(f"CREATE MATERIALIZED VIEW v AS SELECT g, {sketch} AS n FROM s GROUP BY g")


def sampled(db, groups="ab"):
    """The same, with the keys below 4,000 in each group, of which about 900 are sampled."""
    counting(db, options="capacity=1024, seed=1")
    for group in groups:
        db(f"INSERT INTO s SELECT i, '{group}' FROM {db.numbers(4000)}")


def counts(db, view="v"):
    return dict(db(f"SELECT g, n_estimate FROM {view}_estimates"))


def steps(db):
    described = db("SELECT g, robust_describe(n) FROM v")
    return {group: json.loads(text)["steps"] for group, text in described}


def sample(db, group="a"):
    """What only a reader of the BLOB can know."""
    return blob.decode(db.value("SELECT n FROM v WHERE g = ?", [group])).keys.to_pylist()


@contextmanager
def rolled_back(db):
    db("BEGIN")
    try:
        yield
    finally:
        db("ROLLBACK")


@contextmanager
def undone(db):
    """Puts the stored bytes back too, where a rollback after a read would take a step."""
    saved = {table: db.raw(f"SELECT * FROM {table}") for table in db.private_tables("_state")}
    try:
        with rolled_back(db):
            yield
    finally:
        for table, rows in saved.items():
            db.raw(f"DELETE FROM {table}")
            for row in rows:
                db.raw(f"INSERT INTO {table} VALUES ({', '.join('?' * len(row))})", row)


@contextmanager
def committed(db):
    db("BEGIN")
    with_error = True
    try:
        yield
        with_error = False
    finally:
        db("ROLLBACK" if with_error else "COMMIT")


class Twins:
    """A stream s and a table t, with a view on s whose every answer t can give exactly."""

    def __init__(self, db, columns, key="k", group="g", weight="w", where="1 = 1"):
        self.db = db
        db(f"CREATE STREAM s ({columns})")
        db(f"CREATE TABLE t ({columns})")
        sketches = f"robust_card_sketch({key}) AS n, robust_sum_sketch({key}, {weight}) AS total"
        select = f"SELECT {group} AS label, {sketches} FROM s WHERE {where} GROUP BY 1"
        db(f"CREATE MATERIALIZED VIEW v AS {select}")
        # A tuple is never NULL.
        present = "1 = 1" if key.startswith("(") else f"{key} IS NOT NULL"
        self._exact = (
            f"SELECT label, count(*), coalesce(sum(total), 0) FROM (SELECT {group} AS label, "
            f"sum({weight}) AS total FROM t WHERE ({where}) AND {present} "
            f"GROUP BY 1, {key[1:-1] if key.startswith('(') else key}) GROUP BY 1"
        )

    def both(self, template, parameters=None):
        """Run a statement with @@ as the table, then as the stream."""
        for name in "ts":
            self.db(template.replace("@@", name), parameters)

    def stream(self):
        rows = self.db("SELECT label, n_estimate, total_estimate FROM v_estimates")
        return {label: (n, total) for label, n, total in rows if n}

    def table(self):
        return {label: (n, total) for label, n, total in self.db(self._exact)}

    def check(self):
        assert self.stream() == self.table() != {}
