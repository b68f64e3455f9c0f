"""SQLite's SQL."""

from collections.abc import Sequence

from ..dialect import Dialect
from . import functions


class LiteDialect(Dialect):
    name, default_schema, runs_scripts = "sqlite", "", False
    blob_length, plans_slowly = "length", False

    def quote(self, name: str) -> str:
        # A name in double quotes silently becomes a string if no column has it.
        return "`" + name.replace("`", "``") + "`"

    def equal(self, left: str, right: str) -> str:
        return f"{left} IS {right}"

    def among(self, alias: str, columns: Sequence[str], query: str, with_nulls: bool = True) -> str:
        # Column by column, since SQLite has no null-safe join that is sure to use an index.
        null = "(SELECT NULL)"  # on a NOT NULL column, a plain NULL would lose the index
        return " AND ".join(
            f"({alias}.{name} IN (SELECT {name} FROM ({query})) OR {alias}.{name} IS {null})"
            for name in columns[:32]  # more would narrow little, and SQLite limits a test's depth
        )

    def only_if(self, aggregation: str, condition: str) -> str:
        # HAVING without GROUP BY in a view would break older clients, and their ALTER TABLE.
        return f"SELECT * FROM ({aggregation}) WHERE {condition}"

    def weight(self, expression: str) -> str:
        return f"({expression})"

    def sketch(
        self, statistic: str, options: str, keys: Sequence[str], weight: str | None, only: str = ""
    ) -> str:
        return functions.build_call(statistic, options, keys, weight, only)


SQL = LiteDialect()
