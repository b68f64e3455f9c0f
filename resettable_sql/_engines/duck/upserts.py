"""Finding the rows that an upsert touches, since DuckDB runs no trigger for one."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..._sql.lexer import Tokens, closing, find, fold_case, keys_at, split, text_of
from ..._sql.parameters import Values
from ..._sql.statements import Statement
from ..base import Engine
from ..model import Name
from .types import IS_THE_TABLE

_STAGE = "temp.main._rs_upsert"
_OF_TABLE = f"WHERE {IS_THE_TABLE}"


@dataclass(frozen=True)
class KeyedUpsert:
    """An upsert whose rows all give the conflict key, and which leaves that key alone.

    Its rows are staged first, so that their source is read once.
    """

    engine: Engine
    table: Name
    columns: list[str]
    key: list[str]
    to_stage: str
    from_stage: str
    values: Values

    @classmethod
    def of(
        cls, engine: Engine, statement: Statement, values: Values, table: Name
    ) -> "KeyedUpsert | None":
        write, tokens = statement.writes[0], statement.tokens
        if len(statement.writes) > 1 or write.verb != "insert" or write.nested:
            return None
        insert, prefix = statement.insert_parts(write), text_of(tokens[: write.start])
        if statement.verb == "explain" or any(token.key == "default" for token in insert.source):
            return None
        source, columns = text_of(insert.source), insert.columns
        if insert.by_name:
            query = f"{prefix} SELECT * FROM ({source})"
            columns = [name for name, _ in engine.describe(query, values)]
        elif columns is None:
            stored = f"SELECT column_name FROM duckdb_columns() {_OF_TABLE} AND NOT is_generated"
            columns = [
                n for (n,) in engine.rows(f"{stored} ORDER BY column_index", table._asdict())
            ]
        key = _conflict_key(engine, insert.tail, table)
        if not key or not set(key) <= set(map(fold_case, columns)) - _assigned(insert.tail):
            return None
        columns = list(map(engine.quote, columns))
        head = text_of([*tokens[: write.name_end], *insert.alias])
        return cls(
            engine,
            table,
            columns,
            list(map(engine.quote, key)),
            f"{prefix} INSERT INTO {_STAGE} {source}",
            f"{head} ({', '.join(columns)}) (FROM {_STAGE}) {text_of(insert.tail)}",
            values,
        )

    @contextmanager
    def staged(self) -> Iterator[str]:
        """A relation of the table's rows that have a staged key."""
        engine, table = self.engine, self.engine.qualified(self.table)
        listed = ", ".join(self.columns)
        engine.rows(f"CREATE TEMP TABLE {_STAGE} AS SELECT {listed} FROM {table} LIMIT 0")
        engine.rows(self.to_stage, self.values)
        yield f"(FROM {table} AS _rs_t WHERE {engine.among('_rs_t', self.key, f'FROM {_STAGE}')})"
        # After a failure the rollback drops it.
        engine.rows(f"DROP TABLE {_STAGE}")


def _conflict_key(engine: Engine, tail: Tokens, table: Name) -> list[str] | None:
    if keys_at(tail, 0, "on", "conflict", "("):
        names = split(tail[3 : closing(tail, 2)])
        return [name[0].folded for name in names] if all(len(n) == 1 for n in names) else None
    keys = engine.rows(
        f"SELECT constraint_column_names FROM duckdb_constraints() {_OF_TABLE} "
        "AND constraint_type IN ('PRIMARY KEY', 'UNIQUE') "
        f"UNION ALL SELECT [] FROM duckdb_indexes() {_OF_TABLE} AND is_unique",
        table._asdict(),
    )
    return list(map(fold_case, keys[0][0])) if len(keys) == 1 else None


def _assigned(tail: Tokens) -> set[str]:
    changes = tail[find(tail, "set") + 1 :]
    changes = changes[: find(changes, "where", "returning")]
    return {token.folded for change in split(changes) for token in change[: find(change, "=")]}
