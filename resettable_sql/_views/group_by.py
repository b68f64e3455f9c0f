"""A view's GROUP BY: its groups and grouping sets, and select items restated over those."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

from .._engines.engine import Engine
from .._engines.model import Name
from .._sql import lexer
from .._sql.conditions import unwrapped
from .._sql.grouping import MAX_SETS, grouping_sets
from .._sql.lexer import Lexeme, Lexemes, fold_case, keys_at, text_of
from .definition import SET_ALIAS, Grouping, Output
from .refusals import refusal
from .scope import Scope
from .subexpressions import Spelling, spelling, substituted


class GroupBy:
    def __init__(
        self, engine: Engine, view: Name, scope: Scope, clause: Lexemes, items: list[Output]
    ) -> None:
        self._engine, self._scope, self._items = engine, scope, items
        self._refusal = partial(refusal, view)
        self._groups: dict[Spelling, Grouping] = {}
        self._sets = self._read(clause)
        self.groups = list(self._groups.values())
        # As positions in `groups`. One set is a plain GROUP BY.
        self.sets = self._sets if len(self._sets) > 1 else []

    def _read(self, clause: Lexemes) -> list[list[int]]:
        if text_of(clause).lower() == "all":
            plain = (self._scan(item.expression) for item in self._items if not item.holds_sketch)
            return [[self._place(each) for each in plain if not any(_grouping_calls(each))]]
        if len(sets := grouping_sets(clause)) > MAX_SETS:
            reason = f"it has more than {MAX_SETS} grouping sets. List the ones that you read"
            raise self._refusal(f"GROUP BY {text_of(clause):.80}", reason)
        return [sorted({self._place(self._group(part)) for part in each}) for each in sets]

    def _place(self, lexemes: Lexemes) -> int:
        alias = self._scope.column_named(lexemes) or f"_rs_g{len(self._groups)}"
        self._groups.setdefault(spelling(lexemes), Grouping(text_of(unwrapped(lexemes)), "", alias))
        return list(self._groups).index(spelling(lexemes))

    def _group(self, lexemes: Lexemes) -> Lexemes:
        text, named = text_of(lexemes), None
        if text.isdecimal():
            named = self._items[int(text) - 1 : int(text)] if len(text) < 6 else []
        elif not self._scope.has(lexemes):
            named = self._items_named(lexemes) or None
        if named is None:
            return self._scan(text_of(self._scope.flat(lexemes)))
        if not named or named[0].holds_sketch:
            raise self._refusal(f"GROUP BY {text}", "name a select item that holds no sketch")
        return self._scan(named[0].expression)

    def _items_named(self, lexemes: Lexemes) -> list[Output]:
        is_name = len(lexemes) == 1 and lexemes[0].is_identifier
        return [i for i in self._items if is_name and fold_case(i.name) == lexemes[0].folded]

    def outputs(self, sketches: int) -> list[Output]:
        """The select items over the groups' aliases, the set, and the sketches' columns."""
        quote, relation = self._engine.sql.quote, self._scope.relation
        own = [f"CAST(NULL AS BLOB) AS _rs_s{i}" for i in range(sketches)] + [f"0 AS {SET_ALIAS}"]
        aliased = [f"{group.expression} AS {quote(group.alias)}" for group in self.groups]
        grouped = f"(SELECT {', '.join(aliased + own)} FROM {relation})"
        names, outputs = [fold_case(item.name) for item in self._items], []
        for item in self._items:
            if names.count(fold_case(item.name)) > 1:
                raise self._refusal(f"two columns named {item.name}", "name each with AS")
            expression = self._restated(item, f"{relation}, (SELECT {', '.join(own)})")
            query = f"SELECT 1 FROM {grouped} WHERE ({expression}) IS NULL"
            if problem := self._engine.schema.bind_error(query):
                reason = "a select item may use only sketches and what GROUP BY names"
                part = item.name if item.holds_sketch else item.expression
                raise self._refusal(part, f"{reason} ({problem.splitlines()[0]})")
            outputs.append(replace(item, expression=expression))
        return outputs

    def _restated(self, item: Output, source: str) -> str:
        lexemes = list(self._scan(item.expression))
        for start, end in reversed(list(_grouping_calls(lexemes))):
            call = lexemes[start:end]
            lexemes[start:end] = [lexer.replaced(call, self._bits(call))]
        aliases = {words: self._engine.sql.quote(g.alias) for words, g in self._groups.items()}
        # A column keeps its name, and a constant may have to stay one.
        columns = self._scope.columns.keys()
        texts = {words: a for words, a in aliases.items() if len(words) > 1 and columns & words}
        reading_of = partial(self._engine.inspector.reading_of, source=source)
        return aliases.get(spelling(lexemes)) or text_of(substituted(lexemes, texts, reading_of))

    def _bits(self, call: Lexemes) -> str:
        """grouping(a, b) has a bit for each argument, which is 1 in the sets that leave it out."""
        known, places = list(self._groups), []
        for argument in lexer.split(call[2:-1]):
            meant = [argument, *(self._scan(i.expression) for i in self._items_named(argument))]
            places.append(next((known.index(w) for w in map(spelling, meant) if w in known), None))
        if None in places or not 0 < len(places) < 64:
            raise self._refusal(text_of(call), "give it expressions that GROUP BY names")
        bits = ("".join("01"[place not in each] for place in places) for each in self.sets)
        cases = " ".join(f"WHEN {place} THEN {int(each, 2)}" for place, each in enumerate(bits))
        return f"CAST({f'CASE {SET_ALIAS} {cases} END' if cases else 0} AS BIGINT)"

    def _scan(self, expression: str) -> Lexemes:
        return list(lexer.scan(expression, self._engine.sql.name))


def without_grouping_calls(lexemes: Lexemes) -> list[Lexeme]:
    """A select item as the engine can bind it without GROUP BY."""
    plain = list(lexemes)
    for start, end in reversed(list(_grouping_calls(lexemes))):
        plain[start:end] = [lexer.replaced(plain[start:end], "(0)")]
    return plain


def _grouping_calls(lexemes: Lexemes) -> Iterator[tuple[int, int]]:
    for position, lexeme in enumerate(lexemes):
        if lexeme.key in ("grouping", "grouping_id") and keys_at(lexemes, position + 1, "("):
            yield position, lexer.closing(lexemes, position + 1) + 1
