"""Turning a view's SELECT into a Definition, or saying which part cannot be maintained."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from .._engines.engine import Engine
from .._engines.model import Name
from .._functions import AGGREGATES, aggregate_name, new_sampler
from .._sql import lexer
from .._sql.conditions import unwrapped
from .._sql.grouping import grouping_sets
from .._sql.lexer import Lexeme, Lexemes, fold_case, keys_at, text_of
from .._sql.selects import clauses
from .catalog import Catalog
from .checks import Checks
from .definition import ALL_ROWS, SET_ALIAS, Definition, Grouping, Measure, Output, View
from .refusals import refusal
from .remedies import Clauses, needs_remedy, remedy
from .scope import Scope
from .subexpressions import Spelling, spelling, substituted

MAX_SETS = 64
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
        self._groups: dict[Spelling, Grouping] = {}

    def definition(self, parts: Clauses) -> Definition:
        scope = self._scope
        if keys_at(parts["select"], 0, "distinct"):
            raise self._refusal("SELECT DISTINCT", _ON_READING)
        self._refuse_counts(parts)
        items = [self._item(lexemes) for lexemes in lexer.split(parts["select"])]
        if not self._measures:
            raise self._refusal("a query without a sketch", "add robust_card_sketch(key)")
        sets = self._sets(parts.get("group by", []), items)
        for group in self._groups.values():
            self._checks.check(group.expression, "the group")
        outputs = [self._output(item, sets) for item in items]
        self._check_outputs(items, outputs)
        where = text_of(self._flat(parts.get("where", []))) or ALL_ROWS
        stream_id, groups = scope.stream.id if scope.stream else None, list(self._groups.values())
        draft = Definition(*scope.source[1:], stream_id, where, groups, self._measures, outputs, [])
        texts = [*draft.expressions, *scope.join_expressions]
        read = {t.folded for text in texts for t in self._scan(text) if t.is_identifier}
        draft = replace(
            draft,
            columns=sorted(read & scope.source_columns),
            sets=sets if len(sets) > 1 else [],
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
        statements = remedy(view, parts, sql.name, self._alias_of)
        reason = "a group can leave and return, so filter on reading"
        reason = _COUNTED if needs_remedy({"select": parts["select"]}) else reason
        raise self._refusal(f"{text_of(found):.80}", f"{reason}. Run:\n{statements};\n", end="")

    def _alias_of(self, item: Lexemes) -> str:
        """A guess that needs no binding, for a remedy."""
        ends_in_name = len(item) > 1 and item[-1].is_identifier and item[-1].key != "end"
        return item[-1].text if ends_in_name and item[-2].key in ("as", ")") else ""

    def _flat(self, lexemes: Lexemes) -> list[Lexeme]:
        if problem := self._scope.ambiguity(lexemes):
            raise self._refusal(f"{text_of(lexemes):.80}", problem)
        return self._scope.flat(lexemes)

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
        elif self._ends_in_alias(self._scope.flat(calls)):
            name, calls = calls[-1].value, calls[:-1]
        if problem := self._scope.ambiguity(_without_aggregates(calls)):
            raise self._refusal(f"{text_of(lexemes):.80}", problem)
        calls, sketches = self._scope.flat(calls), range(first, len(self._measures))
        if name is None:
            column = self._column_named(calls)
            name = called if sketches else self._scope.heading(column) if column else text_of(calls)
        for number, index in enumerate(sketches, 1):
            label = name if len(sketches) == 1 else f"{name}_{number}"
            self._measures[index] = replace(self._measures[index], label=label)
        return Output(name, text_of(calls), bool(sketches))

    def _ends_in_alias(self, lexemes: Lexemes) -> bool:
        """`x y` has an alias and `x IS NULL` has none. The engine's name for the column tells."""
        if len(lexemes) < 2 or not lexemes[-1].is_identifier or lexemes[-2].key in (".", "::"):
            return False
        sketches = ", ".join(f"NULL AS _rs_s{i}" for i in range(len(self._measures) + 1))
        item = text_of(_without_aggregates(lexemes))
        query = f"SELECT {item} FROM {self._source}, (SELECT {sketches})"
        if self._schema.bind_error(query):
            return lexemes[-2].key == ")"
        return self._schema.describe(query)[0][0] == lexemes[-1].value

    def _column_named(self, lexemes: Lexemes) -> str | None:
        return self._scope.column_named(unwrapped(lexemes))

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
                condition = self._flat(inside[keys_at(inside, 0, "where") :])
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
        given = dict(zip((*parameters, "options"), map(self._flat, arguments), strict=False))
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

    def _sets(self, clause: Lexemes, items: list[Output]) -> list[list[int]]:
        """The grouping sets, as positions among the groups, which this records."""
        if text_of(clause).lower() == "all":
            plain = (self._scan(item.expression) for item in items if not item.holds_sketch)
            return [[self._place(each) for each in plain if each == _without_aggregates(each)]]
        sets = grouping_sets(clause, MAX_SETS)
        if len(sets) > MAX_SETS:
            reason = f"it has more than {MAX_SETS} grouping sets. List the ones that you read"
            raise self._refusal(f"GROUP BY {text_of(clause):.80}", reason)
        return [sorted({self._place(self._group(part, items)) for part in each}) for each in sets]

    def _place(self, lexemes: Lexemes) -> int:
        alias = self._column_named(lexemes) or f"_rs_g{len(self._groups)}"
        group = Grouping(text_of(unwrapped(lexemes)), "", alias)
        self._groups.setdefault(spelling(lexemes), group)
        return list(self._groups).index(spelling(lexemes))

    def _group(self, lexemes: Lexemes, items: list[Output]) -> Lexemes:
        text, named = text_of(lexemes), None
        if text.isdecimal():
            named = items[int(text) - 1 : int(text)] if len(text) < 6 else []
        elif len(lexemes) == 1 and lexemes[0].is_identifier and not self._scope.has(lexemes):
            named = [item for item in items if fold_case(item.name) == lexemes[0].folded] or None
        if named is None:
            return self._scan(text_of(self._flat(lexemes)))
        if not named or named[0].holds_sketch:
            raise self._refusal(f"GROUP BY {text}", "name a select item that holds no sketch")
        return self._scan(named[0].expression)

    def _output(self, item: Output, sets: list[list[int]]) -> Output:
        """The item over the groups' aliases."""
        lexemes, sql = list(self._scan(item.expression)), self._engine.sql
        for start, end in reversed(list(_grouping_calls(lexemes))):
            bits = self._grouping(lexemes[start:end], sets)
            lexemes[start:end] = [lexer.replaced(lexemes[start:end], bits)]
        aliases = {words: sql.quote(group.alias) for words, group in self._groups.items()}
        # A column needs no other name, unless it is the whole item.
        texts = {w: a for w, a in aliases.items() if len(w) > 1 or "_rs_g" in a}
        source = f"{self._source}, (SELECT {', '.join(self._sketch_columns())})"
        reading_of = partial(self._engine.inspector.reading_of, source=source)
        whole = aliases.get(spelling(lexemes))
        return replace(item, expression=whole or text_of(substituted(lexemes, texts, reading_of)))

    def _grouping(self, call: Lexemes, sets: list[list[int]]) -> str:
        """grouping(a, b) has a bit for each argument, which is 1 in the sets that leave it out."""
        known, arguments = list(self._groups), list(map(spelling, lexer.split(call[2:-1])))
        if not (0 < len(arguments) < 64 and set(arguments) <= set(known)):
            raise self._refusal(text_of(call), "give it expressions that GROUP BY names")
        bits = ("".join("01"[known.index(a) not in each] for a in arguments) for each in sets)
        values = [int(each, 2) for each in bits]
        cases = " ".join(f"WHEN {place} THEN {value}" for place, value in enumerate(values))
        return f"CAST({f'CASE {SET_ALIAS} {cases} END' if len(sets) > 1 else 0} AS BIGINT)"

    def _sketch_columns(self) -> list[str]:
        sketches = (f"CAST(NULL AS BLOB) AS _rs_s{i}" for i in range(len(self._measures)))
        return [*sketches, f"0 AS {SET_ALIAS}"]

    def _check_outputs(self, items: list[Output], outputs: list[Output]) -> None:
        quote = self._engine.sql.quote
        columns = [f"{group.expression} AS {quote(group.alias)}" for group in self._groups.values()]
        grouped = f"(SELECT {', '.join(columns + self._sketch_columns())} FROM {self._source})"
        names = [fold_case(output.name) for output in outputs]
        for item, output in zip(items, outputs, strict=True):
            if names.count(fold_case(output.name)) > 1:
                raise self._refusal(f"two columns named {output.name}", "name each with AS")
            query = f"SELECT 1 FROM {grouped} WHERE ({output.expression}) IS NULL"
            if problem := self._schema.bind_error(query):
                reason = "a select item may use only sketches and what GROUP BY names"
                part = item.name if item.holds_sketch else item.expression
                raise self._refusal(part, f"{reason} ({problem.splitlines()[0]})")

    def _scan(self, expression: str) -> Lexemes:
        return list(lexer.scan(expression, self._engine.sql.name))


def _flat_members(key: Lexemes) -> list[str]:
    """((a, b), c) tells the same rows apart as (a, b, c), and each member needs one column."""
    parts = lexer.split(unwrapped(key))
    if len(parts) < 2:
        return [text_of(part) for part in parts]
    return [member for part in parts for member in _flat_members(part) or [""]]


def _grouping_calls(lexemes: Lexemes) -> Iterator[tuple[int, int]]:
    for position, lexeme in enumerate(lexemes):
        if lexeme.key in ("grouping", "grouping_id") and keys_at(lexemes, position + 1, "("):
            yield position, lexer.closing(lexemes, position + 1) + 1


def _without_aggregates(lexemes: Lexemes) -> list[Lexeme]:
    """A select item as the engine can bind it without GROUP BY."""
    plain = [lexer.replaced([t], "NULL") if t.text.startswith(" _rs_s") else t for t in lexemes]
    for start, _ in _grouping_calls(lexemes):
        plain[start] = lexer.replaced([plain[start]], "printf('%s',")
        plain[start + 1] = lexer.replaced([plain[start + 1]], "")
    return plain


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
