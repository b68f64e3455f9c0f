"""DuckDB's parts, put together."""

from weakref import WeakValueDictionary

from duckdb import DuckDBPyConnection

from ..._sql.parameters import Parameters
from ..._sql.statements import Statement
from ..engine import Engine
from ..schema import SchemaClock
from . import aggregates, functions
from .capture import DuckCapture
from .dialect import SQL
from .inspector import DuckInspector
from .lifting import DuckLifting
from .schema import DuckSchema
from .session import DuckSession
from .streams import DuckStreams
from .transactions import DuckTransactions

# Two calls of connect() can reach one database, and DuckDB has no quick way to see its changes.
_clocks = WeakValueDictionary[str, SchemaClock]()


class DuckEngine(Engine):
    session: DuckSession
    schema: DuckSchema

    def __init__(self, session: DuckSession, clock: SchemaClock, is_users: bool = False) -> None:
        self.sql, self.session = SQL, session
        self.schema = schema = DuckSchema(session, clock)
        self.transactions = transactions = DuckTransactions(schema, is_users)
        self.capture = capture = DuckCapture(schema, transactions)
        self.lifting = DuckLifting(schema, transactions, capture)
        self.inspector, self.streams = DuckInspector(schema), DuckStreams(schema, transactions)
        self._side: DuckEngine | None = None

    @classmethod
    def on(cls, raw: DuckDBPyConnection) -> "DuckEngine":
        clock = _clocks.setdefault(functions.register(raw), SchemaClock())
        return cls(DuckSession(raw), clock, is_users=True)

    def cursor(self) -> "DuckEngine":
        functions.create_macros(raw := self.session.raw.cursor())
        return DuckEngine(DuckSession(raw), self.schema.clock)

    def side(self) -> "DuckEngine":
        session = self.session.side()
        self._side = self._side or DuckEngine(session, self.schema.clock)
        return self._side

    def with_aggregates(
        self, statement: Statement, parameters: Parameters, is_run_now: bool
    ) -> Statement:
        return aggregates.prepared(self.schema, statement, parameters, is_run_now)
