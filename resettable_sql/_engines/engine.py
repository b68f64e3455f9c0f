"""All that views need from one session on a host engine."""

from typing import Protocol

from .._sql.parameters import Parameters
from .._sql.statements import Statement
from .dialect import Dialect
from .model import Name
from .roles import Capture, Inspector, Lifting, Streams
from .schema import Schema
from .session import Session
from .transactions import Transactions


class Engine(Protocol):
    sql: Dialect
    session: Session
    transactions: Transactions
    schema: Schema
    capture: Capture
    inspector: Inspector
    streams: Streams
    lifting: Lifting | None = None

    def side(self) -> "Engine":
        """A session whose statements leave this one's result alone. On SQLite, this one."""
        return self

    def with_aggregates(
        self, statement: Statement, parameters: Parameters, is_run_now: bool
    ) -> Statement:
        """A statement that calls a sketch's aggregate, checked, and as the engine must get it."""
        self.inspector.check_aggregates(statement, parameters)
        return statement

    def drop(self, kind: str, name: Name) -> None:
        self.session.rows(f"DROP {kind} IF EXISTS {self.sql.qualified(name)}")
