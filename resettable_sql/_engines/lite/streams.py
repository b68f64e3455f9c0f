"""Streams on SQLite."""

from contextlib import AbstractContextManager, nullcontext

from ..._sql.lexer import literal
from ..._sql.parameters import Values
from ...errors import StatementError
from ..messages import failing, tagged_text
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
        error = StatementError(facade_message(name))
        rows = f"SELECT s.* FROM (SELECT 1) LEFT JOIN {SQL.local(shape)} AS s"
        self._schema.replace_view(name, f"{rows} WHERE {failing(error, SQL.name)}")
        guard = SQL.qualified(shape.beside(f"{shape.name}_guard"))
        body = f"BEGIN SELECT RAISE(ABORT, {literal(tagged_text(error))}); END"
        self._session.rows(f"CREATE TRIGGER {guard} INSTEAD OF INSERT ON {SQL.local(name)} {body}")

    def staging(self, shape: Name, columns_sql: str) -> AbstractContextManager[str]:
        # sqlite3 is deaf to Ctrl-C while a statement runs, unless the statement calls Python.
        listening = f"{columns_sql}, CHECK (_rowid_ % 4096 OR {LISTEN}())"
        return self._session.scratch(shape.name.removeprefix("_rs_"), listening)

    def matcher(self, alias: str, prefix: str, values: Values) -> AbstractContextManager[Matcher]:
        return nullcontext(LiteMatcher(self._schema, alias, prefix, values))
