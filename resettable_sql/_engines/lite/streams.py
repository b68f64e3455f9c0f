"""Streams on SQLite."""

import re
import sqlite3
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from ..._sql.conditions import Existence, Membership, Plain, Test
from ..._sql.lexer import literal
from ..._sql.parameters import Values
from ...errors import Error, StatementError
from ..base import Matcher, Streams, facade_message
from ..messages import recovered, tagged_text
from ..model import Name
from .inspector import LiteInspector

if TYPE_CHECKING:
    from .engine import LiteEngine

# What a value can cause. Locks, interrupts and full disks must still stop the statement.
_VALUE_ERRORS = (sqlite3.SQLITE_ERROR, sqlite3.SQLITE_TOOBIG, sqlite3.SQLITE_MISMATCH)


def facade_error(error: Exception) -> Error | None:
    quoted = re.fullmatch(r"[^']*JSON path[^']*'(.*)'", str(error), re.DOTALL)
    return recovered(quoted[1].replace("''", "'")) if quoted else None


class LiteStreams(Streams):
    def __init__(self, engine: "LiteEngine") -> None:
        self._engine = engine

    def create_facade(self, name: Name, shape: Name) -> None:
        engine, refusal = self._engine, literal(tagged_text(StatementError(facade_message(name))))
        # Only a trigger can RAISE, but a bad JSON path fails with its own text in the message.
        engine.replace_view(
            name,
            f"SELECT s.* FROM (SELECT 1) LEFT JOIN {engine.local(shape)} AS s "
            f"WHERE json_extract('{{}}', {refusal})",
        )
        engine.rows(
            f"CREATE TRIGGER {engine.qualified(shape.beside(f'{shape.name}_guard'))} INSTEAD OF "
            f"INSERT ON {engine.local(name)} BEGIN SELECT RAISE(ABORT, {refusal}); END"
        )

    def staging(self, stream_id: str, columns_sql: str) -> AbstractContextManager[str]:
        return self._engine.scratch(f"{stream_id}_staging", columns_sql)

    @contextmanager
    def matcher(self, alias: str, prefix: str, values: Values) -> Iterator[Matcher]:
        yield _LiteMatcher(self._engine, alias, prefix, values)


class _LiteMatcher(Matcher):
    """Runs the tests as typed, since copying a subquery's rows would change their affinity.

    Each subquery first runs on its own, so its errors do not depend on the sample, and none may
    call a function that could keep count.
    """

    def __init__(self, engine: "LiteEngine", alias: str, prefix: str, values: Values) -> None:
        self._engine, self._alias, self._prefix, self._values = engine, alias, prefix, values

    def prepare(self, test: Test, blank: str) -> str:
        query = f"{self._prefix} SELECT 1 FROM {blank} AS {self._alias} WHERE {test.text}"
        if reason := LiteInspector(self._engine).side_effect(query, self._values, clocks=True):
            raise StatementError(f"A stream's DELETE cannot use this predicate: {reason}.")
        if isinstance(test, Membership):
            apart = [test.query]
        elif isinstance(test, Existence):
            theirs = [piece for link in test.links for piece in link.pieces[1::2]]
            theirs += [link.equality[0] for link in test.links if link.equality]
            apart = [f"SELECT {', '.join(theirs) or 1} FROM {test.source}"]
        else:
            assert isinstance(test, Plain)
            apart = [f"SELECT {scalar}" for scalar in test.pieces[1::2]]
        for subquery in apart:
            every_value = f"SELECT count(*) FROM (SELECT DISTINCT * FROM ({subquery}))"
            self._engine.rows(f"{self._prefix} {every_value}", self._values)
        self._engine.rows(query, self._values)
        return self._as_membership(test) if isinstance(test, Existence) else test.text

    def _as_membership(self, test: Existence) -> str:
        """SQLite indexes the rows of an IN, but scans a correlated subquery once for each key."""
        inspector = LiteInspector(self._engine)
        pairs = [
            link.equality
            for link in test.links
            if link.equality
            # IN would compare in the collation of the stream's side.
            and not inspector.collation(
                f"{self._prefix} SELECT ", link.equality[0], f" FROM {test.source}", self._values
            )
        ]
        if not pairs:
            return test.text
        theirs, ours = (", ".join(side) for side in zip(*pairs, strict=True))
        member = f"coalesce(({ours}) IN (SELECT {theirs} FROM {test.source}), 0)"
        return member if len(pairs) == len(test.links) else f"{member} AND {test.text}"

    def matching(self, relation: str, condition: str) -> list[int]:
        """SQLite has no TRY, so a range of rows that fails is halved until the row is alone."""
        query = (
            f"{self._prefix} SELECT _rs_row FROM {relation} AS {self._alias} "
            f"WHERE _rs_row BETWEEN $rs_first AND $rs_last AND {condition}"
        )
        self._engine.explain(query, {**self._values, "rs_first": 0, "rs_last": 0})
        ends = self._engine.rows(f"SELECT min(_rs_row), max(_rs_row) FROM {relation}")
        ranges = [(first, last) for first, last in ends if first is not None]
        matches = []
        while ranges:
            first, last = ranges.pop()
            try:
                found = self._engine.rows(
                    query, {**self._values, "rs_first": first, "rs_last": last}
                )
                matches += [row for (row,) in found]
            except sqlite3.Error as error:
                if getattr(error, "sqlite_errorcode", None) not in _VALUE_ERRORS:
                    raise
                if first < last:
                    middle = (first + last) // 2
                    ranges += [(first, middle), (middle + 1, last)]
        return matches
