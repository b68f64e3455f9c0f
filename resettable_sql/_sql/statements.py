"""Splitting a script into statements, and finding what each one writes to."""

import sqlite3
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from .lexer import Lexemes, closing, dotted, find, keys_at, outermost, scan, split

DEFINITIONS = {"create", "alter", "drop"}
_WRITE_VERBS = ("insert", "replace", "update", "delete", "merge", "truncate", "copy")


@dataclass(frozen=True)
class Write:
    """A clause that changes a named table or view."""

    verb: str  # insert, update, delete, merge, truncate, copy, alter, drop or create
    target: tuple[str, ...]
    # Lexeme positions: of the verb, and of the target's name.
    start: int
    name_start: int
    name_end: int
    nested: bool


@dataclass(frozen=True)
class Insert:
    """The parts of an INSERT after its target."""

    columns: list[str] | None
    by_name: bool
    source: Lexemes
    tail: Lexemes  # ON CONFLICT and RETURNING


@dataclass(frozen=True)
class Statement:
    text: str
    dialect: str

    @cached_property
    def head(self) -> tuple[str, ...]:
        """The first few keywords, without reading the rest."""
        return tuple(lexeme.key for lexeme in islice(scan(self.text, self.dialect), 6))

    @property
    def verb(self) -> str:
        return self.head[0] if self.head else ""

    @cached_property
    def lexemes(self) -> Lexemes:
        lexemes = list(scan(self.text, self.dialect))
        return lexemes[:-1] if lexemes and lexemes[-1].key == ";" else lexemes

    @cached_property
    def writes(self) -> list[Write]:
        lexemes = self.lexemes
        if self.verb in DEFINITIONS:
            positions = [0]
        else:
            positions = [i for i, lexeme in enumerate(lexemes) if lexeme.key in _WRITE_VERBS]
        top = {position for position, _ in outermost(lexemes)} if positions != [0] else {0}
        found = (_write_at(lexemes, position, position not in top) for position in positions)
        return [write for write in found if write]

    @property
    def gives_rows(self) -> bool:
        """Whether a statement that writes has more than a count for its result."""
        lexemes, only_nested = self.lexemes, all(write.nested for write in self.writes)
        return only_nested or self.verb == "explain" or find(lexemes, "returning") < len(lexemes)

    def typed(self, lexemes: Lexemes) -> str:
        """A run of the statement's lexemes with all that stands between them, which can matter."""
        return self.text[lexemes[0].start : lexemes[-1].end] if lexemes else ""

    def replacing(self, lexemes: Lexemes, text: str) -> "Statement":
        before, after = self.text[: lexemes[0].start], self.text[lexemes[-1].end :]
        return Statement(f"{before} {text} {after}", self.dialect)

    def insert_parts(self, write: Write) -> Insert:
        rest = self.lexemes[write.name_end :]
        rest = rest[2 * keys_at(rest, 0, "as") :]
        by_name = keys_at(rest, 0, "by", "name")
        if keys_at(rest, 0, "by"):
            rest = rest[2:]
        columns = None
        if keys_at(rest, 0, "("):
            names = split(rest[1 : closing(rest, 0)])
            if all(len(name) == 1 for name in names):
                columns, rest = [name[0].value for name in names], rest[closing(rest, 0) + 1 :]
        ends = (
            position
            for position, lexeme in outermost(rest)
            if lexeme.key == "returning" or keys_at(rest, position, "on", "conflict")
        )
        end = next(ends, len(rest))
        return Insert(columns, by_name, rest[:end], rest[end:])


def _write_at(lexemes: Lexemes, start: int, nested: bool) -> Write | None:
    verb, position = lexemes[start].key, start + 1
    before = lexemes[start - 1].key if start else ""
    if before in ("or", "then", "do", "for", "on", ".", "as") and not (
        before == "as" and lexemes[0].key == "prepare"
    ):
        return None
    if keys_at(lexemes, position, "or"):
        position += 2
    elif verb == "create":
        return None
    if verb in ("insert", "replace", "merge", "delete"):
        if not keys_at(lexemes, position, "from" if verb == "delete" else "into"):
            return None
        position += 1
    elif verb in DEFINITIONS:
        if not (keys_at(lexemes, position, "table") or keys_at(lexemes, position, "view")):
            return None
        position += 3 if keys_at(lexemes, position + 1, "if", "exists") else 1
    elif verb == "truncate" and keys_at(lexemes, position, "table"):
        position += 1
    target, end = dotted(lexemes, position)
    rest = lexemes[end:]
    if (
        not target
        or (verb == "update" and find(rest, "set") == len(rest))
        or (verb == "copy" and not keys_at(rest, find(rest, "from", "to"), "from"))
        or (verb in ("copy", "truncate") and start and lexemes[0].key not in ("explain", "prepare"))
    ):
        return None
    return Write("insert" if verb == "replace" else verb, target, start, position, end, nested)


def has_inner_semicolon(sql: str) -> bool:
    """Quickly rules out that the text is several statements."""
    return ";" in sql.rstrip().removesuffix(";")


def is_complete(sql: str, dialect: str) -> bool:
    """Whether the last semicolon ends a statement, and not a line of a trigger's body."""
    return dialect != "sqlite" or sqlite3.complete_statement(sql)


def split_script(script: str, dialect: str) -> Iterator[Statement]:
    """The statements as typed."""
    if not has_inner_semicolon(script):
        if (only := Statement(script, dialect)).head not in ((), (";",)):
            yield only
        return
    start, empty = 0, True
    for lexeme in scan(script, dialect):
        if lexeme.key != ";":
            empty = False
        elif empty:
            start = lexeme.end
        elif is_complete(script[start : lexeme.end], dialect):
            yield Statement(script[start : lexeme.end], dialect)
            start, empty = lexeme.end, True
    if not empty:
        yield Statement(script[start:], dialect)
