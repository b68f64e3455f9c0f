"""SQL text that differs between the engines. It needs no connection."""

from collections.abc import Sequence
from typing import Protocol

from .model import Name


class Dialect(Protocol):
    name: str
    default_schema: str
    runs_scripts: bool  # whether one call can run several statements
    plans_slowly: bool  # whether it plans a query anew each time, and takes milliseconds
    blob_length: str  # the name of the function

    def quote(self, name: str) -> str: ...

    def qualified(self, name: Name) -> str:
        return ".".join(map(self.quote, name.parts))

    def local(self, name: Name) -> str:
        """For stored SQL, which must not name its database: files get renamed and attached."""
        return self.qualified(name._replace(database=""))

    def equal(self, left: str, right: str) -> str:
        """Equality under which NULL equals NULL."""

    def among(self, alias: str, columns: Sequence[str], query: str, with_nulls: bool = True) -> str:
        """A test that holds for each row of `alias` whose columns are a row of the query.

        It may hold for others too. Unless `with_nulls`, it may miss a row that has a NULL.
        """

    def grouping(self, columns: Sequence[str]) -> str:
        """A GROUP BY list under which different texts stay apart, whatever the settings."""
        return ", ".join(columns)

    def only_if(self, aggregation: str, condition: str) -> str:
        """The row of an ungrouped query, which is not computed unless the condition holds."""

    def weight(self, expression: str) -> str:
        """The expression as a weight."""

    def sketch(
        self, statistic: str, options: str, keys: Sequence[str], weight: str | None, only: str = ""
    ) -> str:
        """The aggregate that a stored view calls. `only` is its FILTER clause."""
