"""Turning a view's SELECT into a Definition, or saying which part cannot be maintained."""

from collections.abc import Callable, Iterator
from dataclasses import replace

from .._engines.engine import Engine
from .._engines.model import ROW_IDS, Name
from .._functions import AGGREGATES, aggregate_name, new_sampler
from .._sql import lexer
from .._sql.conditions import unwrapped
from .._sql.lexer import Lexeme, Lexemes, fold_case, keys_at, text_of
from .._sql.selects import clauses
from ..errors import StatementError
from .catalog import Catalog
from .definition import ALL_ROWS, Definition, Grouping, Measure, Output

_KINDS = {aggregate_name(kind): kind for kind in AGGREGATES}
_ON_READING = "Apply it when you read the view"


def analyse(engine: Engine, catalog: Catalog, name: Name, query: Lexemes) -> Definition:
    return _Analysis(engine, name).definition(catalog, query)


def recheck(engine: Engine, name: Name, definition: Definition) -> Definition:
    """The definition against its table as it is now, which may have new column types."""
    analysis = _Analysis(engine, name)
    analysis.read_from(Name(name.database, definition.source_schema, definition.source_name))
    return analysis.checked(definition)


class _Analysis:
    def __init__(self, engine: Engine, name: Name) -> None:
        self._engine, self._schema, self._name = engine, engine.schema, name
        self._source = ""
        self._columns: dict[str, str] = {}
        self._measures: list[Measure] = []

    def _refusal(self, part: str, reason: str) -> StatementError:
        return StatementError(f"The view {self._name.name} cannot maintain {part}: {reason}.")

    def read_from(self, table: Name) -> None:
        self._source = self._engine.sql.qualified(table)
        if problem := self._schema.bind_error(f"SELECT * FROM {self._source}"):
            raise self._refusal(f"FROM {table.name}", problem)
        described = self._schema.describe(f"SELECT * FROM {self._source}")
        self._columns = {fold_case(column): column for column, _ in described}

    def definition(self, catalog: Catalog, query: Lexemes) -> Definition:
        parts = clauses(lexer.requoted(query, self._engine.sql.quote))
        for keyword, lexemes in parts.items():
            if keyword not in ("select", "from", "where", "group by"):
                remedy = _ON_READING if keyword in ("having", "order by", "limit") else ""
                found = f"{keyword.upper()} {text_of(lexemes)}".strip()
                raise self._refusal(f"{found:.80}", remedy or "a view is one SELECT on one table")
            if not lexemes:
                raise self._refusal(f"an empty {keyword.upper()}", "complete it")
        if "select" not in parts or "from" not in parts:
            raise self._refusal("this query", "write SELECT robust_card_sketch(key) FROM table")
        source, qualifiers = self._from_clause(catalog, parts.pop("from"))
        stream = catalog.stream_at(source)
        self.read_from(table := stream.shape if stream else source)
        parts = {word: self._unqualified(lexemes, qualifiers) for word, lexemes in parts.items()}
        if keys_at(parts["select"], 0, "distinct"):
            raise self._refusal("SELECT DISTINCT", _ON_READING)
        items = [self._item(lexemes) for lexemes in lexer.split(parts["select"])]
        if not self._measures:
            raise self._refusal("a query without a sketch", "add robust_card_sketch(key)")
        groups = self._groups(parts.get("group by", []), items)
        outputs = [self._output(item, groups) for item in items]
        where = text_of(parts.get("where", [])) or ALL_ROWS
        stream_id = stream.id if stream else None
        draft = Definition(*source[1:], stream_id, where, groups, self._measures, outputs, [])
        self._check_outputs(draft)
        final = _with_expressions(self.checked(draft), self._engine.inspector.guarded)
        settings = self._schema.settings_bearing_on(final.expressions, table)
        return replace(final, settings=settings)

    def _from_clause(self, catalog: Catalog, lexemes: Lexemes) -> tuple[Name, list[list[str]]]:
        """The source, and the ways in which a column may be qualified."""
        parts, end = lexer.dotted(lexemes, 0)
        alias = lexemes[end + keys_at(lexemes, end, "as") :]
        shown = f"FROM {text_of(lexemes):.80}"
        if not parts or len(alias) > 1 or not all(lexeme.is_identifier for lexeme in alias):
            joined = any(lexeme.key in ("join", ",") for _, lexeme in lexer.outermost(lexemes))
            what = "a join" if joined else "anything else"
            raise self._refusal(shown, f"a view reads one table or stream, not {what}")
        located = self._schema.locate(parts)
        if located is None:
            raise self._refusal(shown, "there is no such table or stream. Create it first")
        source = located.name
        if located.kind != "table" and not catalog.stream_at(source):
            raise self._refusal(shown, f"it is a {located.kind}. Use a stored table or a stream")
        if source.database != self._name.database:
            raise self._refusal(
                shown,
                f"it is in another database. Name the view {source.database}.{self._name.name}",
            )
        full = [fold_case(part) for part in source if part]
        qualifiers = [full, full[-2:], [full[0], full[-1]], full[-1:]]
        return source, [[alias[0].folded]] if alias else qualifiers

    def _unqualified(self, lexemes: Lexemes, qualifiers: list[list[str]]) -> list[Lexeme]:
        kept: list[Lexeme] = []
        position = 0
        while position < len(lexemes):
            if lexemes[position].is_identifier and not (kept and kept[-1].key == "."):
                chain = list(map(fold_case, lexer.dotted(lexemes, position)[0]))
                for qualifier in qualifiers:
                    size = len(qualifier)
                    if chain[:size] == qualifier and self._columns.keys() & chain[size : size + 1]:
                        position += 2 * size
                        self._check_unshadowed(lexemes, lexemes[position])
                        break
                else:
                    kept.append(lexemes[position])
                    position += 1
                    continue
                # Quoted, since after a dot even a keyword was a name.
                column = lexemes[position]
                kept.append(Lexeme("name", self._engine.sql.quote(column.value), column.start, ""))
            else:
                kept.append(lexemes[position])
            position += 1
        return kept

    def _check_unshadowed(self, lexemes: Lexemes, column: Lexeme) -> None:
        for position, lexeme in enumerate(lexemes):
            if lexeme.key in ("lambda", "for"):
                rest = lexemes[position + 1 :]
                if column.folded in {t.folded for t in rest[: lexer.find(rest, ":", "in")]}:
                    raise self._refusal(column.text, "a lambda has its name. Rename the parameter")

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
        elif self._ends_in_alias(calls):
            name, calls = calls[-1].value, calls[:-1]
        sketches = range(first, len(self._measures))
        if name is None:
            name = called if sketches else self._column_named(calls) or text_of(calls)
        for number, index in enumerate(sketches, 1):
            label = name if len(sketches) == 1 else f"{name}_{number}"
            self._measures[index] = replace(self._measures[index], label=label)
        return Output(name, text_of(calls), bool(sketches))

    def _ends_in_alias(self, lexemes: Lexemes) -> bool:
        """`x y` has an alias and `x IS NULL` has none. The engine's name for the column tells."""
        if len(lexemes) < 2 or not lexemes[-1].is_identifier or lexemes[-2].key in (".", "::"):
            return False
        sketches = ", ".join(f"NULL AS _rs_s{i}" for i in range(len(self._measures) + 1))
        query = f"SELECT {text_of(lexemes)} FROM {self._source}, (SELECT {sketches})"
        if self._schema.bind_error(query):
            return lexemes[-2].key == ")"
        return self._schema.describe(query)[0][0] == lexemes[-1].value

    def _column_named(self, lexemes: Lexemes) -> str | None:
        lexemes = unwrapped(lexemes)
        single = len(lexemes) == 1 and lexemes[0].is_identifier
        return self._columns.get(lexemes[0].folded) if single else None

    def _calls(self, lexemes: Lexemes) -> Iterator[Lexeme]:
        """The lexemes, with each sketch recorded as a measure and replaced by its column."""
        position = 0
        while position < len(lexemes):
            lexeme = lexemes[position]
            if lexeme.folded in _KINDS and keys_at(lexemes, position + 1, "("):
                end = lexer.closing(lexemes, position + 1) + 1
                call = lexemes[position:end]
                if keys_at(lexemes, end, "filter", "(") or keys_at(lexemes, end, "over"):
                    raise self._refusal(
                        f"{text_of(call)} {lexemes[end].text}",
                        "use WHERE, GROUP BY, or CASE WHEN condition THEN key END as the key",
                    )
                yield lexer.replaced(call, f"_rs_s{len(self._measures)}")
                self._measures.append(self._measure(_KINDS[lexeme.folded], call))
                position = end
            else:
                yield lexeme
                position += 1

    def _measure(self, kind: str, call: Lexemes) -> Measure:
        parameters, arguments = AGGREGATES[kind], lexer.split(call[2:-1])
        if len(arguments) - len(parameters) not in (0, 1) or not all(arguments):
            form = f"{aggregate_name(kind)}({', '.join(parameters)} [, options])"
            raise self._refusal(text_of(call), f"write {form}")
        given = dict(zip((*parameters, "options"), arguments, strict=False))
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

    def _groups(self, clause: Lexemes, items: list[Output]) -> list[Grouping]:
        plain = [item.expression for item in items if not item.holds_sketch]
        if text_of(clause).lower() == "all":
            expressions = plain
        else:
            listed = (lexer.split(unwrapped(part)) for part in lexer.split(clause))
            expressions = [self._group(part, items) for parts in listed for part in parts]
        groups: dict[tuple[str, ...], Grouping] = {}
        for expression in expressions:
            lexemes = self._scan(expression)
            alias = self._column_named(lexemes) or f"_rs_g{len(groups)}"
            groups.setdefault(_spelling(lexemes), Grouping(text_of(unwrapped(lexemes)), "", alias))
        return list(groups.values())

    def _group(self, lexemes: Lexemes, items: list[Output]) -> str:
        text = text_of(lexemes)
        forms = ("rollup", "("), ("cube", "("), ("grouping",)
        if any(keys_at(lexemes, 0, *form) for form in forms):
            raise self._refusal(f"GROUP BY {text}", "create one view for each grouping")
        named = None
        if text.isdecimal():
            named = items[int(text) - 1 : int(text)] if len(text) < 6 else []
        elif len(lexemes) == 1 and lexemes[0].is_identifier and not self._column_named(lexemes):
            named = [item for item in items if fold_case(item.name) == lexemes[0].folded] or None
        if named is None:
            return text
        if not named or named[0].holds_sketch:
            raise self._refusal(f"GROUP BY {text}", "name a select item that holds no sketch")
        return named[0].expression

    def _output(self, item: Output, groups: list[Grouping]) -> Output:
        spelling = _spelling(self._scan(item.expression))
        for group in groups:
            if _spelling(self._scan(group.expression)) == spelling:
                return replace(item, expression=self._engine.sql.quote(group.alias))
        return item

    def _check_outputs(self, draft: Definition) -> None:
        for group in draft.groups:
            self._check(group.expression, "the group")
        columns = [f"{g.expression} AS {self._engine.sql.quote(g.alias)}" for g in draft.groups]
        columns += [f"CAST(NULL AS BLOB) AS _rs_s{i}" for i in range(len(draft.measures))]
        grouped = f"(SELECT {', '.join(columns)} FROM {self._source})"
        names = [fold_case(output.name) for output in draft.outputs]
        for output in draft.outputs:
            part = output.name if output.holds_sketch else output.expression
            if names.count(fold_case(output.name)) > 1:
                raise self._refusal(f"two columns named {output.name}", "name each with AS")
            query = f"SELECT 1 FROM {grouped} WHERE ({output.expression}) IS NULL"
            if problem := self._schema.bind_error(query):
                reason = "a select item may use only sketches and what GROUP BY names"
                raise self._refusal(part, f"{reason} ({problem.splitlines()[0]})")

    def checked(self, definition: Definition) -> Definition:
        inspector, source = self._engine.inspector, self._source
        read = self._check(definition.where, "the filter")
        for measure in definition.measures:
            for member in measure.keys:
                read |= self._check(member, "the key", inspector.unfit_key)
            if measure.weight:
                read |= self._check(measure.weight, "the weight", inspector.unfit_weight)
        groups = []
        for group in definition.groups:
            read |= self._check(group.expression, "the group", inspector.unfit_group)
            [(_, sql_type)] = self._schema.describe(f"SELECT {group.expression} FROM {source}")
            groups.append(replace(group, type=sql_type))
        for expression in definition.expressions:
            inspector.check_values(expression, self._source, definition.where)
        return replace(definition, groups=groups, columns=sorted(read))

    def _check(
        self, expression: str, role: str, unfit: Callable[[str, str], str | None] | None = None
    ) -> set[str]:
        """Refuse an expression that triggers could not follow. Returns the columns it may read."""
        lexemes = self._scan(expression)
        names = {lexeme.folded for lexeme in lexemes if lexeme.is_identifier}
        if expression == ALL_ROWS:
            return set()
        if any(lexer.opens_query(lexemes, position) for position in range(len(lexemes))):
            reason: str | None = "it holds a subquery, and a view follows one table only"
        elif names.intersection(ROW_IDS) - set(self._columns):
            reason = "row ids can change without a write. Use a column"
        elif any(
            keys_at(lexemes, i, "columns", "(") or t.key == "#" for i, t in enumerate(lexemes)
        ):
            reason = "name each column"
        else:
            # WHERE admits no aggregate or window, and the alias stops a name meaning the whole row.
            query = f"SELECT 1 FROM {self._source} AS _rs_source WHERE ({expression}) IS NULL"
            reason = self._schema.bind_error(query)
            reason = reason or self._engine.inspector.unrepeatable(expression, self._source)
            if unfit and not reason:
                reason = unfit(expression, self._source)
        if reason:
            raise self._refusal(f"{role} {expression:.200}", reason)
        return names & set(self._columns)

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
        replace(m, keys=list(map(change, m.keys)), weight=m.weight and change(m.weight))
        for m in definition.measures
    ]
    return replace(definition, where=change(definition.where), groups=groups, measures=measures)


def _spelling(lexemes: Lexemes) -> tuple[str, ...]:
    return tuple(lexeme.folded for lexeme in unwrapped(lexemes))
