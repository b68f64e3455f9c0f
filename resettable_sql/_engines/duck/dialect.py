"""DuckDB's SQL."""

from collections.abc import Sequence

from ..._sketch.statistics import Statistic
from ..._sql.lexer import literal
from ..dialect import Dialect
from .functions import build_call
from .types import quoted


class DuckDialect(Dialect):
    name, default_schema, runs_scripts = "duckdb", "main", True
    blob_length, plans_slowly = "octet_length", True

    def quote(self, name: str) -> str:
        return quoted(name)

    def equal(self, left: str, right: str) -> str:
        return f"{left} IS NOT DISTINCT FROM {right}"

    def among(self, alias: str, columns: Sequence[str], query: str, with_nulls: bool = True) -> str:
        if len(columns) == 1 and not with_nulls:  # planned in half the time
            return f"{alias}.{columns[0]} IN (SELECT {columns[0]} FROM ({query}))"
        tests = " AND ".join(self.equal(f"_rs_q.{name}", f"{alias}.{name}") for name in columns)
        return f"EXISTS (SELECT 1 FROM ({query}) AS _rs_q WHERE {tests})"

    def grouping(self, columns: Sequence[str]) -> str:
        bytewise = "CASE WHEN typeof({0}) = 'VARCHAR' THEN encode({0}::VARCHAR) END"
        return ", ".join([*columns, *map(bytewise.format, columns)])

    def only_if(self, aggregation: str, condition: str) -> str:
        return f"{aggregation} HAVING {condition}"

    def weight(self, expression: str) -> str:
        return f"CAST(({expression}) AS DOUBLE)"

    def sketch(
        self, statistic: str, options: str, keys: Sequence[str], weight: str | None, only: str = ""
    ) -> str:
        key = keys[0] if len(keys) == 1 else f"row({', '.join(keys)})"
        row = f"{{'key': {key}, 'weight': {weight}}}" if weight else f"{{'key': {key}}}"
        kind = Statistic.parse(statistic).kind
        settings = literal(statistic), literal(options)
        return build_call(f"list({row}){only}", f"typeof(first({key}))", "NULL", kind, *settings)


SQL = DuckDialect()
