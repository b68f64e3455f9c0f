"""Streams on SQLite."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from ..._sql.lexer import literal
from ..._sql.parameters import Values
from ...errors import StatementError
from ..messages import tagged_text
from ..model import Name
from ..roles import Matcher, Streams, facade_message
from .dialect import SQL
from .functions import LISTEN
from .matcher import LiteMatcher
from .schema import LiteSchema


class LiteStreams(Streams):
    def __init__(self, schema: LiteSchema) -> None:
        self._schema, self._session = schema, schema.session

    def create_facade(self, name: Name, shape: Name) -> None:
        refusal = literal(tagged_text(StatementError(facade_message(name))))
        # Only a trigger can RAISE, but a bad JSON path fails with its own text in the message.
        self._schema.replace_view(
            name,
            f"SELECT s.* FROM (SELECT 1) LEFT JOIN {SQL.local(shape)} AS s "
            f"WHERE json_extract('{{}}', {refusal})",
        )
        self._session.rows(
            f"CREATE TRIGGER {SQL.qualified(shape.beside(f'{shape.name}_guard'))} INSTEAD OF "
            f"INSERT ON {SQL.local(name)} BEGIN SELECT RAISE(ABORT, {refusal}); END"
        )

    def staging(self, shape: Name, columns_sql: str) -> AbstractContextManager[str]:
        # sqlite3 is deaf to Ctrl-C while a statement runs, unless the statement calls Python.
        listening = f"{columns_sql}, CHECK (_rowid_ % 4096 OR {LISTEN}())"
        return self._session.scratch(shape.name.removeprefix("_rs_"), listening)

    @contextmanager
    def matcher(self, alias: str, prefix: str, values: Values) -> Iterator[Matcher]:
        yield LiteMatcher(self._schema, alias, prefix, values)
