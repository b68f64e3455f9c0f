"""The parts that each engine supplies for triggers, expressions and streams."""

from collections.abc import Iterable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol

from .._sketch.arrays import Column
from .._sketch.times import TimeType
from .._sql.conditions import Test
from .._sql.parameters import Parameters, Values
from .._sql.statements import Statement, Write
from .model import Flow, Name, Outcome, State
from .projection import Projection, Views
from .session import Session


class Capture(Protocol):
    """The triggers that fill a view's change log."""

    def install(self, view: Projection) -> None: ...

    def remove(self, view: Projection) -> None:
        """Drop the triggers, if they exist."""

    def discard(self, view: Projection) -> None:
        """Drop everything that `install` made."""
        self.remove(view)

    def create_log(self, view: Projection) -> None:
        """It has the view's names. With joins it has the source's columns, which a fold joins."""

    def source_rows(self, view: Projection) -> str:
        """A relation of the source's rows that pass the filter, with its names as columns."""

    def changed_rows(self, view: Projection) -> str:
        """The same for the rows in the log, after the column `change`."""

    def gated_rows(self, view: Projection, gate: str) -> str:
        """The same for a stored view. The source is not scanned if the query `gate` has no row."""

    def check_rows(self, view: Projection) -> None:
        """Raise if the source holds a row that the triggers would have refused."""

    def intact(self, view: Projection) -> bool:
        """Whether the triggers are all there, and so see every write."""

    def state(self, view: Projection, was_written: bool = False) -> State:
        """Asked before each read, so it must be quick. May fail if the log is gone.

        With `was_written`, the log may be taken to have rows.
        """

    def state_query(self, view: Projection) -> str:
        """The same for a stored view: a query whose one value is `_rs_state`."""

    def renamed(self, view: Projection, table: Name) -> Name | None:
        """The table that now has this one's triggers, if another client renamed it."""
        return None

    def first_reader(self, view: Projection) -> Session | None:
        """After `install` outside a user's transaction: a session that sees every row that the
        triggers will not report, if this one might not."""
        return None

    def missed_commits(self, view: Projection) -> bool:
        """After `install` inside a user's transaction: whether its snapshot may lack such rows."""
        return False

    def missing_indexes(self, view: Projection) -> list[str]:
        """Statements without which a fold after a small DELETE reads the whole table."""
        return []

    def needs_path(self, view: Projection) -> bool:
        """Whether the triggers would not find their log from this session's default database."""
        return False


class Lifting(Protocol):
    """For an engine whose triggers get in the way of some writes."""

    def obstructs(self, statement: Statement, write: Write, table: Name) -> bool:
        """Whether the engine refuses this write while the table has triggers."""

    def multiplies(self, table: Name) -> bool:
        """Whether a user's trigger writes to the table in a way that floods its logs."""

    def run(
        self, statement: Statement, sets: Iterable[Parameters], views: Views, lifted: Views
    ) -> Outcome | None:
        """Run a write to these views' tables, without the triggers of those in `lifted`.

        None if the engine can be left to run it, and then nothing has run.
        """


class Inspector(Protocol):
    """Judges expressions over a relation's columns. An answer in text is a reason to refuse."""

    def unrepeatable(self, expression: str, source: str) -> str | None:
        """Why the value could differ between times or sessions."""

    def is_built_in(self, table_function: str) -> bool:
        """Whether no macro of the user's has taken the name."""
        return True

    def reading_of(self, expression: str, source: str) -> object:
        """Equal for two expressions that differ only in needless brackets. None if unreadable."""

    def unfit_key(self, expression: str, source: str) -> str | None:
        """Why the sketch could not tell values apart exactly as the engine does."""

    def guarded(self, expression: str) -> str:
        """The expression, made to fail on a row whose values would make it unrepeatable."""
        return expression

    def check_values(self, expression: str, source: str, where: str) -> None:
        """Raise if the source holds such a row, and it passes `where`."""
        return

    def unfit_group(self, expression: str, source: str) -> str | None:
        return self.unfit_key(expression, source)

    def unfit_weight(self, expression: str, source: str) -> str | None:
        return None

    def check_aggregates(self, statement: Statement, parameters: Parameters) -> None:
        """Refuse a query's sketch of keys that the aggregate itself cannot see to be unfit."""
        return


class Matcher(Protocol):
    """Evaluates a stream DELETE's tests over secret rows, which the tests cannot report on."""

    def prepare(self, test: Test, blank: str) -> str:
        """SQL for the test. Raises whatever does not depend on the rows.

        `blank` is a relation of one row of NULLs.
        """

    def matching(self, relation: str, condition: str) -> list[int]:
        """The `_rs_row` of each row that satisfies a condition made of prepared tests."""


class Streams(Protocol):
    """Statements on streams."""

    def create_facade(self, name: Name, shape: Name) -> None:
        """An object with the shape's columns, which fails when it is read or written."""

    def columns_like(self, table: Name) -> list[str]:
        """Definitions of a table's columns, with collations and defaults but no constraints."""

    def time_type(self, shape: Name, column: str) -> TimeType | None:
        """The times that a column's declared type holds, if there is one and it holds any."""

    def as_time(self, query: str, values: Values, shape: Name, column: str) -> Column:
        """The query's one `_rs_value`, converted as it must be to compare with the column."""

    def as_typed(self, expression: str) -> str:
        """A view's stored expression without what `Inspector.guarded` added."""
        return expression

    def stand_in(self, column: str, expression: str, source: str) -> str:
        """SQL over a column of the expression's values, which compares as the expression does."""
        return column

    def staging(self, shape: Name, columns_sql: str) -> AbstractContextManager[str]:
        """The name of an empty temporary table, which is emptied again afterwards."""

    def discard_staging(self, shape: Name) -> None:
        return

    def flow(
        self, statement: Statement, write: Write, shape: Name, parameters: Parameters
    ) -> Flow | None:
        """An INSERT's rows as a relation that is never stored, if that can be done."""
        return None

    def with_files_read(
        self, statement: Statement, values: Values
    ) -> AbstractContextManager[Statement]:
        """A DELETE is bound many times, so what could be a pipe is read into a table first."""
        return nullcontext(statement)

    def matcher(self, alias: str, prefix: str, values: Values) -> AbstractContextManager[Matcher]:
        """`alias` names the stream in the tests, and `prefix` is the statement's WITH clause."""


def facade_message(name: Name) -> str:
    return (
        f"{name.name} is a stream, which keeps no rows to read or update. Read a materialized view "
        "on it, and send INSERT and DELETE through resettable_sql.connect()."
    )
