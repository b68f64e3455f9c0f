"""Reading a stream's DELETE as a condition whose subqueries can run apart from the sample."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

from .._engines.base import Engine
from .._predicates import checked_tokens
from .._sql import conditions, lexer
from .._sql.conditions import Condition, Existence, Junction, Link, Membership, Plain
from .._sql.lexer import Tokens, keys_at, text_of
from .._sql.parameters import Values
from .._sql.selects import clauses
from .._sql.statements import Statement, Write
from ..errors import StatementError
from .definition import Stream

Span = tuple[int, int]

# Operators that bind no tighter than = and IN do.
_LOOSE = {"=", "==", "<", ">", "<=", ">=", "<>", "!=", "not", "is", "isnull", "notnull", "in"}
_LOOSE |= {"between", "like", "ilike", "glob", "similar", "match", "regexp", "and", "or"}
_FORMS = (
    "Use key IN (SELECT ...), EXISTS (SELECT 1 FROM other WHERE other.id = key), USING, "
    "or a subquery of one value that does not read the stream"
)


@dataclass(frozen=True)
class Deletion:
    condition: Condition | None  # None deletes everything
    alias: str
    prefix: str  # the WITH clause


def read_deletion(
    engine: Engine, stream: Stream, statement: Statement, write: Write, values: Values
) -> Deletion:
    tokens = lexer.requoted(statement.tokens, engine.quote)
    rest, name = tokens[write.name_end :], stream.name.name
    if lexer.find(rest, "returning") < len(rest):
        raise StatementError(
            f"A DELETE on the stream {name} takes no RETURNING, which would reveal its sample. "
            "Remove the clause."
        )
    where = lexer.find(rest, "where")
    using = lexer.find(rest[:where], "using")
    alias = rest[keys_at(rest, 0, "as") : using]
    if len(alias) > 1 or not all(token.is_identifier for token in alias):
        raise StatementError(
            f"Cannot read {text_of(alias)!r:.80} after {name}. Start it with WHERE."
        )
    alias_sql, prefix = (
        engine.quote(alias[0].value if alias else name),
        text_of(tokens[: write.start]),
    )
    if using == len(rest):
        return Deletion(None, alias_sql, prefix)
    predicate = checked_tokens(
        text_of(rest[where + 1 :]) if rest[where:] else "1 = 1", engine.dialect
    )
    reader = _Reader(engine, stream, alias_sql, prefix, values)
    return Deletion(
        reader.condition(predicate, text_of(rest[using + 1 : where])), alias_sql, prefix
    )


class _Reader:
    """The engine's binder decides which side each name belongs to."""

    def __init__(self, engine: Engine, stream: Stream, alias: str, prefix: str, values: Values):
        self._engine, self._stream, self._alias = engine, stream, alias
        self._prefix, self._values = prefix, values
        self._shape = engine.qualified(stream.shape)
        described = engine.describe(f"SELECT * FROM {self._shape}")
        self._columns = {lexer.fold_case(name) for name, _ in described}

    def _refusal(self, tokens: Tokens, reason: str) -> StatementError:
        name = self._stream.name.name
        return StatementError(
            f"A DELETE on the stream {name} cannot use {text_of(tokens):.200}: {reason}."
        )

    def _problem(self, query: str) -> str | None:
        return self._engine.problem(f"{self._prefix} SELECT * FROM ({query})", self._values)

    def condition(self, predicate: Tokens, using: str) -> Condition:
        sources = ", ".join(filter(None, [f"{self._shape} AS {self._alias}", using]))
        if problem := self._problem(f"SELECT 1 FROM {sources} WHERE ({text_of(predicate)})"):
            raise self._refusal(predicate, problem)
        if not using:
            return conditions.parse(predicate, self._leaf)
        self._check_source(predicate, using)
        own: list[Tokens] = []
        joined: list[Tokens] = []
        for part in conditions.conjuncts(predicate):
            (joined if list(self._references(part, using)) else own).append(part)
        parts = [conditions.parse(part, self._leaf) for part in own]
        return Junction("AND", (*parts, self._existence(using, joined)))

    def _leaf(self, tokens: Tokens) -> Condition:
        if keys_at(tokens, 0, "exists") and lexer.is_bracketed(tokens[1:]):
            if self._problem(text_of(tokens[2:-1])):
                return self._correlated(tokens)
        else:
            at = max((i for i, t in conditions.outside_cases(tokens) if t.key == "in"), default=0)
            if at and lexer.opens_query(tokens, at + 1) and lexer.is_bracketed(tokens[at + 1 :]):
                return self._membership(tokens[:at], tokens[at + 1 :])
        spans = list(_subqueries(tokens))
        for start, end in spans:
            keyword = tokens[start - 1].key if start else ""
            if keyword in ("in", "any", "all", "some", "array") or self._problem(
                f"SELECT {text_of(tokens[start:end])}"
            ):
                raise self._refusal(
                    tokens, f"its subquery cannot run apart from the sample. {_FORMS}"
                )
        return Plain(text_of(tokens), self._own_columns(tokens, spans), _pieces(tokens, spans))

    def _membership(self, probe: Tokens, query: Tokens) -> Condition:
        negated = probe[-1].key == "not"
        probe = probe[: len(probe) - negated]
        if (
            not _is_operand(probe)
            or list(_subqueries(probe))
            or self._problem(text_of(query[1:-1]))
        ):
            reason = f"this subquery cannot run apart from the sample. {_FORMS}"
            raise self._refusal([*probe, lexer.replaced(query, "IN"), *query], reason)
        members = tuple(map(text_of, lexer.split(conditions.unwrapped(probe))))
        text = f"{text_of(probe)} IN {text_of(query)}"
        test = Membership(text, self._own_columns(probe, []), members, text_of(query[1:-1]))
        return Junction("NOT", (test,)) if negated else test

    def _correlated(self, tokens: Tokens) -> Condition:
        parts = clauses(tokens[1:])
        if text_of(parts.get("limit", [])) == "1":
            del parts["limit"]
        # An aggregate would give a row even when none matches.
        aggregated = any(token.key == "(" for token in parts.pop("select", []))
        if aggregated or set(parts) != {"from", "where"}:
            raise self._refusal(tokens, f"this subquery cannot run apart from the sample. {_FORMS}")
        source = text_of(parts["from"])
        self._check_source(tokens, source)
        return self._existence(source, conditions.conjuncts(parts["where"]))

    def _check_source(self, tokens: Tokens, source: str) -> None:
        if self._problem(f"SELECT 1 FROM {source}"):
            raise self._refusal(tokens, f"{source:.80} reads the stream. Join to it in WHERE")

    def _existence(self, source: str, conjuncts: list[Tokens]) -> Existence:
        filters, links, columns = ["1 = 1"], [], frozenset[str]()
        for part in conjuncts:
            if not self._problem(f"SELECT 1 FROM {source} WHERE {text_of(part)}"):
                filters.append(f"({text_of(part)})")
                continue
            if list(_subqueries(part)):
                raise self._refusal(part, f"it nests subqueries. {_FORMS}")
            spans = list(self._references(part, source))
            columns |= self._own_columns(part, spans)
            links.append(Link(_pieces(part, spans), self._equality(part, spans)))
        tests = " AND ".join(["1 = 1", *(f"({text_of(part)})" for part in conjuncts)])
        text = f"EXISTS (SELECT 1 FROM {source} WHERE {tests})"
        return Existence(text, columns, f"{source} WHERE {' AND '.join(filters)}", tuple(links))

    def _equality(self, tokens: Tokens, theirs: list[Span]) -> tuple[str, str] | None:
        at = next((i for i, t in conditions.outside_cases(tokens) if t.key in ("=", "==")), 0)
        left, right = tokens[:at], tokens[at + 1 :]
        if not (at and theirs and _is_operand(left) and _is_operand(right)):
            return None
        if theirs[-1][1] <= at and not self._own_columns(left, theirs):
            return text_of(left), text_of(right)
        shifted = [(start - at - 1, end - at - 1) for start, end in theirs]
        if theirs[0][0] > at and not self._own_columns(right, shifted):
            return text_of(right), text_of(left)
        return None

    def _references(self, tokens: Tokens, source: str) -> Iterator[Span]:
        """The names, outside subqueries, that are columns of `source`."""
        for start, end in _names(tokens, list(_subqueries(tokens))):
            query = f"SELECT {text_of(tokens[start:end])}"
            if not self._problem(f"{query} FROM {source}") and self._problem(query):
                yield start, end

    def _own_columns(self, tokens: Tokens, others: list[Span]) -> frozenset[str]:
        """The stream's columns that the tokens name outside the spans."""
        found, alias = set(), next(lexer.scan(self._alias, self._engine.dialect)).folded
        for position, token in enumerate(tokens):
            outside = not any(start <= position < end for start, end in others)
            whole_row = token.key == "#" or keys_at(tokens, position, "columns", "(")
            if outside and (
                whole_row or (token.key == "in" and _reads_table(tokens, position, self._engine))
            ):
                raise self._refusal(tokens, "name each column, and put other tables in a subquery")
        for start, end in _names(tokens, others):
            chain = [token.folded for token in tokens[start:end:2]]
            name = chain[1] if chain[0] == alias and len(chain) > 1 else chain[0]
            if name in self._columns:
                found.add(name)
            elif name in (alias, "rowid", "_rowid_", "oid"):
                raise self._refusal(
                    tokens, "a stream has no rows to number or read whole. Name a column"
                )
        return frozenset(found)


