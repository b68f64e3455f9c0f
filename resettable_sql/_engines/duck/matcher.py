"""Evaluating a stream's DELETE over a sample on DuckDB.

Subqueries run first, into temporary tables. Everything that then touches a sampled key, implicit
casts included, is inside TRY, so that an error is no match and prints nothing. Unless TRY is known
to catch all of its errors, it also runs in a private database.
"""

import re

import duckdb

from ..._sql.conditions import Existence, Link, Membership, Plain, Test
from ..._sql.lexer import fold_case, literal, replaced, scan, text_of
from ..._sql.parameters import Values
from ...errors import StatementError
from ..model import ROW
from ..roles import Matcher
from ..settings import reading
from . import plans
from .inspector import side_effect
from .mirror import Mirror
from .schema import DuckSchema
from .screening import try_catches_all
from .types import quoted


def collation_of(expression: plans.Node) -> str:
    return str((plans.type_of(expression).get("type_info") or {}).get("collation") or "")


class DuckMatcher(Matcher):
    def __init__(self, schema: DuckSchema, alias: str, prefix: str, values: Values) -> None:
        self._schema, self._session = schema, schema.session
        self._alias, self._prefix, self._values = alias, prefix, values
        self._tables: dict[str, str] = {}  # by the queries that filled them
        [(self._default_collation,)] = self._session.rows(f"SELECT {reading('default_collation')}")
        self._blank = ""
        self._scalars: list[str] = []
        self._values_of: dict[str, str] = {}  # the column for each subquery of one value
        self._mirror: Mirror | None = None
        self._mirrored: list[str] = []
        self._unadopted: list[tuple[str, str, list[str]]] = []

    def prepare(self, test: Test, blank: str) -> str:
        outer, self._blank = f"{blank} AS {self._alias}", blank
        if isinstance(test, Membership):
            return self._membership(test, outer)
        if isinstance(test, Existence):
            return self._existence(test, outer)
        assert isinstance(test, Plain)
        pieces = list(test.pieces)
        for place in range(1, len(pieces), 2):
            column = self._values_of.setdefault(pieces[place], f"_rs_value{len(self._values_of)}")
            table = self._run_apart(f"SELECT {pieces[place]} AS {column}")
            self._scalars += [table] * (table not in self._scalars)
            pieces[place] = f"({column})"  # the brackets may have been a function's
        return self._guarded(f"({' '.join(pieces)})::BOOLEAN", outer)

    def matching(self, relation: str, condition: str) -> list[int]:
        rest = f"{self._with_scalars(f'AS {self._alias}')} WHERE {condition}"
        collated = f"(SELECT {self._collated(relation)} FROM"
        query = f"SELECT _rs_row FROM {collated} {relation}) {rest}"
        self._schema.describe(query, self._values)
        if any(expression in condition for expression in self._mirrored):
            mirror = self._adopted()
            mirror.copy_tables(*(t for t in self._tables.values() if re.search(rf"{t}\b", rest)))
            return mirror.matching(relation, collated, rest, self._values)
        try:
            return [row for (row,) in self._session.rows(query, self._values)]
        except (duckdb.Error, UnicodeError):
            # The engine's text could quote a sampled key.
            raise StatementError(
                "The DELETE ran out of memory or was stopped. Simplify its predicate."
            ) from None

    def _collated(self, relation: str) -> str:
        """Select items that give its columns the stream's collations, where a default would win."""
        if not self._default_collation:
            return "*"
        items = [ROW]
        for name in (quoted(name) for name, _ in self._schema.describe(f"FROM {relation}")[1:]):
            [plan] = plans.bound(self._session.rows, name, self._blank)
            own = collation_of(plan)
            items.append(f"{name} COLLATE {quoted(own)} AS {name}" if own else name)
        return ", ".join(items)

    def drop_tables(self) -> None:
        if self._mirror:
            self._mirror.close()
        for table in self._tables.values():
            self._session.rows(f"DROP TABLE {table}")

    def _with_scalars(self, source: str) -> str:
        return ", ".join([source, *self._scalars])

    def _run_apart(self, query: str) -> str:
        """Only once, so that every view gets the same rows, even from a random query."""
        if query not in self._tables:
            table = f"temp.main._rs_apart{len(self._tables)}"
            self._session.rows(f"CREATE TEMP TABLE {table} AS {self._prefix} {query}", self._values)
            self._tables[query] = table
        return self._tables[query]

    def _guarded(self, expression: str, blank_source: str, *others: str) -> str:
        """`others` are the tables whose rows the expression sees beside the stream's."""
        scalars = self._scalars
        source = ", ".join([blank_source, *(f"(FROM {table} LIMIT 0)" for table in others)])
        source = self._with_scalars(source)
        self._schema.describe(f"SELECT 1 FROM {source} WHERE {expression} IS NULL", self._values)
        constant = self._with_constants(expression)
        [plan] = plans.bound(self._session.rows, constant, source)
        if reason := side_effect(plan):
            raise StatementError(f"A stream's DELETE cannot use this predicate: {reason}.")
        # On NULLs, only a mistake in the predicate itself can fail, such as a mistyped date.
        self._session.rows(f"SELECT count({expression}) FROM {source}", self._values)
        self._unadopted.append((constant, blank_source, [*scalars, *others]))
        if not try_catches_all(plan):
            self._mirrored.append(expression)
            columns = self._columns(constant, blank_source)
            self._adopted().check(constant, columns, *scalars, *others)
        return f"TRY({expression})"

    def _adopted(self) -> Mirror:
        """The private database, ready for the plain tests too, since a condition runs whole."""
        self._mirror = self._mirror or Mirror(self._schema, self._alias)
        while self._unadopted:
            expression, source, tables = self._unadopted.pop()
            self._mirror.adopt(expression, self._columns(expression, source), *tables)
        return self._mirror

    def _columns(self, expression: str, source: str) -> dict[str, str]:
        """The type of each column of the stream that the expression may name."""
        named = {lexeme.folded for lexeme in scan(expression, "duckdb")}
        described = self._schema.describe(f"FROM {source}")
        return {name: sql_type for name, sql_type in described if fold_case(name) in named}

    def _with_constants(self, expression: str) -> str:
        """A plan takes no parameters, and NULL in their place would fold away the calls nearby."""
        return text_of(
            [
                replaced([lexeme], self._constant(lexeme.text))
                if lexeme.kind == "parameter"
                else lexeme
                for lexeme in scan(expression, "duckdb")
            ]
        )

    def _constant(self, parameter: str) -> str:
        query = f"SELECT typeof({parameter}), CAST({parameter} AS VARCHAR)"
        [(sql_type, text)] = self._session.rows(query, self._values)
        if text is None:
            return "NULL"
        quoted = f"({' || chr(0) || '.join(map(literal, text.split(chr(0))))})"
        return quoted if sql_type == "VARCHAR" else f"CAST({quoted} AS {sql_type})"

    def _common_type(self, left: str, right: str, source: str) -> str | None:
        query = f"SELECT coalesce({left}, {right}) FROM {source}"
        if self._schema.bind_error(query, self._values):
            return None
        return self._schema.describe(query, self._values)[0][1]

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
        table = self._run_apart(f"SELECT {listed or '1 AS _rs_c0'} FROM {test.source}")
        tests = [f"{column} = {self._guarded(ours, outer)}" for column, ours in joins]
        failures = [f"TRY({ours} IS NULL) IS NULL" for _, ours in joins]
        if loose:
            together = f"({' AND '.join(loose)})"
            failed = " AND ".join([*tests, f"TRY({together} IS NULL) IS NULL"])
            failures.append(f"EXISTS (FROM {table} WHERE {failed})")
            tests.append(self._guarded(together, outer, table))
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
