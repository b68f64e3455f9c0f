"""Writes that DuckDB refuses, or logs wrongly, while a table has triggers."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

from ..._sql.lexer import word_for, words_in
from ..._sql.parameters import Parameters, used_by, with_named_parameters
from ..._sql.statements import Statement, Write
from ..model import Change, Name, Outcome, marking
from ..projection import Views
from ..roles import Lifting
from .capture import ROW_TRIGGERS, DuckCapture
from .dialect import SQL
from .schema import DuckSchema
from .transactions import DuckTransactions
from .upserts import KeyedUpsert, is_upsert


class DuckLifting(Lifting):
    def __init__(
        self, schema: DuckSchema, transactions: DuckTransactions, capture: DuckCapture
    ) -> None:
        self._schema, self._session = schema, schema.session
        self._transactions, self._capture = transactions, capture

    def obstructs(self, statement: Statement, write: Write, table: Name) -> bool:
        if not write.nested and any(other.nested for other in statement.writes):
            return True
        if write.verb == "update":
            referenced = self._session.rows(
                "SELECT 1 FROM duckdb_constraints() WHERE database_name = $database "
                "AND schema_name = $schema AND lower(referenced_table) = lower($name)",
                {"database": table.database, "schema": table.parts[-2], "name": table.name},
            )
            return bool(referenced)
        return write.verb == "merge" or is_upsert(statement, write)

    def multiplies(self, table: Name) -> bool:
        triggers = self._session.rows(f"SELECT sql {ROW_TRIGGERS}")
        bodies = (sql.partition(" FOR EACH ROW ")[2] for (sql,) in triggers)
        return any(word_for(table.name) in words_in(body) for body in bodies)

    def run(
        self, statement: Statement, sets: Iterable[Parameters], views: Views, lifted: Views
    ) -> Outcome | None:
        if lifted:
            self._schema.check_syntax(statement.text)
            with self._capture.on_path(views):
                work = partial(self._run_without_triggers, statement, list(sets), lifted)
                return self._transactions.run(work)
        # execute() commits a query that holds a write only once its rows are read.
        is_query = all(write.nested for write in statement.writes)
        if is_query or any(map(self._capture.needs_path, views)):
            with self._capture.on_path(views):
                return self._session.run_to_end(statement, list(sets))
        return None

    def _run_without_triggers(
        self, statement: Statement, sets: Sequence[Parameters], lifted: Views
    ) -> Outcome:
        # The others have missed writes, so they stay without triggers until they are repaired.
        views = [view for view in lifted if self._capture.intact(view)]
        for view in lifted:
            self._capture.remove(view)
        table, *others = {view.source for view in lifted}
        # A write to a lookup is no upsert of that table, and so asks for a rebuild.
        if upsert := None if others else KeyedUpsert.of(self._schema, statement, table):
            outcome = Outcome(0)
            for parameters in sets:
                named, values = with_named_parameters(statement, parameters)
                with upsert.staged(named, values) as (rest, touched):
                    self._capture.log(views, Change.REMOVED, touched)
                    last = self._session.run_to_end(rest, [used_by(rest.text, SQL.name, values)])
                    self._capture.log(views, Change.UPDATED, touched)
                outcome = replace(last, rowcount=max(outcome.rowcount, 0) + last.rowcount)
        else:
            outcome = self._session.run_to_end(statement, sets)
        for view in views:
            if not upsert:
                self._capture.check_rows(view)
                self._session.rows(marking(SQL.qualified(view.log), Change.REBUILD))
            self._capture.create_triggers(view)
        return outcome
