"""The interactive prompt."""

from contextlib import suppress
from importlib import import_module

from ..errors import Error
from .scripts import from_typed
from .shell import Shell, complain

_FIRST, _FURTHER = "sql> ", "...> "
_HELP = (
    "End a statement with a semicolon. Ctrl-C cancels it, and Ctrl-D or quit leaves.\n"
    "SELECT * FROM robust_views; lists the materialized views and streams."
)


def converse(shell: Shell) -> None:
    # Importing it gives `input` editing and history. No history is saved: it may name erased keys.
    with suppress(ImportError):
        import_module("readline")
    place = "in memory" if shell.database == ":memory:" else shell.database
    complain(f"resettable-sql on {shell.dialect}, {place}.\n{_HELP}")
    while True:
        try:
            if (text := _read(shell)) is None:
                return
            shell.run(from_typed(text))
        except Error as error:
            complain(str(error))
        except KeyboardInterrupt:
            complain("\nInterrupted.")


def _read(shell: Shell) -> str | None:
    """Whole statements, or None when the user leaves."""
    lines: list[str] = []
    while not lines or not shell.is_finished("\n".join(lines)):
        try:
            line = input(_FURTHER if lines else _FIRST)
        except EOFError:
            complain("\nThe unfinished statement was not run." if lines else "")
            return None
        # Other SQL shells start their commands with a dot or a backslash.
        word = "" if lines else line.strip(" .\\;").lower()
        if word in ("quit", "exit", "q"):
            return None
        if word in ("help", "?") or (word and line.lstrip().startswith((".", "\\"))):
            complain(_HELP)
        else:
            lines.append(line)
    return "\n".join(lines)
