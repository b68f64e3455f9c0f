"""A database that runs scripts, prints their rows, and names the statement that failed."""

import signal
import sqlite3
import sys
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager

import duckdb

from .._connection.connection import Connection
from .._connection.router import Router
from .._engines.messages import brief, recovered
from .._engines.opening import open_engine
from .._sql.lexer import scan
from .._sql.statements import Statement, is_complete, split_script
from ..errors import Error, InputError, StatementError
from .formats import Format, visible
from .importing.loading import load
from .importing.source import Spelling
from .results import result_of
from .scripts import Script

_FAILURES = (Error, duckdb.Error, sqlite3.Error, MemoryError, OverflowError, UnicodeError)
_MAX_QUOTED = 1000
_SQLITE_STEPS_BETWEEN_SIGNALS = 100_000


def complain(message: str) -> None:
    print(visible(message.expandtabs(4)), file=sys.stderr)


class Shell:
    def __init__(self, database: str, engine: str | None, output: Format) -> None:
        self.database, self._output = database, output
        try:
            self._engine = open_engine(database, engine, read_only=False)
            if isinstance(raw := self._engine.session.raw, sqlite3.Connection):
                # SQLite reads nothing until asked, and hears Ctrl-C only while Python runs.
                self._engine.schema.stamp()
                raw.set_progress_handler(lambda: 0, _SQLITE_STEPS_BETWEEN_SIGNALS)
        except (duckdb.Error, sqlite3.Error, UnicodeError) as error:
            raise InputError(
                f"Cannot open {database}: {brief(error)}. Name a database that no other program "
                "has locked, or a new file in a directory that exists."
            ) from None
        self.dialect = self._engine.sql.name
        self._connection = Connection(Router(self._engine))

    def run(self, script: Script) -> None:
        """Stops at the first statement that fails."""
        position = 0
        for statement in split_script(script.text, self.dialect):
            position = script.text.index(statement.text, position)
            try:
                self._print_result(statement)
            except _FAILURES as error:
                raise StatementError(_report(error, statement, script, position)) from None
            position += len(statement.text)

    def load(self, file: str, table: str, spelling: Spelling) -> None:
        """A failure may leave a transaction open, for `close` to roll back."""
        try:
            with self._interruptible():
                count, notes = load(self._connection, self._engine, file, table, spelling)
        except _FAILURES as error:
            raise InputError(f"{_reason(error).rstrip('.')}. Nothing was imported.") from None
        for note in notes:
            complain(note)
        print(visible(f"Imported {count:,} row{'s' * (count != 1)} into {table}."))

    @contextmanager
    def _interruptible(self) -> Iterator[None]:
        """An engine reports Ctrl-C inside a function as that function's failure."""
        pressed = False

        def press(*_: object) -> None:
            nonlocal pressed
            pressed = True
            if self.dialect == "duckdb":  # left alone, it waits for its workers' tasks to end
                self._engine.session.raw.interrupt()
            raise KeyboardInterrupt

        previous = signal.signal(signal.SIGINT, press)
        try:
            yield
        except Exception:
            if not pressed:
                raise
        finally:
            signal.signal(signal.SIGINT, previous)
        if pressed:
            raise KeyboardInterrupt

    def _print_result(self, statement: Statement) -> None:
        # Apart, since a Ctrl-C that the first part swallowed must not let a lazy query start.
        with self._interruptible():
            result = result_of(self._connection, statement)
        with self._interruptible():
            sys.stdout.writelines(f"{line}\n" for line in (self._output(result) if result else ()))
            sys.stdout.flush()

    def is_finished(self, text: str) -> bool:
        """Whether typed text leaves no statement, string or comment open."""
        # An open string or comment swallows the semicolon that is added here.
        lexemes = list(scan(text + "\n;", self.dialect))
        if not lexemes or lexemes.pop().start <= len(text):
            return False
        return not lexemes or (lexemes[-1].key == ";" and is_complete(text, self.dialect))

    def in_transaction(self) -> bool:
        return self._engine.transactions.is_open()

    def close(self) -> None:
        self._connection.close()


def _report(error: Exception, statement: Statement, script: Script, position: int) -> str:
    start = statement.lexemes[0].start
    quoted = statement.text[start:].strip()
    if len(quoted) > _MAX_QUOTED:
        quoted = quoted[:_MAX_QUOTED] + " ..."
    line = script.text.count("\n", 0, position + start) + 1
    place = f" at line {line} of {script.origin}" if script.origin else ""
    return f"Error{place}: {_reason(error)}\n{textwrap.indent(quoted, '    ')}"


def _reason(error: Exception) -> str:
    # DuckDB's own excerpt is left out: it numbers the statement's lines, not the script's.
    reason = recovered(str(error)) or (error if isinstance(error, Error) else brief(error))
    return str(reason or type(error).__name__)
