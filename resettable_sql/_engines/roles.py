"""The parts that each engine supplies for triggers, expressions and streams."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import TYPE_CHECKING, Any

from .._sql.conditions import Test
from .._sql.parameters import Parameters, Values
from .._sql.statements import Statement, Write
from .model import Feed, Flow, Name, Outcome, State

if TYPE_CHECKING:
    from .base import Engine

# The column that numbers the rows given to a Matcher.
ROW = "_rs_row"


class Capture(ABC):
    """The triggers that fill a view's change log."""

    @abstractmethod
    def install(self, feed: Feed) -> None: ...

    @abstractmethod
    def remove(self, feed: Feed) -> None:
        """Drop the triggers, if they exist."""

    def discard(self, feed: Feed) -> None:
        """Drop everything that `install` made."""
        self.remove(feed)

    @abstractmethod
    def log_columns(self, feed: Feed) -> dict[str, str]:
        """The type of each of feed.names in the log."""

    @abstractmethod
    def source_rows(self, feed: Feed) -> str:
        """A relation of the source's rows that pass the filter, with feed.names as columns."""

    @abstractmethod
    def gated_rows(self, feed: Feed, gate: str) -> str:
        """The same for a stored view. The source is not scanned if the query `gate` has no row."""

    @abstractmethod
    def check_rows(self, feed: Feed) -> None:
        """Raise if the source holds a row that the triggers would have refused."""

    @abstractmethod
    def intact(self, feed: Feed) -> bool:
        """Whether the triggers are all there, and so see every write."""

    @abstractmethod
    def state(self, feed: Feed) -> State:
        """Asked before each read, so it must be quick. Fails if the log is gone."""

    @abstractmethod
    def state_query(self, feed: Feed) -> str:
        """The same for a stored view: a query whose one value is `_rs_state`."""

    def renamed_source(self, feed: Feed) -> Name | None:
        """The table that now has the triggers, if another client renamed it."""
        return None

    def first_reader(self, feed: Feed) -> "Engine | None":
        """After `install` outside a user's transaction: a session that sees every row that the
        triggers will not report, if this one might not."""
        return None

    def missed_commits(self, feed: Feed) -> bool:
        """After `install` inside a user's transaction: whether its snapshot may lack such rows."""
        return False

    def needs_path(self, feed: Feed) -> bool:
        """Whether the triggers would not find their log from this session's default database."""
        return False

    def obstructs(self, statement: Statement, write: Write, table: Name) -> bool:
        """Whether the engine refuses this write while the table has triggers."""
        return False

    def multiplied(self, feeds: Sequence[Feed]) -> list[Feed]:
        """Those whose table a user's trigger writes to in a way that floods the log."""
        return []

    def run_write(
        self,
        statement: Statement,
        parameter_sets: Iterable[Parameters],
        feeds: Sequence[Feed],
        lifted: Sequence[Feed],
    ) -> Outcome | None:
        """Run a write to the feeds' tables, without the triggers of those in `lifted`.

        None if the engine can be left to run it, and then nothing has run.
        """
        return None


class Inspector(ABC):
    """Judges expressions over a table's columns. Each answer is a reason to refuse, or None."""

    @abstractmethod
    def unrepeatable(self, expression: str, source: str) -> str | None:
        """Why the value could differ between times or sessions."""

    @abstractmethod
    def unfit_key(self, expression: str, source: str) -> str | None:
        """Why the sketch could not tell values apart exactly as the engine does."""

    def guarded(self, expression: str) -> str:
        """The expression, made to fail on a row whose values would make it unrepeatable."""
        return expression

    def check_values(self, expression: str, source: str, where: str) -> None:  # noqa: B027
        """Raise if the source holds such a row, and it passes `where`."""

    def unfit_group(self, expression: str, source: str) -> str | None:
        return self.unfit_key(expression, source)

    def unfit_weight(self, expression: str, source: str) -> str | None:
        return None

    def check_aggregates(self, statement: Statement, parameters: Any) -> None:  # noqa: B027
        """Refuse a query's sketch of keys that the aggregate itself cannot see to be unfit."""


class Matcher(ABC):
    """Evaluates a stream DELETE's tests over secret rows, which the tests cannot report on."""

    @abstractmethod
    def prepare(self, test: Test, blank: str) -> str:
        """SQL for the test. Raises whatever does not depend on the rows.

        `blank` is a relation of one row of NULLs.
        """

    @abstractmethod
    def matching(self, relation: str, condition: str) -> list[int]:
        """The `_rs_row` of each row that satisfies a condition made of prepared tests."""


class Streams(ABC):
    """Statements on streams."""

    @abstractmethod
    def create_facade(self, name: Name, shape: Name) -> None:
        """An object with the shape's columns, which fails when it is read or written."""

    @abstractmethod
    def staging(self, shape: Name, columns_sql: str) -> AbstractContextManager[str]:
        """The name of an empty temporary table, which is emptied again afterwards."""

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

    @abstractmethod
    def matcher(self, alias: str, prefix: str, values: Values) -> AbstractContextManager[Matcher]:
        """`alias` names the stream in the tests, and `prefix` is the statement's WITH clause."""


def facade_message(name: Name) -> str:
    return (
        f"{name.name} is a stream, which keeps no rows to read or update. Read a materialized view "
        "on it, and send INSERT and DELETE through resettable_sql.connect()."
    )
