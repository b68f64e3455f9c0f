"""Rows on their way into a stream on DuckDB."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

from ..._sql.lexer import fold_case, literal, text_of
from ..._sql.parameters import Values, with_named_parameters
from ..._sql.statements import Statement, Write
from ...errors import StatementError
from ..base import Matcher, Streams, facade_message
from ..messages import tagged_text
from ..model import Name
from .matcher import DuckMatcher

if TYPE_CHECKING:
    from .engine import DuckEngine


class DuckStreams(Streams):
    def __init__(self, engine: "DuckEngine") -> None:
        self._engine = engine

    def create_facade(self, name: Name, shape: Name) -> None:
        engine, refusal = self._engine, tagged_text(StatementError(facade_message(name)))
        # The outer join gives the filter a row to fail on. DuckDB refuses writes to any view.
        engine.replace_view(
            name,
            f"SELECT s.* FROM (SELECT 1 WHERE error({literal(refusal)})) "
            f"LEFT JOIN {engine.local(shape)} AS s ON true",
        )

    @contextmanager
    def staging(self, stream_id: str, columns_sql: str) -> Iterator[str]:
        table = f"temp.main._rs_{stream_id}_staging"
        self._engine.rows(f"CREATE TEMP TABLE {table} ({columns_sql})")
        yield table
        # After a failure the rollback drops it.
        self._engine.rows(f"DROP TABLE {table}")

    def flowing(
        self, statement: Statement, write: Write, shape: Name, parameters: Any
    ) -> tuple[str, Values, list[str]] | None:
        engine = self._engine
        # Within a transaction the one session cannot read a query and update sketches at once.
        if write.verb != "insert" or engine.in_transaction():
            return None
        source = statement.insert_parts(write).source
        if any(token.key in ("values", "default") for token in source):
            return None  # INSERT casts each value on its own, which a query does not
        columns = engine.rows(
            "SELECT column_name, data_type, column_default, is_generated OR EXISTS ("
            "FROM duckdb_constraints() k WHERE k.table_oid = c.table_oid) FROM duckdb_columns() c "
            "WHERE (database_name, schema_name, table_name) = ($database, $schema, $name) "
            "ORDER BY column_index",
            shape._asdict(),
        )
        if any(constrained for *_, constrained in columns):
            return None
        statement, values = with_named_parameters(statement, parameters)
        insert = statement.insert_parts(write)
        query = f"{text_of(statement.tokens[: write.start])} FROM ({text_of(insert.source)})"
        offered = engine.describe(query, values)
        names = [fold_case(name) for name, *_ in columns]
        targets = [name for name, _ in offered] if insert.by_name else insert.columns or names
        places = {fold_case(name): place for place, name in enumerate(targets)}
        if not (len(places) == len(targets) == len(offered) and set(places) <= set(names)):
            return None  # staging raises the engine's own error
        casts, fallible = [], []
        for name, sql_type, default, _ in columns:
            place = places.get(fold_case(name))
            value = (default or "NULL") if place is None else f"c{place}"
            casts.append(f"CAST({value} AS {sql_type}) AS {engine.quote(name)}")
            if default if place is None else offered[place][1] != sql_type:
                fallible.append(engine.quote(name))
        labels = ", ".join(f"c{place}" for place in range(len(offered)))
        return f"(SELECT {', '.join(casts)} FROM ({query}) AS _rs_in({labels}))", values, fallible

    @contextmanager
    def matcher(self, alias: str, prefix: str, values: Values) -> Iterator[Matcher]:
        matcher = DuckMatcher(self._engine, alias, prefix, values)
        yield matcher
        matcher.drop_tables()
