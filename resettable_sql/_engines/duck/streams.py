"""Rows on their way into a stream on DuckDB."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any, NamedTuple

from ..._sql.lexer import fold_case, literal, text_of, word_for, words_in
from ..._sql.parameters import Values, with_named_parameters
from ..._sql.statements import Statement, Write
from ...errors import StatementError
from ..messages import tagged_text
from ..model import Name
from ..roles import Matcher, Streams, facade_message
from .matcher import DuckMatcher
from .types import IS_THE_TABLE

if TYPE_CHECKING:
    from .engine import DuckEngine

_EXPRESSION_WORDS = ("default", "check", "generated")


class _Column(NamedTuple):
    name: str
    type: str
    default: str | None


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
    def staging(self, shape: Name, columns_sql: str) -> Iterator[str]:
        engine, name = self._engine, f"{shape.name}_staging"
        if self._needs_its_own_schema(shape):
            table = f"{engine.quote(shape.database)}.{engine.quote(shape.schema)}.{name}"
            engine.rows(f"CREATE TABLE {table} ({columns_sql})")
        else:
            table = f"temp.main.{name}"
            engine.rows(f"CREATE TEMP TABLE {table} ({columns_sql})")
        yield table
        # After a failure the rollback drops it.
        engine.rows(f"DROP TABLE {table}")

    def _needs_its_own_schema(self, shape: Name) -> bool:
        """Whether the columns may name a type, sequence or macro that this session would take for
        another, or not find."""
        engine = self._engine
        if engine.rows("SELECT current_database(), current_schema()") == [shape[:2]]:
            return False
        table = f"SELECT sql FROM duckdb_tables() WHERE {IS_THE_TABLE}"
        words = words_in(engine.rows(table, shape._asdict())[0][0])
        kinds = ["type", "sequence"] + ["function"] * (not words.isdisjoint(_EXPRESSION_WORDS))
        defined = " UNION ALL ".join(
            f"SELECT {kind}_name FROM duckdb_{kind}s() WHERE database_name = $database"
            + " AND NOT internal" * (kind != "sequence")
            for kind in kinds
        )
        return any(word_for(name) in words for (name,) in engine.rows(defined, shape._asdict()))

    def flowing(
        self, statement: Statement, write: Write, shape: Name, parameters: Any
    ) -> tuple[str, Values, list[str]] | None:
        """Only where a query with casts surely gives the rows that an INSERT would."""
        engine = self._engine
        # Within a transaction the one session cannot read a query and update sketches at once.
        if write.verb != "insert" or engine.in_transaction():
            return None
        # What follows reads tokens, and would pass over a mistake between them.
        engine.raw.extract_statements(statement.text)
        source = statement.insert_parts(write).source
        if any(token.key in ("values", "default") for token in source):
            return None  # INSERT casts each value on its own, which a query does not
        columns = self._unconstrained_columns(shape)
        if not columns or self._needs_its_own_schema(shape):
            return None
        statement, values = with_named_parameters(statement, parameters)
        insert = statement.insert_parts(write)
        query = f"{text_of(statement.tokens[: write.start])} FROM ({text_of(insert.source)})"
        offered = engine.describe(query, values)
        names = [fold_case(column.name) for column in columns]
        targets = [name for name, _ in offered] if insert.by_name else insert.columns or names
        places = {fold_case(name): place for place, name in enumerate(targets)}
        if not (len(places) == len(targets) == len(offered) and set(places) <= set(names)):
            return None  # staging raises the engine's own error
        labelled = {f"c{place}": sql_type for place, (_, sql_type) in enumerate(offered)}
        rows = f"({query}) AS _rs_in({', '.join(labelled)})"
        own = {engine.quote(column.name): column.type for column in columns}
        if self._may_collate(own, engine.qualified(shape)) or self._may_collate(
            labelled, rows, values
        ):
            return None  # a cast keeps its operand's collation, and INSERT takes the column's
        casts, fallible = [], []
        for name, sql_type, default in columns:
            place = places.get(fold_case(name))
            value = (default or "NULL") if place is None else f"c{place}"
            casts.append(f"CAST({value} AS {sql_type}) AS {engine.quote(name)}")
            if default if place is None else labelled[value] != sql_type:
                fallible.append(engine.quote(name))
        return f"(SELECT {', '.join(casts)} FROM {rows})", values, fallible

    def _unconstrained_columns(self, shape: Name) -> list[_Column]:
        """None of them, if any has a constraint or is generated."""
        found = self._engine.rows(
            "SELECT column_name, data_type, column_default, is_generated OR EXISTS ("
            "FROM duckdb_constraints() k WHERE k.table_oid = c.table_oid) FROM duckdb_columns() c "
            f"WHERE {IS_THE_TABLE} ORDER BY column_index",
            shape._asdict(),
        )
        return [] if any(row[3] for row in found) else [_Column(*row[:3]) for row in found]

    def _may_collate(
        self, types: dict[str, str], source: str, values: Values | None = None
    ) -> bool:
        """No type's name shows its collation, but two different ones cannot be compared."""
        texts = {column: sql_type for column, sql_type in types.items() if "VARCHAR" in sql_type}
        if set(texts.values()) != {"VARCHAR"}:
            return bool(texts)  # text within a list or a struct cannot be asked in this way
        probes = ", ".join(f"{column} = '' COLLATE \"binary\"" for column in texts)
        return bool(self._engine.problem(f"SELECT {probes} FROM {source}", values))

    @contextmanager
    def matcher(self, alias: str, prefix: str, values: Values) -> Iterator[Matcher]:
        matcher = DuckMatcher(self._engine, alias, prefix, values)
        yield matcher
        matcher.drop_tables()
