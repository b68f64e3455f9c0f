"""Evaluating a stream's DELETE over a sample on SQLite.

The tests run as typed, since copying a subquery's rows would change their affinity. Each subquery
first runs on its own, so that its errors do not depend on the sample, and nothing may call back
into code that could keep count.
"""

import re
import sqlite3

from ..._sql.conditions import Existence, Link, Membership, Plain, Test
from ..._sql.expressions import members
from ..._sql.lexer import scan
from ..._sql.parameters import Values
from ...errors import StatementError
from ..model import ROW
from ..roles import Matcher
from .inspector import LiteInspector
from .schema import LiteSchema

# These tell of the machine, in fixed words, and must stop the statement. Any other error is taken
# for a value's doing.
_MACHINE_ERRORS = {
    getattr(sqlite3, f"SQLITE_{name}")
    for name in "ABORT BUSY CANTOPEN CORRUPT FULL INTERRUPT IOERR LOCKED PROTOCOL".split()  # noqa: SIM905
}
# How EXPLAIN shows the collation of a comparison, and those of an index or a sort.
_COLLATIONS = re.compile(r"(.*)-(?:8|16[LB]E)|k\(\d+,(.*)\)", re.DOTALL)
_BUILT_IN_COLLATION = re.compile(r"-?(N\.)?(|B|BINARY|NOCASE|RTRIM)", re.IGNORECASE)


class LiteMatcher(Matcher):
    def __init__(self, schema: LiteSchema, alias: str, prefix: str, values: Values) -> None:
        self._schema, self._session = schema, schema.session
        self._alias, self._prefix, self._values = alias, prefix, values
        self._inspector = LiteInspector(schema)

    def prepare(self, test: Test, blank: str) -> str:
        query = f"{self._prefix} SELECT 1 FROM {blank} AS {self._alias} WHERE {test.text}"
        if problem := self._schema.bind_error(query, self._values):
            raise StatementError(f"Cannot run this DELETE: {problem}. Simplify its predicate.")
        reason = self._inspector.side_effect(query, self._values, timely=True)
        if reason := reason or self._user_collation(query):
            raise StatementError(f"A stream's DELETE cannot use this predicate: {reason}.")
        for subquery in _subqueries(test):
            every_value = f"SELECT count(*) FROM (SELECT DISTINCT * FROM ({subquery}))"
            self._session.rows(f"{self._prefix} {every_value}", self._values)
        # On NULLs, only a mistake in the predicate itself can fail.
        self._session.rows(query, self._values)
        return self._as_membership(test) if isinstance(test, Existence) else test.text

    def _user_collation(self, query: str) -> str | None:
        for opcode, operand in self._session.explain(query, self._values):
            found = _COLLATIONS.fullmatch(operand)
            if not found or opcode.startswith(("String", "Blob")):
                continue
            for name in (found[1] or found[2] or "").split(","):
                if not _BUILT_IN_COLLATION.fullmatch(name):
                    return f"the collation {name} is not built into SQLite. Use COLLATE BINARY"
        return None

    def _as_membership(self, test: Existence) -> str:
        """SQLite indexes the rows of an IN, but scans a correlated subquery once for each key."""
        joins = [sides for link in test.links if (sides := self._join(link, test.source))]
        if not joins:
            return test.text
        theirs, ours = (", ".join(side) for side in zip(*joins, strict=True))
        member = f"coalesce(({ours}) IN (SELECT {theirs} FROM {test.source}), 0)"
        return member if len(joins) == len(test.links) else f"{member} AND {test.text}"

    def _join(self, link: Link, source: str) -> tuple[str, str] | None:
        """The lists on each side of an equality, unless IN would compare in another collation."""
        if link.equality is None or "collate" in " ".join(link.equality).lower():
            return None
        theirs, ours = map(_members, link.equality)
        before, after = f"{self._prefix} SELECT ", f" FROM {source}"
        if any(self._inspector.collation(before, one, after, self._values) for one in theirs):
            return None
        return ", ".join(theirs), ", ".join(ours)

    def matching(self, relation: str, condition: str) -> list[int]:
        """SQLite has no TRY, so a range of rows that fails is halved until the row is alone."""
        # The unary plus hides the declared type from the user's converters.
        query = (
            f"{self._prefix} SELECT +{ROW} FROM {relation} AS {self._alias} "
            f"WHERE {ROW} BETWEEN $_rs_first AND $_rs_last AND {condition}"
        )
        if problem := self._schema.bind_error(query, self._within(0, 0)):
            raise StatementError(f"Cannot run this DELETE: {problem}. Simplify its predicate.")
        ends = self._session.rows(f"SELECT min({ROW}), max({ROW}) FROM {relation}")
        ranges = [(first, last) for first, last in ends if first is not None]
        matches = []
        while ranges:
            first, last = ranges.pop()
            try:
                matches += [row for (row,) in self._session.rows(query, self._within(first, last))]
            except (sqlite3.Error, UnicodeError) as error:  # its text need not be UTF-8
                if getattr(error, "sqlite_errorcode", 0) & 0xFF in _MACHINE_ERRORS:
                    raise
                if first < last:
                    middle = (first + last) // 2
                    ranges += [(first, middle), (middle + 1, last)]
        return matches

    def _within(self, first: int, last: int) -> Values:
        return {**self._values, "_rs_first": first, "_rs_last": last}


def _subqueries(test: Test) -> list[str]:
    """Queries that compute all that the test needs from other tables."""
    if isinstance(test, Membership):
        return [test.query]
    if isinstance(test, Plain):
        return [f"SELECT {scalar}" for scalar in test.pieces[1::2]]
    assert isinstance(test, Existence)
    theirs = [piece for link in test.links for piece in link.pieces[1::2]]
    theirs += [one for link in test.links if link.equality for one in _members(link.equality[0])]
    return [f"SELECT {', '.join(theirs) or 1} FROM {test.source}"]


def _members(expression: str) -> tuple[str, ...]:
    return members(list(scan(expression, "sqlite")))
