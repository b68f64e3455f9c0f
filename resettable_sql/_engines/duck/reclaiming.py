"""Freeing what DuckDB holds on to: replaced BLOBs, and the rows of a table that was dropped.

A transaction keeps both until it ends. Only ALTER TABLE lets go of a column before that, and only
of rows that the transaction inserted itself.
"""

from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

import duckdb

from ..model import Name
from .dialect import SQL
from .schema import DuckSchema

# Rows that a transaction has inserted and not yet committed have row ids from here up.
FIRST_UNCOMMITTED_ROWID = 36_028_797_018_960_000
_CHECKPOINT_BYTES, _REWRITE_BYTES = 32 << 20, 4 << 20
# A table that a view is recorded to depend on cannot be altered.
_HAS_DEPENDENTS = "table_oid IN (SELECT objid FROM duckdb_dependencies())"


class ReplacedBlobs:
    def __init__(self, schema: DuckSchema) -> None:
        self._schema, self._session = schema, schema.session
        self._since_checkpoint = Counter[str]()  # bytes in each database
        self._since_rewrite = Counter[Name]()  # bytes in the user's transaction
        self._sizes: dict[Name, int] = {}

    def note(self, table: Name, size: int, in_transaction: bool) -> bool:
        """Tells whether the table may be worth rewriting."""
        self._since_checkpoint[table.database] += size
        self._since_rewrite[table] += size * in_transaction
        return in_transaction and self._is_wasteful(table)

    def _is_wasteful(self, table: Name) -> bool:
        return self._since_rewrite[table] > max(_REWRITE_BYTES, 2 * self._sizes.get(table, 0))

    def end_transaction(self) -> None:
        self._since_rewrite.clear()
        self._sizes.clear()

    def rewrite(self, table: Name, blobs: Sequence[str]) -> None:
        """The caller holds the table's lock, and aborts the transaction if this stops halfway."""
        run, target = self._session.rows, SQL.qualified(table)
        size = " + ".join(f"coalesce(sum(octet_length({name})), 0)" for name in blobs)
        [(is_own, self._sizes[table])] = run(
            f"SELECT min(rowid) >= {FIRST_UNCOMMITTED_ROWID}, {size} FROM {target}"
        )
        if not self._is_wasteful(table):
            return
        del self._since_rewrite[table]
        [(sql, is_pinned)] = self._schema.facts(f"sql, {_HAS_DEPENDENTS}", "tables", table)
        if is_pinned:
            return
        if is_own:
            for name in blobs:
                run(f"ALTER TABLE {target} ALTER {name} TYPE BLOB USING {name}")
            return
        copy = SQL.qualified(table.beside(f"{table.name}_copy"))
        run(f"CREATE TABLE {copy} ({sql.partition(f'{table.name}(')[2]}")
        run(f"INSERT INTO {copy} FROM {target}")
        run(f"DROP TABLE {target}")
        run(f"ALTER TABLE {copy} RENAME TO {table.name}")

    def checkpoint(self) -> None:
        """An in-memory database keeps every replaced BLOB until a checkpoint, and makes none."""
        in_memory = "SELECT 1 FROM duckdb_databases() WHERE database_name = $name AND path IS NULL"
        replaced = self._since_checkpoint
        for database in [name for name, size in replaced.items() if size > _CHECKPOINT_BYTES]:
            del replaced[database]
            with suppress(duckdb.Error):  # other transactions are writing; a later call will do
                if self._session.rows(in_memory, {"name": database}):
                    self._session.rows(f"CHECKPOINT {SQL.quote(database)}")


def drop_with_rows(schema: DuckSchema, table: Name) -> None:
    """Drop a table that the open transaction made, and free each column that can go alone."""
    run, target = schema.session.rows, SQL.qualified(table)
    columns = schema.facts("column_name, is_generated", "columns", table)
    constraints = schema.facts("constraint_type, constraint_column_names", "constraints", table)
    bound = {name for kind, names in constraints if kind != "NOT NULL" for name in names}
    if not any(is_generated for _, is_generated in columns):
        run(f"ALTER TABLE {target} ADD COLUMN {table.name} BOOLEAN")  # the last one must stay
        for name, _ in columns:
            if name not in bound:
                run(f"ALTER TABLE {target} DROP COLUMN {SQL.quote(name)}")
    run(f"DROP TABLE {target}")
