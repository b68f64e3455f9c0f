"""SQLite's parts, put together."""

import sqlite3

from ..engine import Engine
from . import functions
from .capture import LiteCapture
from .dialect import SQL
from .inspector import LiteInspector
from .schema import LiteSchema
from .session import LiteSession
from .streams import LiteStreams
from .transactions import LiteTransactions


class LiteEngine(Engine):
    def __init__(self, raw: sqlite3.Connection) -> None:
        functions.register(raw)
        self.sql, self.session = SQL, (session := LiteSession(raw))
        self.transactions = LiteTransactions(session)
        self.schema = schema = LiteSchema(session)
        self.inspector = inspector = LiteInspector(schema)
        self.capture = LiteCapture(schema, inspector)
        self.streams = LiteStreams(schema)
