"""A view's FROM clause: its source, its joins, and one name for each of their columns.

The source's columns keep their names, as does any other that is the first with its name. The rest
are called "alias.column". So no stored expression needs a qualifier.
"""

from collections import Counter
from dataclasses import dataclass, replace

from .._engines.engine import Engine
from .._engines.model import Name
from .._engines.projection import Join, Projection
from .._sql import lexer
from .._sql.conditions import unwrapped
from .._sql.joins import Table, tables_in
from .._sql.lexer import Lexeme, Lexemes, fold_case, keys_at, text_of
from ..errors import StatementError
from .catalog import Catalog
from .refusals import refusal

_JOIN_WORDS = {",", "cross join"} | {
    f"{natural}{side}join"
    for natural in ("", "natural ")
    for side in ("", "inner ", "left ", "left outer ")
}
_FUNCTIONS = ("unnest", "json_each", "json_tree", "range", "generate_series")
# Their scalar twins compute the same, which can depend on the time zone.
_SERIES = ("range", "generate_series")


@dataclass
class _Member:
    table: Table
    located: Name | None  # None for a function
    alias: str
    qualifiers: list[list[str]]
    columns: dict[str, str]  # from each column's name in lower case to its name in expressions


class Scope:
    def __init__(self, engine: Engine, catalog: Catalog, view: Name, clause: Lexemes) -> None:
        self._engine, self._catalog, self._view = engine, catalog, view
        self._members: list[_Member] = []
        self._typed = ""  # the clause so far, for the engine to bind
        self.columns: dict[str, str] = {}  # by their names in lower case
        for item in tables_in(clause, engine.sql.name):
            self._add(item)
        first = self._members[0]
        assert first.located
        self.source, self.stream = first.located, catalog.stream_at(first.located)
        table = self.stream.shape if self.stream else self.source
        self.source_columns = set(first.columns)
        self.alias = first.alias if len(self._members) > 1 else ""
        self._joins = list(map(self._join, self._members[1:]))
        counts = Counter(column for member in self._members for column in member.columns)
        self._shared = {column for column, count in counts.items() if count > 1}
        whole = Projection("", view, self.source, "", [], [], [], (), self._joins, self.alias)
        whole.columns = list(first.columns.values())
        qualified = engine.sql.qualified
        self.relation = whole.joined(engine.sql, qualified(table), qualified)

    def _refusal(self, table: Table, reason: str) -> StatementError:
        shown = text_of([*table.words, *table.typed])
        return refusal(self._view, f"{'' if table.words else 'FROM '}{shown:.80}", reason)

    def _add(self, table: Table) -> None:
        sql, schema = self._engine.sql, self._engine.schema
        if table.words and " ".join(word.key for word in table.words) not in _JOIN_WORDS:
            reason = "a view takes inner and left joins from its source, which is its first table"
            raise self._refusal(table, reason)
        if not table.name or (not table.words and (table.condition or table.arguments is not None)):
            reason = "a view reads one table or stream, which it may join to other tables"
            raise self._refusal(table, f"{reason}. Store this in a table, or quote its name")
        alias = table.alias or table.name[-1]
        qualifiers = [[fold_case(alias)]]
        if any(fold_case(alias) == fold_case(member.alias) for member in self._members):
            raise self._refusal(table, f"two tables are called {alias}. Give one an alias")
        if table.arguments is None:
            located = self._located(table)
            stream = self._catalog.stream_at(located)
            typed = f"{sql.qualified(stream.shape if stream else located)} AS {sql.quote(alias)}"
            if not table.alias:
                full = [fold_case(part) for part in located if part]
                qualifiers = [full, full[-2:], [full[0], full[-1]], full[-1:]]
        else:
            located, typed = None, text_of(table.typed)
            self._check_function(table)
        self._members.append(member := _Member(table, located, alias, qualifiers, {}))
        if not located:
            typed = text_of(self._aliased(table.typed))
        self._typed += f" {text_of(table.words)} {typed} {text_of(self._aliased(table.condition))}"
        query = f"SELECT {sql.quote(alias)}.* FROM {self._typed}"
        if problem := schema.bind_error(query):
            raise self._refusal(table, problem)
        for column, _ in schema.describe(query):
            name = f"{alias}.{column}" if fold_case(column) in self.columns else column
            while fold_case(name) in self.columns:
                name += "_"
            member.columns[fold_case(column)] = self.columns[fold_case(name)] = name

    def _located(self, table: Table) -> Name:
        located = self._engine.schema.locate(table.name)
        if located is None:
            raise self._refusal(table, "there is no such table or stream. Create it first")
        name, view = located.name, self._view
        if table.words and name == self._members[0].located:
            reason = "it is a join of the source to itself. Join to a copy instead"
        elif self._catalog.stream_at(name) and table.words:
            reason = "a stream keeps no rows to look up. Make it the first table"
        elif located.kind != "table" and not self._catalog.stream_at(name):
            allowed = "a stored table" if table.words else "a stored table or a stream"
            reason = f"it is a {located.kind}. Use {allowed}"
        elif name.database != view.database:
            remedy = f"Name the view {name.database}.{view.name}"
            reason = f"it is in another database. {'Copy it here' if table.words else remedy}"
        else:
            return name
        raise self._refusal(table, reason)

    def _check_function(self, table: Table) -> None:
        name = fold_case(".".join(table.name))
        if name not in _FUNCTIONS or not self._engine.inspector.is_built_in(name):
            reason = f"a view may join only to the engine's own {', '.join(_FUNCTIONS)}"
            raise self._refusal(table, f"{reason}. Store its rows in a table")

    def _join(self, member: _Member) -> Join:
        table, quote = member.table, self._engine.sql.quote
        judged = [table.condition[1:]] if keys_at(table.condition, 0, "on") else []
        if table.arguments is not None and fold_case(table.name[0]) in _SERIES:
            start = keys_at(table.typed, 0, "lateral")
            judged.append(table.typed[start : start + len(table.arguments) + 3])
        elif table.arguments is not None:
            judged += [_without_name(part) for part in lexer.split(table.arguments)]
        earlier = self._members[: self._members.index(member)]
        visible = [*earlier, member]
        expressions = [text_of(self._flat(lexemes, visible)) for lexemes in judged]
        is_natural = table.words[0].key == "natural"
        for column in member.columns if is_natural else map(fold_case, table.using):
            others = (other.columns[column] for other in earlier if column in other.columns)
            expressions += [f"{quote(name)} = {quote(member.columns[column])}" for name in others]
        call = "" if member.located else text_of(self._aliased(table.typed))
        place = member.located and list(member.located[1:])
        words, condition = text_of(table.words), text_of(self._aliased(table.condition))
        return Join(words, place, call, member.alias, condition, member.columns, expressions)

    def joins(self, read: set[str]) -> list[Join]:
        """With only the columns that have these names, in lower case."""
        return [
            replace(join, columns={c: n for c, n in join.columns.items() if fold_case(n) in read})
            for join in self._joins
        ]

    @property
    def join_expressions(self) -> list[str]:
        return [expression for join in self._joins for expression in join.expressions]

    def column_named(self, lexemes: Lexemes) -> str | None:
        lexemes = unwrapped(lexemes)
        single = len(lexemes) == 1 and lexemes[0].is_identifier
        return self.columns.get(lexemes[0].folded) if single else None

    def has(self, name: Lexemes) -> bool:
        """Whether a bare name means just one column."""
        return bool(self.column_named(name)) and not self._ambiguity(name)

    def heading(self, name: str) -> str:
        """What a column is called in its own table."""
        aliases = (f"{m.alias}." for m in self._members[1:] if name in m.columns.values())
        return name.removeprefix(next(aliases, ""))

    def flat(self, lexemes: Lexemes) -> list[Lexeme]:
        """An expression as typed, with each column under its one name."""
        self.check_unambiguous(lexemes)
        return self.renamed(lexemes)

    def renamed(self, lexemes: Lexemes) -> list[Lexeme]:
        """The same, unchecked."""
        return self._flat(lexemes, self._members)

    def check_unambiguous(self, lexemes: Lexemes, more_tables: str = "") -> None:
        if problem := self._ambiguity(lexemes, more_tables):
            raise refusal(self._view, f"{text_of(lexemes):.80}", problem)

    def _ambiguity(self, lexemes: Lexemes, more_tables: str = "") -> str | None:
        """The engine's complaint, if a name could mean two columns."""
        if self._shared.isdisjoint(lexeme.folded for lexeme in lexemes):
            return None
        query = f"SELECT {text_of(self._aliased(lexemes))} FROM {self._typed}{more_tables}"
        problem = self._engine.schema.bind_error(query) or ""
        return problem if "ambiguous" in problem.lower() else None

    def _aliased(self, lexemes: Lexemes) -> list[Lexeme]:
        """With no qualifier longer than an alias."""
        kept: list[Lexeme] = []
        position = 0
        while position < len(lexemes):
            if found := self._qualifier_at(lexemes, position, self._members):
                position += 2 * (found[1] - 1)
            kept.append(lexemes[position])
            position += 1
        return kept

    def _flat(self, lexemes: Lexemes, members: list[_Member]) -> list[Lexeme]:
        kept: list[Lexeme] = []
        position = 0
        while position < len(lexemes):
            lexeme, found = lexemes[position], self._qualifier_at(lexemes, position, members)
            if found and (column := lexemes[position + 2 * found[1]]).folded in found[0].columns:
                position += 2 * found[1]
                self._check_unshadowed(lexemes, column)
                name = found[0].columns[column.folded]
                name = column.value if fold_case(name) == column.folded else name
                # Quoted, since after a dot even a keyword was a name.
                lexeme = Lexeme("name", self._engine.sql.quote(name), column.start, "")
            kept.append(lexeme)
            position += 1
        return kept

    def _qualifier_at(
        self, lexemes: Lexemes, position: int, members: list[_Member]
    ) -> tuple[_Member, int] | None:
        """The table that a dotted name starts with, and in how many parts."""
        if not lexemes[position].is_identifier or (position and lexemes[position - 1].key == "."):
            return None
        chain = list(map(fold_case, lexer.dotted(lexemes, position)[0]))
        for member in members:
            for qualifier in member.qualifiers:
                size = len(qualifier)
                # A table that is still being read has no columns yet.
                is_column = chain[size:] and (chain[size] in member.columns or not member.columns)
                if chain[:size] == qualifier and is_column:
                    return member, size
        return None

    def _check_unshadowed(self, lexemes: Lexemes, column: Lexeme) -> None:
        for position, lexeme in enumerate(lexemes):
            if lexeme.key in ("lambda", "for"):
                rest = lexemes[position + 1 :]
                if column.folded in {t.folded for t in rest[: lexer.find(rest, ":", "in")]}:
                    reason = "a lambda has its name. Rename the parameter"
                    raise refusal(self._view, column.text, reason)


def _without_name(argument: Lexemes) -> Lexemes:
    return argument[2:] if keys_at(argument, 1, ":=") or keys_at(argument, 1, "=>") else argument
