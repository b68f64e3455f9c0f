"""From a file and a table's name to the query that reads the one for the other."""

import re
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

import duckdb

from ..._connection.connection import Connection
from ..._engines.engine import Engine
from ..._engines.messages import brief
from ..._engines.model import Name
from ..._progress import counter
from ..._sql.lexer import dotted, scan
from ..._views.catalog import Catalog
from ...errors import InputError
from .columns import Column, columns_of, matched
from .opening import open_source
from .source import NUMBER, Check, Field, Source, Spelling
from .values import conversion
from .writing import Writer

_FAILED = re.compile(r"_rs_failed (\d+) (\d+) (.*?) _rs_end", re.DOTALL)


def load(
    connection: Connection, engine: Engine, file: str, table: str, spelling: Spelling
) -> tuple[int, list[str]]:
    """The number of rows imported, and notes on what was left out."""
    target = _target(engine, table)
    stream = Catalog.read(engine).stream_at(target)
    columns = columns_of(engine, stream.shape if stream else target)
    on_sqlite, source = engine.sql.name == "sqlite", None
    with ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(TemporaryDirectory(prefix="resettable-sql-")))
        # DuckDB reads in the database's own session where it can, which knows the user's types.
        reader = cleanup.enter_context(_private(folder)) if on_sqlite else connection.raw
        try:
            names = [column.name for column in columns]
            source = open_source(file, spelling, names, folder, lambda q: reader.sql(q).fetchall())
            if not source.fields:
                return 0, []
            fields = matched(source, columns, target.name)
            listed = ", ".join(engine.sql.quote(column.name) for column in fields)
            writer = Writer(
                connection,
                reader,
                source,
                f"INSERT INTO {engine.sql.qualified(target)} ({listed})",
                _query(source, fields, spelling),
                stream is not None,
                cleanup.enter_context(counter(source.origin)),
            )
            return writer.write(), source.notes
        except duckdb.Error as error:
            raise InputError(_explained(error, source, file, folder)) from None


def _target(engine: Engine, table: str) -> Name:
    lexemes = list(scan(table, engine.sql.name))
    parts, end = dotted(lexemes, 0)
    for name in ([table], parts if end == len(lexemes) else []):
        if name and (located := engine.schema.locate(name)):
            return located.name
    raise InputError(
        f"There is no table or stream {table}. Its columns give the types, so create it first."
    )


def _private(folder: Path) -> duckdb.DuckDBPyConnection:
    session = duckdb.connect(config={"temp_directory": str(folder)})
    return session.execute("SET TimeZone = 'UTC'")  # which is how SQLite reads a time


def _query(source: Source, fields: dict[Column, Field], spelling: Spelling) -> str:
    """The columns' values, then the row's number. Adds the checks on them to the source's."""
    items = []
    for place, (column, field) in enumerate(fields.items()):
        given, value, wanted = conversion(field, column, spelling, source.has_semicolons)
        items.append(f"{value} AS v{place}")
        if value != given:
            complaint = f"has {{}} for {column.name}, which takes {wanted}"
            source.checks.append(
                Check(f"v{place} IS NULL AND {given} IS NOT NULL", given, complaint)
            )
        if column.is_required:
            complaint = f"has no value for {column.name}, which is NOT NULL. Give it one."
            source.checks.append(Check(f"v{place} IS NULL", "''", complaint))
    failures = "".join(
        f"WHEN {check.condition} THEN error(concat_ws(' ', '_rs_failed', {NUMBER}, {place}, "
        f"left(CAST({check.shown} AS VARCHAR), 80), '_rs_end')) "
        for place, check in enumerate(source.checks)
    )
    return (
        f"SELECT {', '.join(f'v{place}' for place in range(len(items)))}, {NUMBER} "
        f"FROM (SELECT *, {', '.join(items)} FROM {source.rows}) "
        f"WHERE CASE WHEN false THEN true {failures}ELSE true END"
    )


def _explained(error: duckdb.Error, source: Source | None, file: str, folder: Path) -> str:
    if source and (failed := _FAILED.search(str(error))):
        shown, check = failed[3], source.checks[int(failed[2])]
        complaint = check.complaint.replace("{}", shown if shown.isdigit() else repr(shown), 1)
        return f"{source.place_of(int(failed[1]))} {complaint}"
    reason = brief(error).replace(str(folder / "rows"), file)
    return (source and source.explain(error)) or f"Cannot import {file}: {reason}."
