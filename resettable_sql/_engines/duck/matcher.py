"""Evaluating a stream's DELETE over a sample on DuckDB.

Subqueries run first, into temporary tables. Everything that then touches a sampled key, implicit
casts included, is inside TRY, so that an error is no match and prints nothing.
"""

from typing import TYPE_CHECKING

import duckdb

from ..._sql.conditions import Existence, Link, Membership, Plain, Test
from ..._sql.parameters import Values
from ...errors import StatementError
from ..roles import Matcher
from .screening import Screener

if TYPE_CHECKING:
    from .engine import DuckEngine


class DuckMatcher(Matcher):
    def __init__(self, engine: "DuckEngine", alias: str, prefix: str, values: Values) -> None:
        self._engine, self._alias, self._prefix, self._values = engine, alias, prefix, values
        self._tables: list[str] = []
        self._scalars: list[str] = []

    def prepare(self, test: Test, blank: str) -> str:
        outer = f"{blank} AS {self._alias}"
        if isinstance(test, Membership):
            return self._membership(test, outer)
        if isinstance(test, Existence):
            return self._existence(test, outer)
        assert isinstance(test, Plain)
        pieces = list(test.pieces)
        for place in range(1, len(pieces), 2):
            column = f"_rs_value{len(self._tables)}"
            self._scalars.append(self._run_apart(f"SELECT {pieces[place]} AS {column}"))
            pieces[place] = column
        return self._guarded(f"({' '.join(pieces)})::BOOLEAN", self._with_scalars(outer))

    def matching(self, relation: str, condition: str) -> list[int]:
        source = self._with_scalars(f"{relation} AS {self._alias}")
        query = f"SELECT _rs_row FROM {source} WHERE {condition}"
        self._engine.describe(query, self._values)
        try:
            return [row for (row,) in self._engine.rows(query, self._values)]
        except duckdb.Error:
            # The engine's text could quote a sampled key.
            raise StatementError(
                "The DELETE ran out of memory or was stopped. Simplify its predicate."
            ) from None

    def drop_tables(self) -> None:
        for table in self._tables:
            self._engine.rows(f"DROP TABLE {table}")

    def _with_scalars(self, source: str) -> str:
        return ", ".join([source, *self._scalars])

    def _run_apart(self, query: str) -> str:
        table = f"temp.main._rs_apart{len(self._tables)}"
        self._engine.rows(f"CREATE TEMP TABLE {table} AS {self._prefix} {query}", self._values)
        self._tables.append(table)
        return table

    def _guarded(self, expression: str, blank_source: str) -> str:
        engine = self._engine
        engine.describe(f"SELECT 1 FROM {blank_source} WHERE {expression} IS NULL", self._values)
        if reason := Screener(engine, self._values).objection(expression, blank_source):
            raise StatementError(f"A stream's DELETE cannot use this predicate: {reason}.")
        # On NULLs, only a mistake in the predicate itself can fail, such as a mistyped date.
        engine.rows(f"SELECT count({expression}) FROM {blank_source}", self._values)
        return f"TRY({expression})"

    def _common_type(self, left: str, right: str, source: str) -> str | None:
        query = f"SELECT coalesce({left}, {right}) FROM {source}"
        if self._engine.problem(query, self._values):
            return None
        return self._engine.describe(query, self._values)[0][1]

    def _membership(self, test: Membership, outer: str) -> str:
        columns = [f"_rs_c{place}" for place in range(len(test.probes))]
        table = self._run_apart(f"FROM ({test.query}) AS _rs_q({', '.join(columns)})")
        probes, casts = [], []
        for probe, column in zip(test.probes, columns, strict=True):
            common = self._common_type(probe, column, f"{outer}, {table}")
            if common is None:
                raise StatementError(f"The two sides of {test.text} differ in type. Cast one.")
            probes.append(self._guarded(f"CAST(({probe}) AS {common})", outer))
            casts.append(f"CAST({column} AS {common})")
        table = self._run_apart(f"SELECT {', '.join(casts)} FROM {table}")
        return f"({', '.join(probes)}) IN (FROM {table})"

    def _existence(self, test: Existence, outer: str) -> str:
        wanted: dict[str, str] = {}

        def column_for(expression: str) -> str:
            # One name for each, in case it is a lambda's parameter that shadows the column.
            return wanted.setdefault(expression, f"_rs_c{len(wanted)}")

        joins, loose = [], []
        for link in test.links:
            if common := self._join_type(link, test.source, outer):
                theirs, ours = (f"CAST(({side}) AS {common})" for side in link.equality or ())
                joins.append((column_for(theirs), ours))
            else:
                pieces = (column_for(p) if i % 2 else p for i, p in enumerate(link.pieces))
                loose.append(f"({' '.join(pieces)})")
        listed = ", ".join(f"{expression} AS {column}" for expression, column in wanted.items())
        table = self._run_apart(f"SELECT {listed or 1} FROM {test.source}")
        tests = [f"{column} = {self._guarded(ours, outer)}" for column, ours in joins]
        failures = [f"TRY({ours} IS NULL) IS NULL" for _, ours in joins]
        if loose:
            together = f"({' AND '.join(loose)})"
            blank = f"{outer}, (FROM {table} LIMIT 0)"
            failed = " AND ".join([*tests, f"TRY({together} IS NULL) IS NULL"])
            failures.append(f"EXISTS (FROM {table} WHERE {failed})")
            tests.append(self._guarded(together, blank))
        # NULL and not false after an error, so that NOT EXISTS does not match either.
        return (
            f"CASE WHEN EXISTS (FROM {table} WHERE {' AND '.join(tests) or 'true'}) THEN true "
            f"WHEN {' OR '.join(failures) or 'false'} THEN NULL ELSE false END"
        )

    def _join_type(self, link: Link, source: str, outer: str) -> str | None:
        """The type in which an equality can be a hash join."""
        if link.equality is None:
            return None
        theirs, ours = link.equality
        other = f"({self._prefix} SELECT {theirs} AS _rs_theirs FROM {source})"
        return self._common_type(ours, "_rs_theirs", f"{outer}, {other}")
