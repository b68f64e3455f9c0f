"""Turning a view's SELECT into a Definition, or saying which part cannot be maintained."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from .._engines.engine import Engine
from .._engines.model import Name
from .._engines.projection import ALL_ROWS
from .._functions import AGGREGATES, aggregate_name, new_sampler
from .._sql import lexer
from .._sql.conditions import unwrapped
from .._sql.lexer import Lexeme, Lexemes, keys_at, text_of
from .._sql.selects import clauses
from .catalog import Catalog
from .checks import Checks
from .definition import Definition, Measure, Output, View
from .group_by import GroupBy, without_grouping_calls
from .refusals import refusal
from .remedies import Clauses, needs_remedy, remedy
from .scope import Scope

_KINDS = {aggregate_name(kind): kind for kind in AGGREGATES}
_ON_READING = "Apply it when you read the view"
_WINDOWS = "use GROUP BY, and for a rolling window a join to a calendar table"
_COUNTED = (
    "it keeps sketches alone. A sum sketch is exact up to its capacity of keys, takes no negative "
    "weight, and skips rows whose key is NULL"
)


def analyse(engine: Engine, catalog: Catalog, name: Name, query: Lexemes) -> Definition:
    parts = clauses(lexer.requoted(query, engine.sql.quote))
    for keyword, lexemes in parts.items():
        if keyword not in ("select", "from", "where", "group by", "having"):
            advice = _ON_READING if keyword in ("order by", "limit") else "a view is one SELECT"
            raise refusal(name, f"{keyword.upper()} {text_of(lexemes)}".strip()[:80], advice)
        if not lexemes:
            raise refusal(name, f"an empty {keyword.upper()}", "complete it")
    if "select" not in parts or "from" not in parts:
        raise refusal(name, "this query", "write SELECT robust_card_sketch(key) FROM table")
    return _Analysis(engine, name, Scope(engine, catalog, name, parts["from"])).definition(parts)


class _Analysis:
    def __init__(self, engine: Engine, name: Name, scope: Scope) -> None:
        self._engine, self._schema, self._name, self._scope = engine, engine.schema, name, scope
        self._source, self._refusal = scope.relation, partial(refusal, name)
        self._checks = Checks(engine, name, scope.relation)
        self._measures: list[Measure] = []

    def definition(self, parts: Clauses) -> Definition:
        scope = self._scope
        if keys_at(parts["select"], 0, "distinct"):
            raise self._refusal("SELECT DISTINCT", _ON_READING)
        self._refuse_counts(parts)
        items = [self._item(lexemes) for lexemes in lexer.split(parts["select"])]
        if not self._measures:
            raise self._refusal("a query without a sketch", "add robust_card_sketch(key)")
        group_by = GroupBy(self._engine, self._name, scope, parts.get("group by", []), items)
        for group in group_by.groups:
            self._checks.check(group.expression, "the group")
        groups, outputs = group_by.groups, group_by.outputs(len(self._measures))
        where = text_of(scope.flat(parts.get("where", []))) or ALL_ROWS
        stream_id = scope.stream.id if scope.stream else None
        draft = Definition(*scope.source[1:], stream_id, where, groups, self._measures, outputs, [])
        texts = [*draft.expressions, *scope.join_expressions]
        read = {t.folded for text in texts for t in self._scan(text) if t.is_identifier}
        draft = replace(
            draft,
            columns=sorted(read & scope.source_columns),
            sets=group_by.sets,
            joins=scope.joins(read),
            alias=scope.alias,
        )
        self._checks.check_columns(View("", self._name, draft))
        final = _with_expressions(self._checks.checked(draft), self._engine.inspector.guarded)
        settings = self._schema.settings_bearing_on(final.expressions, self._source)
        return replace(final, settings=settings)

    def _refuse_counts(self, parts: Clauses) -> None:
        if not (found := needs_remedy(parts)):
            return
        sql, name = self._engine.sql, self._name
        is_here = self._schema.place([name.name]) == name
        view = sql.quote(name.name) if is_here else sql.qualified(name)
        statements = remedy(view, parts, sql.name)
        reason = "it keeps every group, so filter when you read it"
        reason = _COUNTED if needs_remedy({"select": parts["select"]}) else reason
        raise self._refusal(f"{text_of(found):.80}", f"{reason}. Run:\n{statements};\n", end="")

    def _item(self, lexemes: Lexemes) -> Output:
        if not lexemes or any(
            keys_at(lexemes, i, "columns", "(") or (i == 0 and t.key == "*")
            for i, t in enumerate(lexemes)
        ):
            raise self._refusal(f"the select item {text_of(lexemes)!r}", "name each column")
        first, calls = len(self._measures), list(self._calls(lexemes))
        name, called = None, next((t.folded for t in lexemes if t.folded.startswith("robust_")), "")
        if keys_at(lexemes, 1, ":") and lexemes[0].is_identifier:
            name, calls = lexemes[0].value, calls[2:]
        elif len(calls) > 2 and calls[-2].key == "as":
            name, calls = calls[-1].value, calls[:-2]
        elif self._ends_in_alias(self._scope.renamed(calls)):
            name, calls = calls[-1].value, calls[:-1]
        self._scope.check_unambiguous(without_grouping_calls(calls), self._sketches())
        typed, calls = calls, self._scope.renamed(calls)
        sketches = range(first, len(self._measures))
        if name is None and sketches:
            name = called
        elif name is None and (column := self._scope.column_named(calls)):
            name = self._scope.heading(column)
        elif name is None:
            name = text_of(typed if self._scope.alias else calls)
        for number, index in enumerate(sketches, 1):
            label = name if len(sketches) == 1 else f"{name}_{number}"
            self._measures[index] = replace(self._measures[index], label=label)
        return Output(name, text_of(calls), bool(sketches))

    def _sketches(self) -> str:
        """A further item for FROM, so that a select item over the sketches can be bound."""
        columns = (f"NULL AS _rs_s{i}" for i in range(len(self._measures) + 1))
        return f", (SELECT {', '.join(columns)})"

    def _ends_in_alias(self, lexemes: Lexemes) -> bool:
        """`x y` has an alias and `x IS NULL` has none. The engine's name for the column tells."""
        if len(lexemes) < 2 or not lexemes[-1].is_identifier or lexemes[-2].key in (".", "::"):
            return False
        item = text_of(without_grouping_calls(lexemes))
        query = f"SELECT {item} FROM {self._source}{self._sketches()}"
        if self._schema.bind_error(query):
            return lexemes[-2].key == ")"
        return self._schema.describe(query)[0][0] == lexemes[-1].value

    def _calls(self, lexemes: Lexemes) -> Iterator[Lexeme]:
        """The lexemes, with each sketch recorded as a measure and replaced by its column."""
        position = 0
        while position < len(lexemes):
            start, lexeme = position, lexemes[position]
            position += 1
            if lexeme.folded not in _KINDS or not keys_at(lexemes, position, "("):
                yield lexeme
                continue
            position = lexer.closing(lexemes, position) + 1
            call = lexemes[start:position]
            measure = self._measure(_KINDS[lexeme.folded], call)
            if keys_at(lexemes, position, "filter", "("):
                inside = lexemes[position + 2 : lexer.closing(lexemes, position + 1)]
                position += len(inside) + 3
                condition = self._scope.flat(inside[keys_at(inside, 0, "where") :])
                if not condition:
                    raise self._refusal("an empty FILTER", "write FILTER (WHERE condition)")
                measure = replace(measure, filter=text_of(condition))
            if keys_at(lexemes, position, "over"):
                raise self._refusal(f"{text_of(call)} OVER", _WINDOWS)
            yield lexer.replaced(call, f"_rs_s{len(self._measures)}")
            self._measures.append(measure)

    def _measure(self, kind: str, call: Lexemes) -> Measure:
        parameters, arguments = AGGREGATES[kind], lexer.split(call[2:-1])
        if len(arguments) - len(parameters) not in (0, 1) or not all(arguments):
            form = f"{aggregate_name(kind)}({', '.join(parameters)} [, options])"
            raise self._refusal(text_of(call), f"write {form}")
        given = dict(zip((*parameters, "options"), map(self._scope.flat, arguments), strict=False))
        sampler = new_sampler(kind, *(self._constant(given.get(n)) for n in ("f", "options")))
        key = unwrapped(given["key"][1:] if keys_at(given["key"], 0, "row", "(") else given["key"])
        members = _flat_members(key)
        weight, options = text_of(given.get("weight", [])) or None, sampler.options
        statistic = str(sampler.statistic)
        return Measure(
            "", statistic, options.capacity, options.noise, options.seed, members, weight
        )

    def _constant(self, lexemes: Lexemes | None) -> object:
        if lexemes is None:
            return None
        query = f"SELECT {text_of(lexemes)}"
        if self._schema.bind_error(query):
            raise self._refusal(text_of(lexemes), "f and options must be constant text")
        return self._engine.session.rows(query)[0][0]

    def _scan(self, expression: str) -> Lexemes:
        return list(lexer.scan(expression, self._engine.sql.name))


def _flat_members(key: Lexemes) -> list[str]:
    """((a, b), c) tells the same rows apart as (a, b, c), and each member needs one column."""
    parts = lexer.split(unwrapped(key))
    if len(parts) < 2:
        return [text_of(part) for part in parts]
    return [member for part in parts for member in _flat_members(part) or [""]]


def _with_expressions(definition: Definition, change: Callable[[str], str]) -> Definition:
    groups = [replace(group, expression=change(group.expression)) for group in definition.groups]
    measures = [
        replace(
            measure,
            keys=list(map(change, measure.keys)),
            weight=measure.weight and change(measure.weight),
            filter=measure.filter and change(measure.filter),
        )
        for measure in definition.measures
    ]
    joins = [
        replace(j, call=change(j.call), condition=change(j.condition)) for j in definition.joins
    ]
    where = change(definition.where)
    return replace(definition, where=where, groups=groups, measures=measures, joins=joins)
