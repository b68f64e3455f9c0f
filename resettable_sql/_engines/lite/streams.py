"""Streams on SQLite."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import TYPE_CHECKING

from ..._sql.lexer import literal
from ..._sql.parameters import Values
from ...errors import Error, StatementError
from ..messages import recovered, tagged_text
from ..model import Name
from ..roles import Matcher, Streams, facade_message
from .functions import LISTEN
from .matcher import LiteMatcher

if TYPE_CHECKING:
    from .engine import LiteEngine


def facade_error(error: Exception) -> Error | None:
    quoted = re.fullmatch(r"[^']*JSON path[^']*'(.*)'", str(error), re.DOTALL)
    return recovered(quoted[1].replace("''", "'")) if quoted else None


class LiteStreams(Streams):
    def __init__(self, engine: "LiteEngine") -> None:
        self._engine = engine

    def create_facade(self, name: Name, shape: Name) -> None:
        engine, refusal = self._engine, literal(tagged_text(StatementError(facade_message(name))))
        # Only a trigger can RAISE, but a bad JSON path fails with its own text in the message.
        engine.replace_view(
            name,
            f"SELECT s.* FROM (SELECT 1) LEFT JOIN {engine.local(shape)} AS s "
            f"WHERE json_extract('{{}}', {refusal})",
        )
        engine.rows(
            f"CREATE TRIGGER {engine.qualified(shape.beside(f'{shape.name}_guard'))} INSTEAD OF "
            f"INSERT ON {engine.local(name)} BEGIN SELECT RAISE(ABORT, {refusal}); END"
        )

    def staging(self, shape: Name, columns_sql: str) -> AbstractContextManager[str]:
        # sqlite3 is deaf to Ctrl-C while a statement runs, unless the statement calls Python.
        listening = f"{columns_sql}, CHECK (_rowid_ % 4096 OR {LISTEN}())"
        return self._engine.scratch(shape.name.removeprefix("_rs_"), listening)

    @contextmanager
    def matcher(self, alias: str, prefix: str, values: Values) -> Iterator[Matcher]:
        yield LiteMatcher(self._engine, alias, prefix, values)
