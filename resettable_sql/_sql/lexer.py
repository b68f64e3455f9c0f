"""SQL as lexemes that remember their place, so that any part can be passed on as it was typed."""

import re
import string
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

_DUCK_SPACES = r"\t-\r \xa0\u2000-\u200b\u202f\u205f\u2060\u3000\ufeff"
_DUCK_LETTER = rf"[^{_DUCK_SPACES}!-@\[-^`{{-~]"
_DUCK_WORD = rf"{_DUCK_LETTER}(?:{_DUCK_LETTER}++|[0-9$]++)*+"
_DUCK_DIGITS = r"(?:[0-9.]|(?<=[0-9])_(?=[0-9]))*+"
_DUCK_NUMBER = rf"\.?[0-9]{_DUCK_DIGITS}(?:[eE][+-]?[0-9]{_DUCK_DIGITS})?"
# An operator is a run of signs. It may end in + or - only if it holds one of the rare ones.
_SIGN, _RARE_SIGN = r"(?:(?!/\*|--)[-+*/<=>!%&@^|~])", "[!%&@^|~]"
# The bound, far above any operator's length, keeps a long run from taking quadratic time.
_DUCK_OPERATOR = rf"(?={_SIGN}{{,16}}?{_RARE_SIGN}){_SIGN}++|{_SIGN}{{1,16}}(?<![+-])"
_LITE_LETTER = r"[0-9A-Za-z_$\x80-\U0010ffff]"
_NAME = r""" "(?:[^"]++|"")*+"? | `(?:[^`]++|``)*+`? """
_STRING = r"'(?:[^']++|'')*+'?"
_ESCAPE_STRING = r"'(?:[^'\\]++|\\.?|'')*+'?"
# DuckDB joins two strings if a line ends between them, and no block comment lies there.
_JOINT = rf"(?:(?![\n\r])[{_DUCK_SPACES}]|--[^\n\r]*+)*+[\n\r](?:[{_DUCK_SPACES}]|--[^\n\r]*+)*+"
_PATTERNS = {
    "duckdb": rf"""
        (?P<comment>--[^\n\r]*|/\*)
      | (?P<string>(?:[eE]{_ESCAPE_STRING}|[bBnNxX]?{_STRING})(?:{_JOINT}{_STRING})*+
                   |\$(?P<tag>(?:{_DUCK_LETTER}(?:{_DUCK_LETTER}|[0-9])*+)?)\$
                    .*?(?:\$(?P=tag)\$|\Z))
      | (?P<name>{_NAME})
      | (?P<word>{_DUCK_WORD})
      | (?P<number>{_DUCK_NUMBER})
      | (?P<parameter>[?$])
      | (?P<symbol>::(?!{_SIGN})|:=|{_DUCK_OPERATOR}|[^{_DUCK_SPACES}])
    """,
    "sqlite": rf"""
        (?P<comment>--[^\n]*|/\*(?=.).*?(?:\*/|\Z)|\ufeff|(?<=[\t\n\f\r ])\v[\t-\r ]*+)
      | (?P<string>[xX]'[^']*+'?|{_STRING})
      | (?P<name>{_NAME}|\[[^\]]*+\]?)
      | (?P<parameter>\?[0-9]*+|[$:@\#](?:{_LITE_LETTER}|::)++(?:\([^\t-\r )]*+\)?)?)
      | (?P<number>0[xX][0-9a-fA-F][0-9a-fA-F_]*+
                   |(?:[0-9][0-9_]*+\.?|\.[0-9])[0-9_]*+(?:[eE][+-][0-9])?{_LITE_LETTER}*+)
      | (?P<word>(?!\$){_LITE_LETTER}++)
      | (?P<symbol>->>|->|<[=><]|>[=>]|[!=]=|\|\||[^\t\n\f\r ])
    """,
}
_SCANNERS = {d: re.compile(p, re.VERBOSE | re.DOTALL) for d, p in _PATTERNS.items()}
_PIECE = re.compile(rf"(?:{_JOINT})?({_STRING})")
_FIRST_ESCAPED_PIECE = re.compile(_ESCAPE_STRING, re.DOTALL)
_ESCAPE = re.compile(rb"''|\\(?:x([0-9a-fA-F]{1,2})|([0-7]{1,3})|(.))", re.DOTALL)
_ESCAPED = {b"b": b"\b", b"f": b"\f", b"n": b"\n", b"r": b"\r", b"t": b"\t"}
_LABELS = {"?": ("number",), "$": ("number", "word", "name")}
_COMMENT_EDGE = re.compile(r"/\*|\*/")
_WORD = re.compile(r"\w+")
_QUERY_WORDS = ("select", "from", "with", "values", "table", "pivot", "unpivot")
_ASCII_LOWER = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
OPENERS, CLOSERS = ("(", "[", "{"), (")", "]", "}")


def fold_case(name: str) -> str:
    """Both engines ignore the case of ASCII letters in names, and of no others."""
    return name.translate(_ASCII_LOWER)


class Lexeme(NamedTuple):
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
        """What a name or a string stands for, or a parameter's name, which is empty for `?`."""
        text = self.text
        if self.kind == "name":
            return text[1:-1] if text[0] == "[" else _unquoted(text)
        if self.kind == "parameter":
            label = next(scan(text[1:], "duckdb"), None) if text[0] in "?$" else None
            set_apart = label and (label.start or label.kind == "name")
            return label.value if label and set_apart else text[1:]
        return _string_value(text) if self.kind == "string" else text

    @property
    def folded(self) -> str:
        return fold_case(self.value) if self.is_identifier else self.text


Lexemes = Sequence[Lexeme]


