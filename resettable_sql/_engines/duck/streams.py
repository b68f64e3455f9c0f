"""Rows on their way into a stream on DuckDB."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

from ..._sketch.arrays import Column, is_bytes
from ..._sketch.times import TimeType
from ..._sql.lexer import Lexemes, closing, fold_case, keys_at, literal, word_for, words_in
from ..._sql.parameters import Parameters, Values, with_named_parameters
from ..._sql.statements import Statement, Write
from ...errors import InputError, StatementError
from ..messages import failing
from ..model import Flow, Name, Routine
from ..roles import Matcher, Streams, facade_message
from . import plans
from .dialect import SQL
from .matcher import DuckMatcher, collation_of
from .reclaiming import drop_with_rows
from .schema import DuckSchema
from .transactions import DuckTransactions

_EXPRESSION_WORDS = ("default", "check", "generated")
_MOST_STAGED = 1 << 18
_FLOATS = ("FLOAT", "DOUBLE")


class _Column(NamedTuple):
    name: str
    type: str
    default: str | None


class DuckStreams(Streams):
    def __init__(self, schema: DuckSchema, transactions: DuckTransactions) -> None:
        self._schema, self._session, self._transactions = schema, schema.session, transactions
        self._staged: dict[Name, int] = {}  # the deleted rows that each staging table may hold

    def create_facade(self, name: Name, shape: Name) -> None:
        # The outer join gives the filter a row to fail on. DuckDB refuses writes to any view.
        row = f"(SELECT 1 WHERE {failing(StatementError(facade_message(name)), SQL.name)})"
        rows = f"SELECT _rs_s.* FROM {row} LEFT JOIN {SQL.local(shape)} AS _rs_s ON true"
        self._schema.replace_view(name, rows)

    def columns_like(self, table: Name) -> list[str]:
        items = "column_name, data_type, CASE WHEN NOT is_generated THEN column_default END"
        found = self._schema.facts(items, "columns", table, "ORDER BY column_index ASC")
        listed = ", ".join(SQL.quote(name) for name, *_ in found)
        bound = plans.bound(self._session.rows, listed, SQL.qualified(table))
        definitions = []
        for (name, sql_type, default), plan in zip(found, bound, strict=True):
            collation = collation_of(plan)
            definitions.append(
                f"{SQL.quote(name)} {sql_type}"
                + (f" COLLATE {SQL.quote(collation)}" if collation else "")
                + (f" DEFAULT ({default})" if default else "")
            )
        return definitions

    def time_type(self, shape: Name, column: str) -> TimeType | None:
        if (sql_type := self._type_of(shape, column)) in (None, "BOOLEAN"):
            return None
        with suppress(InputError):
            [[blank]] = self._session.chunks(f"SELECT CAST(NULL AS {sql_type})", 0)
            return None if is_bytes(blank.type) else TimeType.of(blank.type)
        return None

    def _type_of(self, shape: Name, column: str) -> str | None:
        described = self._schema.describe(f"FROM {SQL.qualified(shape)}")
        return next(
            (kind for name, kind in described if fold_case(name) == fold_case(column)), None
        )

    def as_time(self, query: str, values: Values, shape: Name, column: str) -> Column:
        own, [(_, given)] = self._type_of(shape, column) or "", self._schema.describe(query, values)
        if given == "VARCHAR" or (own in _FLOATS and given not in _FLOATS):
            given = own
        elif _is_zoned(own) != _is_zoned(given) and given.startswith(("DATE", "TIMESTAMP")):
            # Once, in the session's zone. Row by row it would not be monotone where clocks change.
            given = own if _is_zoned(own) else "TIMESTAMP"
        cast = f"SELECT CAST(_rs_value AS {given}) FROM ({query})"
        [[value]] = self._session.chunks(cast, 0, values)
        return value

    @contextmanager
    def staging(self, shape: Name, columns_sql: str) -> Iterator[str]:
        run, is_stored = self._session.rows, self._needs_its_own_schema(shape)
        name = _staging_name(shape, is_stored)
        table = SQL.qualified(name)
        if not self._schema.exists(name.parts):
            run(f"CREATE {'' if is_stored else 'TEMP'} TABLE {table} ({columns_sql})")
        yield table
        # After a failure the rollback empties it.
        rows = self._staged.pop(name, 0) + self._session.last_written
        if rows <= _MOST_STAGED and not is_stored:
            # Making a table takes time, and memory until the transaction ends, so this one stays.
            run(Routine(f"DELETE FROM {table}"))
            self._staged[name] = rows
        elif self._transactions.began:
            drop_with_rows(self._schema, name)
        else:
            run(f"DROP TABLE {table}")

    def discard_staging(self, shape: Name) -> None:
        self._session.rows(f"DROP TABLE IF EXISTS {SQL.qualified(_staging_name(shape))}")

    def _needs_its_own_schema(self, shape: Name) -> bool:
        """Whether the columns may name a type, sequence or macro that this session would take for
        another, or not find."""
        if self._session.place() == shape[:2]:
            return False
        [(sql,)] = self._schema.facts("sql", "tables", shape)
        words = words_in(sql)
        kinds = ["type", "sequence"] + ["function"] * (not words.isdisjoint(_EXPRESSION_WORDS))
        defined = " UNION ALL ".join(
            f"SELECT {kind}_name FROM duckdb_{kind}s() WHERE database_name = $database"
            + " AND NOT internal" * (kind != "sequence")
            for kind in kinds
        )
        names = self._session.rows(defined, shape._asdict())
        return any(word_for(name) in words for (name,) in names)

    def flow(
        self, statement: Statement, write: Write, shape: Name, parameters: Parameters
    ) -> Flow | None:
        """Only where a query with casts surely gives the rows that an INSERT would.

        The source is not looked at before it is read: even binding it uses up a pipe.
        """
        if write.verb != "insert":
            return None
        self._schema.check_syntax(statement.text)
        insert = statement.insert_parts(write)
        if any(lexeme.key in ("values", "default") for lexeme in insert.source):
            return None  # INSERT casts each value on its own, which a query does not
        columns = self._unconstrained_columns(shape)
        names = [fold_case(column.name) for column in columns]
        targets = list(map(fold_case, insert.columns or names))
        if (
            not columns
            or len(targets) != len(set(targets) & set(names))  # staging raises the engine's error
            or (insert.by_name and (insert.columns or any(column.default for column in columns)))
            or self._needs_its_own_schema(shape)
            or self._may_collate(columns, shape)
        ):
            return None
        statement, values = with_named_parameters(statement, parameters)
        prefix = statement.typed(statement.lexemes[: write.start])
        query = f"FROM ({prefix} FROM ({statement.typed(statement.insert_parts(write).source)}))"
        # A union with no rows puts the columns in order, and refuses too many or too few.
        blank = f"SELECT {', '.join(f'NULL AS {SQL.quote(n)}' for n in targets)} WHERE false"
        if insert.by_name:
            query = f"FROM ({blank} UNION ALL BY NAME {query})"
        labels = {name: f"_rs_c{place}" for place, name in enumerate(targets)}
        rows = f"({query} UNION ALL {blank}) AS _rs_in({', '.join(labels.values())})"
        casts, checks = [], []
        for name, sql_type, default in columns:
            value = labels.get(fold_case(name), default or "NULL")
            cast = f"CAST({value} AS {sql_type})"
            casts.append(f"{cast} AS {SQL.quote(name)}")
            if value in labels.values():
                # This folds to a constant, so that a column that needs no cast is not read.
                needed = f"typeof({value}) <> {literal(sql_type)}"
                casts.append(f"CASE WHEN {needed} THEN {cast} IS NULL END AS {value}")
                checks.append(value)
            elif default:
                checks.append(f"{SQL.quote(name)} IS NULL")
        rows = exact = f"(SELECT {', '.join(casts)} FROM {rows})"
        # A cast keeps its operand's collation, and INSERT takes the column's.
        if texts := [SQL.quote(column.name) for column in columns if column.type == "VARCHAR"]:
            bare = ", ".join(f"decode(encode({name})) AS {name}" for name in texts)
            exact = f"(SELECT * REPLACE ({bare}) FROM {rows})"
        return Flow(exact, values, checks, rows)

    def _unconstrained_columns(self, shape: Name) -> list[_Column]:
        """None of them, if any has a constraint or is generated."""
        found = self._session.rows(
            "SELECT column_name, data_type, column_default, is_generated OR EXISTS ("
            "FROM duckdb_constraints() k WHERE k.table_oid = c.table_oid) FROM duckdb_columns() c "
            # The shape's name is random, so it needs no schema.
            "WHERE database_name = $database AND table_name = $name ORDER BY column_index ASC",
            shape._asdict(),
        )
        return [] if any(row[3] for row in found) else [_Column(*row[:3]) for row in found]

    def _may_collate(self, columns: list[_Column], shape: Name) -> bool:
        """No type's name shows its collation, but two different ones cannot be compared."""
        texts = [column for column in columns if "VARCHAR" in column.type]
        if {column.type for column in texts} != {"VARCHAR"}:
            return bool(texts)  # text within a list or a struct cannot be asked in this way
        probes = ", ".join(f"{SQL.quote(c.name)} = '' COLLATE \"binary\"" for c in texts)
        return bool(self._schema.bind_error(f"SELECT {probes} FROM {SQL.qualified(shape)}"))

    @contextmanager
    def with_files_read(self, statement: Statement, values: Values) -> Iterator[Statement]:
        typed, tables = statement.typed, list[str]()
        for source in reversed(list(_file_sources(statement.lexemes))):
            tables.append(table := f"temp.main._rs_file_{len(tables)}")
            self._session.rows(f"CREATE TEMP TABLE {table} AS FROM {typed(source)}", values)
            statement = statement.replacing(source, table)
        yield statement
        for table in tables:
            self._session.rows(f"DROP TABLE {table}")

    @contextmanager
    def matcher(self, alias: str, prefix: str, values: Values) -> Iterator[Matcher]:
        matcher = DuckMatcher(self._schema, alias, prefix, values)
        yield matcher
        matcher.drop_tables()


def _staging_name(shape: Name, is_stored: bool = False) -> Name:
    return (shape if is_stored else Name("temp", "main", "")).beside(f"{shape.name}_staging")


def _is_zoned(sql_type: str) -> bool:
    return "ZONE" in sql_type or "TZ" in sql_type


def _file_sources(lexemes: Lexemes) -> Iterator[Lexemes]:
    """Calls of the readers that can take a pipe, and the names of pipes. Parquet needs a file."""
    for position, lexeme in enumerate(lexemes):
        before = lexemes[position - 1].key
        if before not in ("from", "join", "using", ",") or (before == "," and not lexeme.key):
            continue
        if keys_at(lexemes, position + 1, "("):
            if lexeme.key.startswith("read_") and lexeme.key != "read_parquet":
                yield lexemes[position : closing(lexemes, position + 1) + 1]
        elif not lexeme.key and os.path.exists(lexeme.value) and Path(lexeme.value).is_fifo():
            yield [lexeme]