def _reads_table(tokens: Tokens, position: int, engine: Engine) -> bool:
    """SQLite's `key IN other`."""
    parts, _ = lexer.dotted(tokens, position + 1)
    return bool(parts and engine.locate(parts))


def _is_operand(tokens: Tokens) -> bool:
    return bool(tokens) and not any(t.key in _LOOSE for _, t in conditions.outside_cases(tokens))


def _subqueries(tokens: Tokens) -> Iterator[Span]:
    position = 0
    while position < len(tokens):
        if lexer.opens_query(tokens, position):
            end = lexer.closing(tokens, position) + 1
            yield position - (position > 0 and tokens[position - 1].key == "exists"), end
            position = end
        else:
            position += 1


def _names(tokens: Tokens, skipped: list[Span]) -> Iterator[Span]:
    """The dotted names that could be columns: not functions, types or units."""
    for start, token in enumerate(tokens):
        before = [t.key for t in tokens[max(start - 2, 0) : start]]
        if (
            not token.is_identifier
            or any(first <= start < last for first, last in skipped)
            or before[-1:] in (["."], ["::"], ["as"], ["collate"])
            or (
                before[:1] == ["interval"]
                and len(before) == 2
                and tokens[start - 1].kind != "symbol"
                and not before[1]
            )
        ):
            continue
        end = lexer.dotted(tokens, start)[1]
        if keys_at(tokens, end, "("):
            end -= 2  # a function, or a method of the name before it
        elif end < len(tokens) and tokens[end].kind == "string":
            continue
        if end > start:
            yield start, end


def _pieces(tokens: Tokens, spans: list[Span]) -> tuple[str, ...]:
    cuts = [0, *(edge for span in spans for edge in span), len(tokens)]
    return tuple(text_of(tokens[start:end]) for start, end in pairwise(cuts))