def scan(sql: str, dialect: str) -> Iterator[Lexeme]:
    """Never fails: what is malformed is left for the engine to report."""
    search, position = _SCANNERS[dialect].search, 0
    while found := search(sql, position):
        kind, text, position = found.lastgroup or "", found[0], found.end()
        if kind == "parameter" and dialect == "duckdb":
            position = _label_end(sql, position, _LABELS[text])
            text = sql[found.start() : position]
            kind = "symbol" if text == "$" else kind
        if kind != "comment":
            key = fold_case(text) if kind in ("word", "symbol") else ""
            yield Lexeme(kind, text, found.start(), key)
        elif text == "/*":
            position = _nested_comment_end(sql, position)


def _label_end(sql: str, position: int, kinds: tuple[str, ...]) -> int:
    """To DuckDB a parameter's name is a lexeme of its own, so space and comments may precede it."""
    search = _SCANNERS["duckdb"].search
    found = search(sql, position)
    while found and found.lastgroup == "comment":
        end = _nested_comment_end(sql, found.end()) if found[0] == "/*" else found.end()
        found = search(sql, end)
    return found.end() if found and found.lastgroup in kinds else position


def _nested_comment_end(sql: str, position: int) -> int:
    depth = 1
    for edge in _COMMENT_EDGE.finditer(sql, position):
        depth += 1 if edge[0] == "/*" else -1
        if not depth:
            return edge.end()
    return len(sql)


def _unquoted(text: str) -> str:
    return text[1:-1].replace(text[0] * 2, text[0])


def _string_value(text: str) -> str:
    if text[0] == "$":
        width = text.index("$", 1) + 1
        return text[width:-width]
    if not (first := text[0] in "eE" and _FIRST_ESCAPED_PIECE.match(text, 1)):
        return "".join(map(_unquoted, _PIECE.findall(text)))
    body = "".join(piece[1:-1] for piece in (first[0], *_PIECE.findall(text, first.end())))
    return _ESCAPE.sub(_unescaped, body.encode(errors="replace")).decode(errors="replace")


def _unescaped(found: re.Match[bytes]) -> bytes:
    hexadecimal, octal, other = found.groups()
    if hexadecimal or octal:
        return bytes([int(hexadecimal, 16) if hexadecimal else int(octal, 8) % 256])
    return _ESCAPED.get(other, other or b"'")


def outermost(lexemes: Lexemes) -> Iterator[tuple[int, Lexeme]]:
    """The lexemes outside all brackets, and the outermost brackets, with their positions."""
    depth = 0
    for position, lexeme in enumerate(lexemes):
        depth -= lexeme.key in CLOSERS
        if depth <= 0:
            yield position, lexeme
        depth += lexeme.key in OPENERS


def find(lexemes: Lexemes, *keys: str) -> int:
    """The position of the first of `keys` outside brackets, or len(lexemes)."""
    return next((i for i, lexeme in outermost(lexemes) if lexeme.key in keys), len(lexemes))


def closing(lexemes: Lexemes, opener: int) -> int:
    """The position of the bracket that closes the one at `opener`, or len(lexemes)."""
    return opener + find(lexemes[opener:], *CLOSERS)


def split(lexemes: Lexemes, separator: str = ",") -> list[Lexemes]:
    cuts = [-1, *(i for i, lexeme in outermost(lexemes) if lexeme.key == separator), len(lexemes)]
    return [lexemes[start + 1 : end] for start, end in pairwise(cuts) if lexemes]


def keys_at(lexemes: Lexemes, position: int, *keys: str) -> bool:
    return tuple(lexeme.key for lexeme in lexemes[position : position + len(keys)]) == keys


def text_of(lexemes: Lexemes) -> str:
    """The lexemes as typed, with one space for each run of space and comments."""
    pieces = []
    for position, lexeme in enumerate(lexemes):
        before = lexemes[position - 1]
        # Two names that touch would run into one if they were given the same quotes.
        if position and (before.end != lexeme.start or before.kind == lexeme.kind == "name"):
            pieces.append(" ")
        pieces.append(lexeme.text)
    return "".join(pieces).strip(" ")


def replaced(lexemes: Lexemes, text: str) -> Lexeme:
    """One lexeme that stands for all of these."""
    return Lexeme("word", f" {text} ", lexemes[0].start, "")


def requoted(lexemes: Lexemes, quote: Callable[[str], str]) -> list[Lexeme]:
    return [t._replace(text=quote(t.value)) if t.kind == "name" else t for t in lexemes]


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


def words_in(sql: str) -> set[str]:
    """Every run of name characters, in lower case. It is quick, and reads strings too."""
    # Unlike `lower`, `casefold` treats a letter alike wherever it stands.
    return {"", *_WORD.findall(sql.casefold())}


def word_for(name: str) -> str:
    """A word that `words_in` finds in any SQL that names `name`; empty if the name has none."""
    return max(_WORD.findall(name.casefold()), key=len, default="")


def dotted(lexemes: Lexemes, position: int) -> tuple[tuple[str, ...], int]:
    """The parts of the name a.b.c at `position`, and the position after it."""
    parts = []
    while position < len(lexemes) and lexemes[position].kind in ("word", "name", "string"):
        parts.append(lexemes[position].value)
        position += 1
        if not keys_at(lexemes, position, "."):
            break
        position += 1
    return tuple(parts), position


def is_bracketed(lexemes: Lexemes) -> bool:
    return keys_at(lexemes, 0, "(") and closing(lexemes, 0) == len(lexemes) - 1


def opens_query(lexemes: Lexemes, position: int) -> bool:
    """Whether a bracketed query starts at `position`."""
    return any(keys_at(lexemes, position, "(", word) for word in _QUERY_WORDS)
