"""What a DELETE on a stream acts on, and what it may name there.

A sketch keeps the values of its key and its groups, and nothing else of a row. Each of those is a
column to a DELETE: a plain one under its own name, and an expression under a private one.
"""

from collections.abc import Iterator, Sequence, Set
from copy import copy
from functools import cache, cached_property
from typing import NamedTuple

from .._engines.engine import Engine
from .._engines.projection import CHANGE
from .._sql.conditions import unwrapped
from .._sql.expressions import names
from .._sql.lexer import Lexeme, Lexemes, fold_case, replaced, scan, text_of
from .definition import SET_ALIAS, Output, Stream, Time, View
from .subexpressions import Spelling, spelling, substituted

# Stands for a part of a test that is not about the stream.
_OTHER = "$_rs_other"


class Kept(NamedTuple):
    """The columns of one grouping set, with their places among the groups and in each key."""

    place: int
    groups: dict[str, int]
    keys: list[dict[str, int]]

    @property
    def columns(self) -> list[str]:
        return [*(column for key in self.keys for column in key), *self.groups]


class _Term(NamedTuple):
    """An expression that some view keeps."""

    column: str
    text: str
    reads: frozenset[str]
    view: View


class Target:
    """All the views on a stream or, if `alone`, one view, whose own columns are then in scope."""

    def __init__(
        self, engine: Engine, stream: Stream, views: Sequence[View], alone: bool = False
    ) -> None:
        self._engine, self.stream, self.views, self.alone = engine, stream, views, alone
        self.name = (views[0] if alone else stream).name.name
        self.subject = f"the {'view' if alone else 'stream'} {self.name}"
        outputs = views[0].definition.outputs if alone else []
        self._outputs = {fold_case(o.name): o for o in outputs if not self._is_own_column(o)}
        self._terms: dict[Spelling, _Term] = {}
        self.kept = {view: list(self._kept_by(view)) for view in views}
        self._reading_of = cache(self._read)

    @cached_property
    def time(self) -> Time | None:
        """The stream's, unless the name means a group or another column of the one view."""
        time = self.stream.time
        if time and self.alone:
            is_group = all(time.column in kept.groups for kept in self.kept[self.views[0]])
            return None if is_group or time.column in self._outputs else time
        return time

    def _scan(self, text: str) -> Lexemes:
        return list(scan(text, self._engine.sql.name))

    def _is_own_column(self, output: Output) -> bool:
        return spelling(self._scan(output.expression)) == (fold_case(output.name),)

    def _kept_by(self, view: View) -> Iterator[Kept]:
        groups = [self._column_for(view, group) for group in view.groups]
        keys = [{self._column_for(view, m): i for i, m in enumerate(key)} for key in view.keys]
        for place, members in enumerate(view.sets or [range(len(groups))]):
            yield Kept(place, {groups[i]: i for i in members}, keys)

    def _column_for(self, view: View, expression: str) -> str:
        lexemes = unwrapped(self._scan(self._engine.streams.as_typed(expression)))
        looked_up = (fold_case(name) for join in view.joins for name in join.columns.values())
        reads = self._named(lexemes) & {*view.columns, *looked_up}
        if len(lexemes) == 1 and reads and reads.isdisjoint(self._outputs):
            return lexemes[0].folded
        term = _Term(f"_rs_e{len(self._terms)}", text_of(lexemes), reads, view)
        return self._terms.setdefault(spelling(lexemes), term).column

    def _named(self, lexemes: Lexemes, alias: str = "") -> frozenset[str]:
        chains = (lexemes[start:end:2] for start, end in names(lexemes, []))
        return frozenset(c[c[0].folded == fold_case(alias) and len(c) > 1].folded for c in chains)

    def terms_among(self, columns: Set[str]) -> list[_Term]:
        return [term for term in self._terms.values() if term.column in columns]

    def shown(self, column: str) -> str:
        """A column as a DELETE would spell it."""
        for term in self.terms_among({column}):
            groups = term.view.definition.groups
            aliases = [
                g.alias for g in groups if self._column_for(term.view, g.expression) == column
            ]
            for output in self._outputs.values():
                if spelling(self._scan(output.expression)) == tuple(map(fold_case, aliases)):
                    return self.spelled(output.name)
            return term.text
        return self.spelled(column)

    def spelled(self, name: str) -> str:
        return name if name.isidentifier() else self._engine.sql.quote(name)

    # Relations without rows, for the engine to bind against

    @cached_property
    def _flat(self) -> str:
        sql = self._engine.sql
        shape = sql.qualified(self.stream.shape)
        if not (self.alone and self.views[0].joins):
            return shape
        whole = copy(self.views[0])
        whole.columns = self._columns_of(shape)
        return whole.joined(sql, shape, sql.qualified)

    def _columns_of(self, relation: str) -> list[str]:
        described = self._engine.schema.describe(f"SELECT * FROM {relation}")
        return [name for name, _ in described if name != CHANGE]

    @cached_property
    def _visible(self) -> list[str]:
        quote = self._engine.sql.quote
        own = (
            name for name in self._columns_of(self._flat) if fold_case(name) not in self._outputs
        )
        items = [f"{quote(name)} AS {quote(name)}" for name in own]
        for output in self._outputs.values():
            items.append(f"{self._expansion(output, '_rs_flat') or 'NULL'} AS {quote(output.name)}")
        return items

    def relation(self, columns: Set[str] = frozenset()) -> str:
        """With what a DELETE can see, and these private columns."""

        def extended(terms: Sequence[_Term]) -> str:
            computed = "".join(f", {term.text} AS {term.column}" for term in terms)
            return f"(SELECT *{computed} FROM {self._flat})" if terms else self._flat

        if not self.alone:
            return extended(self.terms_among(columns))
        items = [*self._visible, *(term.column for term in self.terms_among(columns))]
        return f"(SELECT {', '.join(items)} FROM {extended([*self._terms.values()])} AS _rs_flat)"

    # Saying a test in what was kept

    def restated(
        self, pieces: Sequence[str], columns: Set[str], kept: Set[str], alias: str
    ) -> tuple[tuple[str, ...], frozenset[str]]:
        """An expression with the kept columns in place of what repeats them, and what it reads.

        It names `columns`, which `alias` may qualify. Pieces 1, 3, 5 and so on stay as they are.
        """
        lexemes = self._scan(f" {_OTHER} ".join(pieces[::2]))
        texts = dict(self._replacements(lexemes, columns, kept, alias))
        result = substituted(lexemes, texts, lambda text: self._reading_of(text, alias))
        changed, own = list(pieces), list[list[Lexeme]]([[]])
        for lexeme in result:
            own.append([]) if lexeme.text == _OTHER else own[-1].append(lexeme)
        changed[::2] = map(text_of, own)
        # A view's column may have brought in a group that this set leaves out.
        known = {*columns, *(c for sets in self.kept.values() for s in sets for c in s.columns)}
        return tuple(changed), self._named(self._scan(text_of(result)), alias) & known

    def _replacements(
        self, lexemes: Lexemes, columns: Set[str], kept: Set[str], alias: str
    ) -> Iterator[tuple[Spelling, str]]:
        words, qualifier = {lexeme.folded for lexeme in lexemes}, (fold_case(alias), ".")
        for position, lexeme in enumerate(lexemes):
            if lexeme.key in ("lambda", "for") and not columns.isdisjoint(
                parameter.folded for parameter in _parameters(lexemes[position + 1 :])
            ):
                return  # a name may not mean the column
        for bare, term in self._terms.items():
            if term.column in kept and words >= set(bare) and term.reads.isdisjoint(self._outputs):
                own = self._scan(term.text)
                starts = {start for start, _ in names(own, []) if own[start].folded in term.reads}
                full = (
                    w for i, word in enumerate(bare) for w in (*qualifier * (i in starts), word)
                )
                text = self._stand_in(term.column, alias)
                yield from ((bare, text), (tuple(full), text)) if term.reads else ()
        for name in columns & self._outputs.keys():
            if expansion := self._expansion(self._outputs[name], alias):
                yield from (((name,), expansion), ((*qualifier, name), expansion))

    def _stand_in(self, column: str, alias: str) -> str:
        text = ".".join(map(self._engine.sql.quote, (alias, column)))
        for term in self.terms_among({column}):
            return self._engine.streams.stand_in(text, term.text, self._flat)
        return text

    def _expansion(self, output: Output, alias: str) -> str | None:
        """A view's column as SQL over its groups, if that is all that it depends on."""
        [view], lexemes = self.views, list(self._scan(output.expression))
        if output.holds_sketch or SET_ALIAS in self._named(lexemes):
            return None
        groups = {fold_case(group.alias): group.expression for group in view.definition.groups}
        for start, _ in list(names(lexemes, [])):
            if group := groups.get(lexemes[start].folded):
                text = self._stand_in(self._column_for(view, group), alias)
                lexemes[start] = replaced([lexemes[start]], text)
        return f"({text_of(lexemes)})"

    def _read(self, expression: str, alias: str) -> object:
        lexemes = self._scan(expression)
        plain = [replaced([t], "(NULL)") if t.kind == "parameter" else t for t in lexemes]
        source = f"{self.relation()} AS {self._engine.sql.quote(alias)}"
        return self._engine.inspector.reading_of(text_of(plain), source)

    # What every sketch can answer

    def nameable(self, keys_only: bool = False) -> list[str]:
        """Those of the views' keys and groups that a DELETE may name, and any cutoff."""
        named = list(map(self.shown, self._nameable(self.views, keys_only)))
        return (
            [*named, f"{self.spelled(self.time.column)} < ..."]
            if self.time and not keys_only
            else named
        )

    def lost_keys(self, earlier: Sequence[View]) -> list[str]:
        """Those that a DELETE could name if the stream had only its earlier views."""
        lost = (c for c in self._nameable(earlier, True) if not self._is_answered(c, self.views))
        return list(map(self.shown, lost))

    def _nameable(self, views: Sequence[View], keys_only: bool) -> list[str]:
        found: dict[str, None] = {}
        for view in views:
            kept = self.kept[view][0]
            for column in (kept._replace(groups={}) if keys_only else kept).columns:
                reads = next((term.reads for term in self.terms_among({column})), {column})
                if reads and (self.alone or reads <= set(view.columns)):
                    found[column] = None
        return [column for column in found if self._is_answered(column, views)]

    def _is_answered(self, column: str, views: Sequence[View]) -> bool:
        every = (kept for view in views for kept in self.kept[view])
        for known in {frozenset({*kept.groups, *key}) for kept in every for key in kept.keys}:
            if column not in known and not any(
                self.restated([term.text], term.reads, known, self.name)[1] <= known
                for term in self.terms_among({column})
            ):
                return False
        return True


def _parameters(after_lambda: Lexemes) -> Iterator[Lexeme]:
    for lexeme in after_lambda:
        if lexeme.key in (":", "in"):
            return
        yield lexeme
