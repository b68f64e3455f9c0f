"""Finding the rows that an upsert touches, since DuckDB runs no trigger for one."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from ..._sql.lexer import Lexemes, closing, find, fold_case, keys_at, split
from ..._sql.parameters import Values
from ..._sql.statements import Statement, Write
from ..messages import naming
from ..model import Name
from .dialect import SQL
from .schema import DuckSchema

_STAGE = "temp.main._rs_upsert"


def is_upsert(statement: Statement, write: Write) -> bool:
    rest = statement.lexemes[write.start :]
    updates = any(keys_at(rest, i, "do", "update") for i, t in enumerate(rest) if t.key == "do")
    return write.verb == "insert" and (updates or keys_at(rest, 1, "or", "replace"))


@dataclass(frozen=True)
class KeyedUpsert:
    """An upsert whose rows all give the conflict key, and which leaves that key alone.

    Its rows are staged first, so that their source is read once. All else stays as typed.
    """

    schema: DuckSchema
    table: Name
    columns: list[str]
    key: list[str]

    @classmethod
    def of(cls, schema: DuckSchema, statement: Statement, table: Name) -> "KeyedUpsert | None":
        """None for any form that is not surely understood. The engine has parsed the statement."""
        write, *others = statement.writes
        if others or write.nested or statement.verb == "explain" or not is_upsert(statement, write):
            return None
        insert, target = statement.insert_parts(write), schema.resolve(write.target)
        if (
            not (target and target.same_as(table))
            or insert.by_name  # only binding the source gives its names, and that can use it up
            or any(lexeme.key == "default" for lexeme in insert.source)
            or (write.start and any(lexeme.key == "from" for lexeme in insert.tail))
        ):
            return None
        stored = "AND NOT is_generated ORDER BY column_index ASC"
        known = [fold_case(n) for (n,) in schema.facts("column_name", "columns", table, stored)]
        columns = known if insert.columns is None else list(map(fold_case, insert.columns))
        key = _conflict_key(schema, insert.tail, table)
        if key and set(key) <= set(columns) - _assigned(insert.tail) <= set(known):
            return cls(schema, table, [*map(SQL.quote, columns)], [*map(SQL.quote, key)])
        return None

    @contextmanager
    def staged(self, statement: Statement, values: Values) -> Iterator[tuple[Statement, str]]:
        """The statement with the stage as its source, and the table's rows with a staged key."""
        session, table, stage = self.schema.session, SQL.qualified(self.table), _STAGE
        text, [write] = statement.text, statement.writes
        start, source = statement.lexemes[write.start].start, statement.insert_parts(write).source
        listed = ", ".join(self.columns)
        session.rows(f"CREATE TEMP TABLE {stage} AS SELECT {listed} FROM {table} LIMIT 0")
        with naming(self.table.name, stage, session.Error):
            session.rows(f"{text[:start]} INSERT INTO {stage} {statement.typed(source)}", values)
        rest = f"{text[start : source[0].start]} (FROM {stage}) {text[source[-1].end :]}"
        touched = SQL.among("_rs_t", self.key, f"FROM {stage}")
        yield Statement(rest, statement.dialect), f"(FROM {table} AS _rs_t WHERE {touched})"
        # After a failure the rollback drops it.
        session.rows(f"DROP TABLE {stage}")


def _conflict_key(schema: DuckSchema, tail: Lexemes, table: Name) -> list[str] | None:
    if keys_at(tail, 0, "on", "conflict", "("):
        names = split(tail[3 : closing(tail, 2)])
        return [name[0].folded for name in names] if all(len(n) == 1 for n in names) else None
    unique = "AND constraint_type IN ('PRIMARY KEY', 'UNIQUE')"
    keys = schema.facts("constraint_column_names", "constraints", table, unique)
    keys += schema.facts("[]", "indexes", table, "AND is_unique")
    return list(map(fold_case, keys[0][0])) if len(keys) == 1 else None


def _assigned(tail: Lexemes) -> set[str]:
    changes = tail[find(tail, "set") + 1 :]
    changes = changes[: find(changes, "where", "returning")]
    targets = (lexeme for change in split(changes) for lexeme in change[: find(change, "=")])
    return {fold_case(lexeme.value) for lexeme in targets}
