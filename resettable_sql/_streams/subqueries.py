"""Separating what a predicate asks of a stream from what it asks of other tables.

The second part then runs apart from the sample. The engine's binder decides which side each name
belongs to.
"""

from collections.abc import Sequence

from .._engines.engine import Engine
from .._engines.model import ROW_IDS
from .._sql import conditions, lexer
from .._sql.conditions import Condition, Existence, Junction, Link, Membership, Plain
from .._sql.expressions import (
    Span,
    is_operand,
    is_query,
    members,
    names,
    outside,
    pieces,
    subqueries,
)
from .._sql.lexer import Lexemes, fold_case, keys_at, text_of
from .._sql.parameters import Values
from .._sql.selects import clauses
from .._views.targets import Target
from ..errors import StatementError

# Each test costs several queries to check, and SQLite cannot chain 1,000 of them.
MAX_TESTS = 500
_TAKE_MANY_ROWS = ("in", "any", "all", "some", "array")
_INSEPARABLE = (
    "this subquery cannot run apart from the sample. Use key IN (SELECT ...), "
    "EXISTS (SELECT 1 FROM other WHERE other.id = key), USING, "
    "or a subquery of one value that does not read the stream"
)


class Separator:
    """`alias` is what the predicate calls the stream, and `prefix` is its WITH clause."""

    def __init__(self, engine: Engine, target: Target, alias: str, prefix: str, values: Values):
        self._schema, self._sql = engine.schema, engine.sql
        self._subject, self._alias = target.subject, fold_case(alias)
        self._prefix, self._values = prefix, values
        self._stream = f"{target.relation()} AS {engine.sql.quote(alias)}"
        self._problems: dict[str, str | None] = {}
        self._columns = self._columns_of(self._stream)
        self._tests = 0

    def condition(self, predicate: Lexemes, using: str) -> Condition:
        sources = f"{self._stream}, {using}" if using else self._stream
        if problem := self._problem(_filtering(sources, predicate)):
            raise self._refusal(predicate, problem)
        if not using:
            return conditions.parse(predicate, self._test)
        self._check_source(predicate, using)
        own: list[Condition] = []
        filters, links = [], []
        for part in conditions.conjuncts(predicate):
            if self._binds(part, self._stream) and not self._references(part, using):
                own.append(conditions.parse(part, self._test))
            # Without the stream, a column of it named `user` would still bind, as a function.
            elif self._binds(part, using) and not self._reads_stream(part, using):
                filters.append(part)
            else:
                links.append(part)
        return Junction("AND", (*own, self._existence(using, filters, links)))

    def _refusal(self, lexemes: Lexemes, reason: str) -> StatementError:
        part = f"{text_of(lexemes):.200}"
        return StatementError(f"A DELETE on {self._subject} cannot use {part}: {reason}.")

    def _problem(self, query: str) -> str | None:
        if query not in self._problems:
            whole = f"{self._prefix} {query}"
            self._problems[query] = self._schema.bind_error(whole, self._values)
        return self._problems[query]

    def _binds(self, test: Lexemes, source: str) -> bool:
        return not self._problem(_filtering(source, test))

    def _columns_of(self, source: str) -> set[str]:
        described = self._schema.describe(f"{self._prefix} SELECT * FROM {source}", self._values)
        return {fold_case(name) for name, _ in described}

    def _check_source(self, lexemes: Lexemes, source: str) -> None:
        if self._problem(f"SELECT 1 FROM {source}"):
            raise self._refusal(lexemes, f"{source:.80} reads the stream. Join to it in WHERE")

    def _test(self, lexemes: Lexemes) -> Condition:
        self._tests += 1
        check_count(self._subject, self._tests)
        if keys_at(lexemes, 0, "exists") and is_query(lexemes[1:]):
            if self._problem(f"SELECT {text_of(lexemes)}"):
                return self._correlated(lexemes)
        else:
            at = max((i for i, t in conditions.outside_cases(lexemes) if t.key == "in"), default=0)
            if at and is_query(lexemes[at + 1 :]):
                return self._membership(lexemes, at)
        return self._plain(lexemes)

    def _plain(self, lexemes: Lexemes) -> Plain:
        spans = subqueries(lexemes)
        for start, end in spans:
            if (start and lexemes[start - 1].key in _TAKE_MANY_ROWS) or self._problem(
                f"SELECT {text_of(lexemes[start:end])}"
            ):
                raise self._refusal(lexemes, _INSEPARABLE)
        return Plain(text_of(lexemes), self._own_columns(lexemes, spans), pieces(lexemes, spans))

    def _membership(self, lexemes: Lexemes, keyword: int) -> Condition:
        negated = lexemes[keyword - 1].key == "not"
        probe, bracketed = lexemes[: keyword - negated], lexemes[keyword + 1 :]
        query = text_of(bracketed[1:-1])
        if not is_operand(probe) or subqueries(probe) or self._problem(f"SELECT 1 FROM ({query})"):
            raise self._refusal(lexemes, _INSEPARABLE)
        text = f"{text_of(probe)} IN ({query})"
        test = Membership(text, self._own_columns(probe, []), members(probe), query)
        return Junction("NOT", (test,)) if negated else test

    def _correlated(self, lexemes: Lexemes) -> Existence:
        parts = clauses(lexemes[1:])
        if text_of(parts.get("limit", [])) == "1":
            del parts["limit"]
        selected = lexer.split(parts.pop("select", []))
        if set(parts) != {"from", "where"} or not all(map(_is_inert, selected)):
            raise self._refusal(lexemes, _INSEPARABLE)
        source = text_of(parts["from"])
        self._check_source(lexemes, source)
        filters: list[Lexemes] = []
        links: list[Lexemes] = []
        for part in conditions.conjuncts(parts["where"]):
            (filters if self._binds(part, source) else links).append(part)
        return self._existence(source, filters, links)

    def _existence(self, source: str, filters: list[Lexemes], joins: list[Lexemes]) -> Existence:
        links, columns = [], frozenset[str]()
        joins = [self._qualified(part, source) for part in joins]
        for part in joins:
            if subqueries(part):
                raise self._refusal(part, _INSEPARABLE)
            theirs = self._references(part, source)
            columns |= self._own_columns(part, theirs)
            links.append(Link(pieces(part, theirs), self._equality(part, theirs)))
        filtered = f"{source} WHERE {conditions.all_of(list(map(text_of, filters)))}"
        return Existence.of(columns, filtered, links)

    def _qualified(self, lexemes: Lexemes, source: str) -> Lexemes:
        """Within a subquery DuckDB takes an outer column named `user` for the function."""
        qualifier = list(lexer.scan(f"{self._sql.quote(self._alias)}.", self._sql.name))
        others, spelt = self._references(lexemes, source), list(lexemes)
        for start, _ in reversed(list(names(lexemes, others))):
            lexeme = lexemes[start]
            if lexeme.folded in self._columns and not self._problem(f"SELECT {lexeme.text}"):
                spelt[start:start] = qualifier
        return spelt

    def _equality(self, lexemes: Lexemes, theirs: list[Span]) -> tuple[str, str] | None:
        at = next((i for i, t in conditions.outside_cases(lexemes) if t.key in ("=", "==")), 0)
        left, right = lexemes[:at], lexemes[at + 1 :]
        if not (theirs and is_operand(left) and is_operand(right)):
            return None
        if theirs[-1][1] <= at and not self._own_columns(lexemes, [*theirs, (at, len(lexemes))]):
            return text_of(left), text_of(right)
        if theirs[0][0] > at and not self._own_columns(lexemes, [(0, at), *theirs]):
            return text_of(right), text_of(left)
        return None

    def _references(self, lexemes: Lexemes, source: str) -> list[Span]:
        """The names, outside subqueries, that are columns of `source`."""
        found = []
        for start, end in names(lexemes, subqueries(lexemes)):
            query = f"SELECT {text_of(lexemes[start:end])}"
            # NULL and current_date bind with no table at all, but so does a column named `user`.
            if not self._problem(f"{query} FROM {source}") and (
                self._problem(query) or lexemes[start].folded in self._columns_of(source)
            ):
                found.append((start, end))
        return found

    def _reads_stream(self, lexemes: Lexemes, source: str) -> bool:
        others = [*subqueries(lexemes), *self._references(lexemes, source)]
        return any(lexemes[start].folded in self._columns for start, _ in names(lexemes, others))

    def _own_columns(self, lexemes: Lexemes, others: Sequence[Span]) -> frozenset[str]:
        """The stream's columns that the lexemes name outside the spans."""
        if any(self._reads_unnamed(lexemes, position) for position in outside(lexemes, others)):
            raise self._refusal(lexemes, "name each column, and put other tables in a subquery")
        found = set()
        for start, end in names(lexemes, others):
            chain = [fold_case(lexeme.value) for lexeme in lexemes[start:end:2]]
            name = chain[1] if chain[0] == self._alias and len(chain) > 1 else chain[0]
            if name in self._columns:
                found.add(name)
            elif name == self._alias or name in ROW_IDS:
                raise self._refusal(
                    lexemes, "a stream has no rows to number or read whole. Name a column"
                )
        return frozenset(found)

    def _reads_unnamed(self, lexemes: Lexemes, position: int) -> bool:
        """DuckDB's #1 and COLUMNS(...), and SQLite's `key IN other`."""
        if lexemes[position].key == "in":
            parts, end = lexer.dotted(lexemes, position + 1)
            end = lexer.closing(lexemes, end) + 1 if keys_at(lexemes, end, "(") else end
            operand = text_of(lexemes[position + 1 : end])
            # On DuckDB the operand is a list or a text, and binds as an expression.
            return bool(
                parts
                and self._problem(f"SELECT {operand} FROM {self._stream}")
                and not self._problem(f"SELECT 1 FROM {operand}")
            )
        return lexemes[position].key == "#" or keys_at(lexemes, position, "columns", "(")


def check_count(subject: str, tests: int) -> None:
    if tests > MAX_TESTS:
        raise StatementError(
            f"A DELETE on {subject} joins more than {MAX_TESTS} conditions with "
            "AND and OR. Use key IN (...), or put the keys in a table."
        )


def _filtering(source: str, predicate: Lexemes) -> str:
    return f"SELECT 1 FROM {source} WHERE ({conditions.flattened(predicate)})"


def _is_inert(item: Lexemes) -> bool:
    """Whether EXISTS can do without this select item.

    An aggregate gives a row even when none matches, and an alias can shadow a column in WHERE.
    """
    item = item[keys_at(item, 0, "distinct") :]
    return len(item) % 2 == 1 and all(lexeme.key == "." for lexeme in item[1::2])
