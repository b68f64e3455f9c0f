"""Splitting a script into statements, and finding what each one writes to."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

from .lexer import Tokens, closing, dotted, find, keys_at, outermost, scan, split

DEFINITIONS = {"create", "alter", "drop"}
_WRITE_VERBS = ("insert", "replace", "update", "delete", "merge", "truncate", "copy")


@dataclass(frozen=True)
class Write:
    """A clause that changes a named table or view."""

    verb: str  # insert, update, delete, merge, truncate, copy, alter, drop or create
    target: tuple[str, ...]
    # Token positions: of the verb, and of the target's name.
    start: int
    name_start: int
    name_end: int
    nested: bool


@dataclass(frozen=True)
class Insert:
    """The parts of an INSERT after its target."""

    columns: list[str] | None
    by_name: bool
    source: Tokens
    tail: Tokens  # ON CONFLICT and RETURNING


@dataclass(frozen=True)
class Statement:
    text: str
    dialect: str

    @cached_property
    def head(self) -> tuple[str, ...]:
        """The first few keywords, without reading the rest."""
        return tuple(token.key for token in islice(scan(self.text, self.dialect), 6))

    @property
    def verb(self) -> str:
        return self.head[0] if self.head else ""

    @cached_property
    def tokens(self) -> Tokens:
        tokens = list(scan(self.text, self.dialect))
        return tokens[:-1] if tokens and tokens[-1].key == ";" else tokens

    @cached_property
    def writes(self) -> list[Write]:
        tokens = self.tokens
        if self.verb in DEFINITIONS:
            positions = [0]
        else:
            positions = [i for i, token in enumerate(tokens) if token.key in _WRITE_VERBS]
        top = {position for position, _ in outermost(tokens)} if positions != [0] else {0}
        found = (_write_at(tokens, position, position not in top) for position in positions)
        return [write for write in found if write]

    @property
    def gives_rows(self) -> bool:
        """Whether a statement that writes has more than a count for its result."""
        tokens, only_nested = self.tokens, all(write.nested for write in self.writes)
        return only_nested or self.verb == "explain" or find(tokens, "returning") < len(tokens)

    def typed(self, tokens: Tokens) -> str:
        """A run of the statement's tokens with all that stands between them, which can matter."""
        return self.text[tokens[0].start : tokens[-1].end] if tokens else ""

    def insert_parts(self, write: Write) -> Insert:
        rest = self.tokens[write.name_end :]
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
            for position, token in outermost(rest)
            if token.key == "returning" or keys_at(rest, position, "on", "conflict")
        )
        end = next(ends, len(rest))
        return Insert(columns, by_name, rest[:end], rest[end:])


def _write_at(tokens: Tokens, start: int, nested: bool) -> Write | None:
    verb, position = tokens[start].key, start + 1
    before = tokens[start - 1].key if start else ""
    if before in ("or", "then", "do", "for", "on", ".", "as") and not (
        before == "as" and tokens[0].key == "prepare"
    ):
        return None
    if keys_at(tokens, position, "or"):
        position += 2
    elif verb == "create":
        return None
    if verb in ("insert", "replace", "merge", "delete"):
        if not keys_at(tokens, position, "from" if verb == "delete" else "into"):
            return None
        position += 1
    elif verb in DEFINITIONS:
        if not (keys_at(tokens, position, "table") or keys_at(tokens, position, "view")):
            return None
        position += 3 if keys_at(tokens, position + 1, "if", "exists") else 1
    elif verb == "truncate" and keys_at(tokens, position, "table"):
        position += 1
    target, end = dotted(tokens, position)
    rest = tokens[end:]
    if (
        not target
        or (verb == "update" and find(rest, "set") == len(rest))
        or (verb == "copy" and not keys_at(rest, find(rest, "from", "to"), "from"))
        or (verb in ("copy", "truncate") and start and tokens[0].key not in ("explain", "prepare"))
    ):
        return None
    return Write("insert" if verb == "replace" else verb, target, start, position, end, nested)


def has_inner_semicolon(sql: str) -> bool:
    """Quickly rules out that the text is several statements."""
    return ";" in sql.rstrip().removesuffix(";")


def split_script(
    script: str, dialect: str, is_complete: Callable[[str], bool]
) -> Iterator[Statement]:
    """The statements as typed. `is_complete` tells a trigger body's semicolons from the last."""
    if not has_inner_semicolon(script):
        if (only := Statement(script, dialect)).head not in ((), (";",)):
            yield only
        return
    start, empty = 0, True
    for token in scan(script, dialect):
        if token.key != ";":
            empty = False
        elif empty:
            start = token.end
        elif is_complete(script[start : token.end]):
            yield Statement(script[start : token.end], dialect)
            start, empty = token.end, True
    if not empty:
        yield Statement(script[start:], dialect)
