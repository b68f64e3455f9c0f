"""Finding where an expression repeats another, such as one that a view groups by."""

from collections.abc import Callable, Mapping

from .._sql import lexer
from .._sql.conditions import unwrapped
from .._sql.lexer import Lexeme, Lexemes, text_of

Spelling = tuple[str, ...]


def spelling(lexemes: Lexemes) -> Spelling:
    """The same whatever the spacing, the outer brackets, and the case and quoting of names."""
    return tuple(lexeme.folded for lexeme in unwrapped(lexemes))


def substituted(
    lexemes: Lexemes, texts: Mapping[Spelling, str], reading_of: Callable[[str], object]
) -> list[Lexeme]:
    """The lexemes, with a text in place of each whole subexpression that is spelled as its key.

    `a + b` is no part of `a + b * c`. The engine tells: brackets around a part change nothing.
    """
    result: list[Lexeme] = []
    position, longest_first = 0, sorted(texts, key=len, reverse=True)
    folded = tuple(lexeme.folded for lexeme in lexemes)

    def is_part(start: int, end: int) -> bool:
        before, run, after = map(text_of, (lexemes[:start], lexemes[start:end], lexemes[end:]))
        if not (before or after):
            return True
        whole = reading_of(text_of(lexemes))
        return whole is not None and whole == reading_of(f"{before} ({run}) {after}")

    while position < len(lexemes):
        for words in longest_first:
            end = position + len(words)
            if words and folded[position:end] == words and is_part(position, end):
                result.append(lexer.replaced(lexemes[position:end], texts[words]))
                position = end
                break
        else:
            result.append(lexemes[position])
            position += 1
    return result
