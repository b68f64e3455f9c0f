"""Streams on SQLite."""

import re
from contextlib import AbstractContextManager, nullcontext

from ..._sketch.arrays import Column
from ..._sketch.times import TimeType
from ..._sql.lexer import literal, scan, words_in
from ..._sql.parameters import Values
from ...errors import StatementError
from ..messages import failing, tagged_text
from ..model import Name
from ..roles import Matcher, Streams, facade_message
from . import clocks
from .dialect import SQL
from .functions import LISTEN
from .inspector import LiteInspector
from .matcher import LiteMatcher
from .schema import LiteSchema

_PLAIN_TYPE = re.compile(r"\w*(\([\d, ]+\))?", re.ASCII)
# The first whose words are in a column's declared type. Dates and timestamps are ISO text.
_TIMES = (
    ("INT", TimeType("number")),
    ("^DATE$", TimeType("date")),
    ("TIMESTAMP|DATETIME|CHAR|CLOB|TEXT", TimeType("timestamp", 6)),
    ("REAL|FLOA|DOUB|NUM|DEC", TimeType("float")),
)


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

    def columns_like(self, table: Name) -> list[str]:
        described = "SELECT name, type, dflt_value FROM pragma_table_xinfo($name, $database)"
        source, definitions = f" FROM {SQL.qualified(table)}", []
        for name, kind, default in self._session.rows(
            f"{described} WHERE hidden <> 1", table._asdict()
        ):
            # Outside a STRICT table, ANY would turn texts into numbers.
            kind = "" if kind == "ANY" else kind
            words = [SQL.quote(name), kind if _PLAIN_TYPE.fullmatch(kind) else SQL.quote(kind)]
            if collation := LiteInspector(self._schema).collation(
                "SELECT ", words[0], source, None
            ):
                words.append(f"COLLATE {SQL.quote(collation)}")
            if default is not None:
                is_one_word = len(list(scan(default, SQL.name))) == 1
                words.append(f"DEFAULT {default if is_one_word else f'({default}{chr(10)})'}")
            definitions.append(" ".join(filter(None, words)))
        return definitions

    def time_type(self, shape: Name, column: str) -> TimeType | None:
        declared = self._session.rows(
            "SELECT type FROM pragma_table_xinfo($shape, $database) "
            "WHERE name = $column COLLATE NOCASE",
            {"shape": shape.name, "database": shape.database, "column": column},
        )
        found = (t for (text,) in declared for words, t in _TIMES if re.search(words, text.upper()))
        return next(found, None)

    def as_time(self, query: str, values: Values, shape: Name, column: str) -> Column:
        value, time_type = "_rs_value", self.time_type(shape, column)
        if time_type and time_type.kind in ("number", "float"):
            # As the column's affinity would: strftime('%s') gives a number as text.
            number = "CAST(_rs_value AS NUMERIC)"
            value = f"CASE WHEN {number} = _rs_value THEN {number} ELSE _rs_value END"
        # The offset has the query computed once, and not at each mention.
        once = f"SELECT {value} FROM ({query} LIMIT 1 OFFSET 0)"
        [[time]] = self._session.chunks(once, 0, values)
        return time

    def as_typed(self, expression: str) -> str:
        return clocks.unguarded(expression)

    def stand_in(self, column: str, expression: str, source: str) -> str:
        # Any column has an affinity and a collation. Most expressions have neither.
        [(_, affinity)] = self._schema.describe(f"SELECT {expression} FROM {source}")
        value = column if affinity else f"coalesce({column}, NULL)"
        return f"({value} COLLATE BINARY)" if "collate" in words_in(expression) else value

    def staging(self, shape: Name, columns_sql: str) -> AbstractContextManager[str]:
        # sqlite3 is deaf to Ctrl-C while a statement runs, unless the statement calls Python.
        listening = f"{columns_sql}, CHECK (_rowid_ % 4096 OR {LISTEN}())"
        return self._session.scratch(shape.name.removeprefix("_rs_"), listening)

    def matcher(self, alias: str, prefix: str, values: Values) -> AbstractContextManager[Matcher]:
        return nullcontext(LiteMatcher(self._schema, alias, prefix, values))
