"""The command's arguments and exit codes."""

import argparse
import io
import os
import sys
import warnings
from contextlib import closing
from importlib.metadata import version
from pathlib import Path

from .._engines.opening import ENGINES
from .._sketch.bulk import kernels
from ..errors import Error, InputError
from . import prompt, scripts
from .formats import FORMATS
from .importing.source import Spelling
from .shell import Shell, complain

_FAILED = 1
# What a shell reports for a program that SIGINT or SIGPIPE ended.
_INTERRUPTED, _PIPE_CLOSED = 130, 141


def main(argv: list[str] | None = None) -> int:
    argv = sys.argv[1:] if argv is None else argv
    try:
        if argv[:1] == ["attack"]:
            from . import attack  # plain SQL should not wait for its imports

            return attack.main(argv[1:])
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: complain(f"Warning: {message}")
            _run(_parse(argv))
        return 0
    except Error as error:
        complain(str(error))
        return _FAILED
    except KeyboardInterrupt:
        complain("Interrupted.")
        return _INTERRUPTED
    except OSError as error:
        # Python would try to flush the same output again as it exits.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            return _PIPE_CLOSED
        complain(f"Cannot write the output: {error.strerror}. Send it somewhere else.")
        return _FAILED


def _run(arguments: argparse.Namespace) -> None:
    # Read first, so that a mistyped file name leaves no empty database behind.
    script = None if arguments.load else _script(arguments)
    if arguments.load and not os.path.isfile(arguments.database):
        raise InputError(
            f"There is no database {arguments.database}. Create it, with the table or stream "
            f"{arguments.load[0][1]}, first."
        )
    if isinstance(sys.stdout, io.TextIOWrapper):
        encoding = None if sys.stdout.isatty() else "utf-8"
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")
    with closing(Shell(arguments.database, arguments.engine, FORMATS[arguments.format])) as shell:
        if arguments.load:
            [(file, table)] = arguments.load
            shell.load(file, table, Spelling(*(getattr(arguments, f) for f in Spelling._fields)))
        elif script is None:
            prompt.converse(shell)
        else:
            shell.run(script)
        if shell.in_transaction():
            raise InputError(
                "A transaction was left open, so it is rolled back. End it with COMMIT."
            )


def _script(arguments: argparse.Namespace) -> scripts.Script | None:
    if arguments.sql:
        return scripts.from_typed(arguments.sql[0])
    if arguments.file and arguments.file != ["-"]:
        return scripts.from_file(Path(arguments.file[0]))
    if sys.stdin is None:
        raise InputError("Standard input is closed. Give the SQL with -f or -c.")
    if arguments.file or not sys.stdin.isatty():
        return scripts.from_bytes(sys.stdin.buffer.read(), "standard input")
    return None


def _parse(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="resettable-sql",
        description="Run SQL, with robust sketches, materialized views and streams, on DuckDB or "
        "SQLite. Without -f, -c or --import, read standard input, or give a prompt on a terminal.",
        epilog="To watch adaptive attacks on sketches: resettable-sql attack --help",
        allow_abbrev=False,
    )
    if not kernels.built():
        parser.add_argument_group(
            "speed",
            "Installed without a C compiler, so large loads are slower. Results are the same.",
        )
    parser.add_argument(
        "database",
        nargs="?",
        default=":memory:",
        metavar="DATABASE",
        help="a database file, created if it is missing (default: in memory)",
    )
    source = parser.add_mutually_exclusive_group()
    source.add_argument("-f", dest="file", action="append", help="run the SQL in FILE")
    source.add_argument("-c", dest="sql", action="append", help="run SQL")
    source.add_argument(
        "--import",
        dest="load",
        nargs=2,
        action="append",
        metavar=("FILE", "TABLE"),
        help="load CSV, TSV, JSON lines or Parquet into a table or stream. - is standard input",
    )
    parser.add_argument(
        "--engine", choices=ENGINES, help="default: sqlite for a SQLite file, and else duckdb"
    )
    parser.add_argument(
        "--format",
        choices=FORMATS,
        default="table",
        help="default: table. csv guards text against spreadsheets and terminals, "
        "and csv-raw leaves it unchanged",
    )
    parser.add_argument(
        "--version", action="version", version=f"%(prog)s {version('resettable-sql')}"
    )
    _add_spelling(parser.add_argument_group("with --import"))
    arguments = parser.parse_args(argv)
    if arguments.load and (len(arguments.load) > 1 or arguments.database == ":memory:"):
        parser.error("give --import once, with a database file.")
    if not arguments.load and any(getattr(arguments, name) for name in Spelling._fields):
        parser.error("--encoding, --null, --decimal and --date-format need --import.")
    if len(arguments.file or arguments.sql or ()) > 1:
        parser.error("give -f or -c once. Separate statements with semicolons.")
    if arguments.database.lower().endswith(".sql"):
        parser.error(f"{arguments.database} is named like SQL, not a database. Put -f before it.")
    return arguments


def _add_spelling(group: argparse._ArgumentGroup) -> None:
    group.add_argument(
        "--encoding", type=encoding, help="such as cp1252 (default: UTF-8, or UTF-16 if it shows)"
    )
    group.add_argument(
        "--null",
        dest="nulls",
        action="append",
        default=[],
        metavar="TEXT",
        help="read this as NULL, like an empty field. It can be repeated",
    )
    group.add_argument("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    group.add_argument(
        "--date-format",
        dest="date_formats",
        action="append",
        default=[],
        metavar="FORMAT",
        help="such as %%d/%%m/%%Y. It can be repeated",
    )


def encoding(name: str) -> str:
    """argparse calls a bad value by this function's name."""
    try:
        "".encode(name)
    except LookupError:
        raise ValueError(name) from None
    return name
