"""Carrying the package's errors through an engine, which passes on only their text."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from .._sql.excerpts import bare_reason, without_excerpt
from .._sql.lexer import literal
from ..errors import Error, FormatError, InputError, StatementError

# SQLite before 3.46 has room for about 100 unfinished parts of a statement.
PARSER_FULL = "it nests too deep for SQLite before 3.46"
_TAG = "[resettable-sql] "
_KINDS: dict[str, type[Error]] = {k.__name__: k for k in (FormatError, InputError, StatementError)}
_TAGGED = re.compile(
    rf"({'|'.join(_KINDS)}): {re.escape(_TAG)}(.*?)(?:\n\nLINE \d+:.*)?\Z", re.DOTALL
)


def tagged(error: Error) -> Error:
    """The error to raise inside a function that the engine calls."""
    return type(error)(_TAG + str(error))


def tagged_text(error: Error) -> str:
    """The text for a trigger or a view to fail with."""
    return f"{type(error).__name__}: {_TAG}{error}"


def failing(error: Error, dialect: str) -> str:
    """SQL that raises it. SQLite has no error(), but a bad JSON path fails with its own text."""
    text = literal(tagged_text(error))
    return f"json_extract('{{}}', {text})" if dialect == "sqlite" else f"error({text})"


def recovered(text: str) -> Error | None:
    found = _TAGGED.search(text)
    return _KINDS[found[1]](found[2]) if found else None


def brief(error: Exception) -> str:
    return PARSER_FULL if str(error) == "parser stack overflow" else bare_reason(error)


@contextmanager
def naming(name: str, stand_in: str, kind: type[Exception]) -> Iterator[None]:
    """Inside, an engine's error names the user's table and not the one that stands in for it."""
    try:
        yield
    except kind as error:
        bare = stand_in.rpartition(".")[2].strip('"')
        error.args = (without_excerpt(error).replace(bare, name),)
        raise
