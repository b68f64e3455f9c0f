"""SQL as tokens that remember their place, so that any part can be passed on as it was typed."""

import re
import string
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

_SHARED = r"""
    (?P<word>[^\W\d][\w$]*|[^\x00-\x7f\s][\w$]*)
  | (?P<number>(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?\w*)
  | (?P<symbol>::|:=|=>|->>|->|<=|>=|<>|!=|==|\|\||\S)
""".replace(r"[\w$]*", r"(?:[\w$]|[^\x00-\x7f\s])*+")
_PATTERNS = {
    "duckdb": r"""
        (?P<comment>--[^\n\r]*|/\*)
      | (?P<string>[eE]'(?:[^'\\]++|\\.|'')*+'?|'(?:[^']++|'')*+'?
                   |\$(?P<tag>(?:[^\W\d]\w*)?)\$.*?(?:\$(?P=tag)\$|\Z))
      | (?P<name>"(?:[^"]++|"")*+"?)
      | (?P<parameter>\?\d*|\$\w+) |
    """,
    "sqlite": r"""
        (?P<comment>--[^\n]*|/\*.*?(?:\*/|\Z))
      | (?P<string>[xX]?'(?:[^']++|'')*+'?)
      | (?P<name>"(?:[^"]++|"")*+"?|`(?:[^`]++|``)*+`?|\[[^\]]*+\]?)
      | (?P<parameter>\?\d*|[$:@]\w+) |
    """,
}
_SCANNERS = {d: re.compile(p + _SHARED, re.VERBOSE | re.DOTALL) for d, p in _PATTERNS.items()}
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_WORD = re.compile(r"\w+")
_QUERY_WORDS = ("select", "from", "with", "values", "table", "pivot", "unpivot")
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
OPENERS, CLOSERS = ("(", "[", "{"), (")", "]", "}")


def fold_case(name: str) -> str:
    """Both engines ignore the case of ASCII letters in names, and of no others."""
    return name.translate(_ASCII_LOWER)


class Token(NamedTuple):
    kind: str  # word, name (quoted), string, number, parameter or symbol
    text: str
    start: int
    # The lower-case text of a word or symbol. Empty otherwise, so that 'from' is no keyword.
    key: str

    @property
    def end(self) -> int:
        return self.start + len(self.text)

    @property
    def is_identifier(self) -> bool:
        return self.kind in ("word", "name")

    @property
    def value(self) -> str:
        """A name or a plain string without its quotes."""
        if self.kind not in ("name", "string"):
            return self.text
        quote = self.text[0]
        return self.text[1:-1] if quote == "[" else self.text[1:-1].replace(quote * 2, quote)

    @property
    def folded(self) -> str:
        return fold_case(self.value) if self.is_identifier else self.text


Tokens = Sequence[Token]


def scan(sql: str, dialect: str) -> Iterator[Token]:
    """Never fails: what is malformed is left for the engine to report."""
    search, position = _SCANNERS[dialect].search, 0
    while found := search(sql, position):
        kind, text, position = found.lastgroup or "", found[0], found.end()
        if kind != "comment":
            key = fold_case(text) if kind in ("word", "symbol") else ""
            yield Token(kind, text, found.start(), key)
        elif text == "/*":
            position = _nested_comment_end(sql, position)


def _nested_comment_end(sql: str, position: int) -> int:
    depth = 1
    for edge in _COMMENT_EDGE.finditer(sql, position):
        depth += 1 if edge[0] == "/*" else -1
        if not depth:
            return edge.end()
    return len(sql)


def outermost(tokens: Tokens) -> Iterator[tuple[int, Token]]:
    """The tokens outside all brackets, and the outermost brackets, with their positions."""
    depth = 0
    for position, token in enumerate(tokens):
        depth -= token.key in CLOSERS
        if depth <= 0:
            yield position, token
        depth += token.key in OPENERS


def find(tokens: Tokens, *keys: str) -> int:
    """The position of the first of `keys` outside brackets, or len(tokens)."""
    return next((i for i, token in outermost(tokens) if token.key in keys), len(tokens))


def closing(tokens: Tokens, opener: int) -> int:
    """The position of the bracket that closes the one at `opener`, or len(tokens)."""
    return opener + find(tokens[opener:], *CLOSERS)


def split(tokens: Tokens, separator: str = ",") -> list[Tokens]:
    cuts = [-1, *(i for i, token in outermost(tokens) if token.key == separator), len(tokens)]
    return [tokens[start + 1 : end] for start, end in pairwise(cuts) if tokens]


def keys_at(tokens: Tokens, position: int, *keys: str) -> bool:
    return tuple(token.key for token in tokens[position : position + len(keys)]) == keys


def text_of(tokens: Tokens) -> str:
    """The tokens as typed, with one space for each run of space and comments."""
    pieces = []
    for position, token in enumerate(tokens):
        if position and tokens[position - 1].end != token.start:
            pieces.append(" ")
        pieces.append(token.text)
    return "".join(pieces).strip()


def replaced(tokens: Tokens, text: str) -> Token:
    """One token that stands for all of these."""
    return Token("word", f" {text} ", tokens[0].start, "")


def requoted(tokens: Tokens, quote: Callable[[str], str]) -> list[Token]:
    return [t._replace(text=quote(t.value)) if t.kind == "name" else t for t in tokens]


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def words_in(sql: str) -> set[str]:
    """Every run of name characters, in lower case. It is quick, and reads strings too."""
    return {"", *_WORD.findall(sql.lower())}


def word_for(name: str) -> str:
    """A word that `words_in` finds in any SQL that names `name`; empty if the name has none."""
    return max(_WORD.findall(name.lower()), key=len, default="")


def dotted(tokens: Tokens, position: int) -> tuple[tuple[str, ...], int]:
    """The parts of the name a.b.c at `position`, and the position after it."""
    parts = []
    while position < len(tokens) and tokens[position].kind in ("word", "name", "string"):
        parts.append(tokens[position].value)
        position += 1
        if not keys_at(tokens, position, "."):
            break
        position += 1
    return tuple(parts), position


def is_bracketed(tokens: Tokens) -> bool:
    return keys_at(tokens, 0, "(") and closing(tokens, 0) == len(tokens) - 1


def opens_query(tokens: Tokens, position: int) -> bool:
    """Whether a bracketed query starts at `position`."""
    return any(keys_at(tokens, position, "(", word) for word in _QUERY_WORDS)
