"""Keeping the clock out of a view on SQLite.

Its date functions count as deterministic, yet read the clock or the local zone when an argument
is a certain word. A column can hold that word, so such arguments are checked on every row.
"""

import re
from collections.abc import Iterator
from itertools import pairwise

from ..._sql.lexer import Lexeme, Lexemes, closing, keys_at, replaced, scan, split, text_of
from ...errors import InputError
from ..messages import failing

# Each date function, with the places of its times. The arguments after those are modifiers.
_TIMES = {"strftime": [1], "timediff": [0, 1]}
_TIMES |= {name: [0] for name in ("date", "time", "datetime", "julianday", "unixepoch")}
_CLOCK_TIMES = ("now", "subsec", "subsecond")
_CLOCK_MODIFIERS = ("localtime", "utc")
# A word that is written out is there to be used, if only as the last choice of a coalesce().
_WRITTEN_OUT = ("'now'", "'localtime'", "'utc'")
_REFUSAL = InputError(
    "A row gives a date function the word now, subsec, localtime or utc, "
    "so a view would depend on the clock or the time zone. Store the time itself."
)
_FAILURE = failing(_REFUSAL, "sqlite")
_ANY_FAILURE = r"json_extract\('\{\}', ('%s: \[resettable-sql\] (?:[^']|'')*')\)"
_FAILURES, _MISMATCHES = (re.compile(_ANY_FAILURE % e) for e in ("InputError", "StatementError"))


def tests(expression: str) -> Iterator[str]:
    """For each argument of each date function: SQL that is true if it asks for the clock."""
    lexemes = list(scan(expression, "sqlite"))
    for position in range(len(lexemes)):
        if (arguments := _arguments(lexemes, position)) is None:
            continue
        times = _TIMES[lexemes[position].folded]
        written = {lexeme.text.lower() for argument in arguments for lexeme in argument}
        if len(arguments) <= times[0] or not written.isdisjoint(_WRITTEN_OUT):
            yield "1"
        for place in range(times[0], len(arguments)):
            yield _test(arguments[place], place in times)


def guarded(expression: str) -> str:
    """The expression, made to fail on a row for which it would read the clock."""
    if is_guarded(expression) or not any(tests(expression)):
        return expression
    return text_of(list(_guarded(list(scan(expression, "sqlite")))))


def unguarded(expression: str) -> str:
    if not is_guarded(expression):
        return expression
    lexemes, text = list(scan(expression, "sqlite")), ""
    for position in reversed(range(len(lexemes))):
        if keys_at(lexemes, position, "coalesce", "(", "case"):
            end = closing(lexemes, position + 1)
            guard, *rest = split(lexemes[position + 2 : end])
            if _FAILURES.fullmatch(text_of(guard[-7:-1])):
                lexemes[position : end + 1] = rest[0]
    for before, lexeme in pairwise([lexemes[0], *lexemes]):
        touches = before.end == lexeme.start or before.key == "(" or lexeme.key in (",", ")")
        text += lexeme.text if touches else f" {lexeme.text}"
    return text.lstrip()


def is_guarded(expression: str) -> bool:
    return bool(_FAILURES.search(expression))


def in_schema(sql: str, in_trigger: bool = False, checks_rows: bool = False) -> str:
    """An untrusted schema may not call json_extract(), and only a trigger can RAISE."""
    sql = _MISMATCHES.sub(r"RAISE(ABORT, \1)" if in_trigger else "abs(-1 << 63)", sql)
    return _FAILURES.sub(r"RAISE(ABORT, \1)" if checks_rows else "NULL", sql)


def _guarded(lexemes: Lexemes) -> Iterator[Lexeme]:
    position = 0
    while position < len(lexemes):
        if not (arguments := _arguments(lexemes, position)):
            yield lexemes[position]
            position += 1
            continue
        name, texts = lexemes[position], []
        times = _TIMES[name.folded]
        for place, argument in enumerate(arguments):
            text = text_of(list(_guarded(argument)))
            if place >= times[0] and any(lexeme.is_identifier for lexeme in argument):
                test = _test(argument, place in times)
                text = f"coalesce(CASE WHEN {test} THEN {_FAILURE} END, {text})"
            texts.append(text)
        yield replaced([name], f"{name.text}({', '.join(texts)})")
        position = closing(lexemes, position + 1) + 1


def _arguments(lexemes: Lexemes, position: int) -> list[Lexemes] | None:
    """Those of the date function that is called here, if one is."""
    if lexemes[position].folded not in _TIMES or not keys_at(lexemes, position + 1, "("):
        return None
    inside = lexemes[position + 2 : closing(lexemes, position + 1)]
    return split(inside[any(keys_at(inside, 0, key) for key in ("*", "all", "distinct")) :])


def _test(argument: Lexemes, is_time: bool) -> str:
    # Like the date functions, printf() reads a BLOB as text and stops at a NUL.
    text = f"lower(printf('<%s>', {text_of(argument)}))"
    # IN would build an index each time that a trigger fires.
    cases = (f"WHEN '<{word}>' THEN 1" for word in (_CLOCK_TIMES if is_time else _CLOCK_MODIFIERS))
    return f"CASE {text} {' '.join(cases)} END"
