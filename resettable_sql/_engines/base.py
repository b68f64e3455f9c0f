"""What views and the wrapper need from a host engine."""

import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import FrameType
from typing import Any, ClassVar, TypeVar

from .._sketch.arrays import Column
from .._sql.conditions import Test
from .._sql.parameters import Values
from .._sql.statements import Statement, Write
from .messages import brief, recovered
from .model import Busy, Feed, Located, Name, Outcome

T = TypeVar("T")
Chunk = list[Column]
Chunks = Generator[Chunk, None, None]
BUSY_SECONDS = 10.0
# The column that numbers the rows given to a Matcher.
ROW = "_rs_row"


class Engine(ABC):
    """One session on a database."""

    dialect: ClassVar[str]
    Error: ClassVar[type[Exception]]
    # Whether cursor() opens another session, which holds the result of its own last statement.
    cursors_are_sessions: ClassVar[bool]
    # Whether another process can change the schema while this session is open.
    shared_between_processes: ClassVar[bool]
    # Whether one call can run several statements.
    runs_scripts: ClassVar[bool]
    default_schema: ClassVar[str]

    raw: Any
    capture: "Capture"
    inspector: "Inspector"
    streams: "Streams"
    # Held while the session is in use.
    mutex: AbstractContextManager[Any]

    # The user's own statements

    @abstractmethod
    def cursor(self, *arguments: Any) -> tuple["Engine", Any]:
        """A new handle to run statements on, and the session that it belongs to."""

    @abstractmethod
    def run(self, handle: Any, method: str, sql: Any, parameters: Any, caller: FrameType) -> Any:
        """Call execute, executemany or sql on the handle, as if from the caller's frame."""

    def finished(self, result: Any) -> Any:
        """The result of a write, in a form that other statements do not disturb."""
        return result

    @abstractmethod
    def present(self, handle: Any, method: str, outcome: Outcome) -> Any:
        """What `run` would have returned for a statement with this outcome."""

    def acting_for(self, caller: FrameType) -> AbstractContextManager[None]:
        """Let the queries inside find the caller's data frames."""
        return nullcontext()

    def translated(self, error: Exception) -> BaseException:
        """The package's error that an engine error carries, or the engine error itself."""
        return recovered(str(error)) or error

    def is_complete(self, sql: str) -> bool:
        """Whether the semicolon that ends this text ends a statement."""
        return True

    # SQL text

    @abstractmethod
    def quote(self, name: str) -> str: ...

    def qualified(self, name: Name) -> str:
        return ".".join(self.quote(part) for part in name if part)

    def local(self, name: Name) -> str:
        """For stored SQL, which must not name its database: files get renamed and attached."""
        return self.qualified(name._replace(database=""))

    @abstractmethod
    def equal(self, left: str, right: str) -> str:
        """Equality under which NULL equals NULL."""

    @abstractmethod
    def among(self, alias: str, columns: Sequence[str], query: str) -> str:
        """A test that holds for each row of `alias` whose columns are a row of the query.

        It may hold for others too.
        """

    @abstractmethod
    def only_if(self, aggregation: str, condition: str) -> str:
        """The row of an ungrouped query, which is not computed unless the condition holds."""

    @abstractmethod
    def weight(self, expression: str) -> str:
        """The expression as a weight."""

    @abstractmethod
    def sketch(self, statistic: str, options: str, keys: Sequence[str], weight: str | None) -> str:
        """The aggregate that a stored view calls."""

    # Queries

    @abstractmethod
    def rows(self, sql: str, values: Values | None = None) -> list[tuple[Any, ...]]: ...

    @abstractmethod
    def write(self, sql: str, parameter_sets: Sequence[Any]) -> int:
        """Run a write once for each of the user's parameter sets, and count the rows."""

    @abstractmethod
    def chunks(self, sql: str, numbers: int, values: Values | None = None) -> Chunks:
        """The query's columns, some rows at a time. All but the last `numbers` are keys.

        The session can run nothing else until the iterator is exhausted or closed.
        """

    @abstractmethod
    def uploaded(
        self, columns: dict[str, str], chunks: Sequence[Chunk]
    ) -> AbstractContextManager[str]:
        """A relation of the chunks' rows, with the given column names and types."""

    @abstractmethod
    def update_rows(self, table: Name, columns: dict[str, str], rows: list[list[Any]]) -> None:
        """Each row gives an id, then the new values of `columns`, which maps names to types."""

    def problem(self, sql: str, values: Values | None = None) -> str | None:
        """Why the query does not bind, if so. Asking does not harm the transaction."""
        try:
            self._bind(sql, values)
        except self.Error as error:
            return brief(error)
        return None

    @abstractmethod
    def _bind(self, sql: str, values: Values | None) -> None: ...

    @abstractmethod
    def describe(self, sql: str, values: Values | None = None) -> list[tuple[str, str]]:
        """The name and type of each of the query's columns."""

    # The schema

    @abstractmethod
    def locate(self, parts: Sequence[str]) -> Located | None:
        """The table or view that a name means in this session."""

    @abstractmethod
    def place(self, parts: Sequence[str]) -> Name:
        """Where CREATE would put an object of this name."""

    @abstractmethod
    def tables_named(self, name: str) -> list[Name]:
        """The tables of this name in the default schema of each database."""

    @abstractmethod
    def dependencies(self) -> Iterable[tuple[str, str]]:
        """Pairs of a name and SQL: a statement that uses the name may use what the SQL names."""

    def schema_stamp(self) -> object:
        """Changes when another process changes the schema."""
        return None

    @abstractmethod
    def replace_view(self, name: Name, query: str) -> None: ...

    @abstractmethod
    def create_keyed_table(self, name: Name, columns: dict[str, str], lookup: list[str]) -> None:
        """A table with an integer key `id`, whose rows are also found by the `lookup` columns."""

    # Transactions

    @abstractmethod
    def in_transaction(self) -> bool: ...

    def note_boundary(self) -> None:  # noqa: B027
        """Called after each statement that may have begun or ended a transaction."""

    @abstractmethod
    def atomic(self, user_write: bool = False) -> AbstractContextManager[None]:
        """All or nothing, inside the open transaction if there is one.

        A failure leaves that transaction as a failed statement would. With `user_write`, one is
        opened and left open if the connection does that for an INSERT.
        """

    def fail_transaction(self) -> None:  # noqa: B027
        """Leave an open transaction as a failed statement would."""

    def transact(self, work: Callable[[], T], user_write: bool = False, wait: bool = True) -> T:
        """Run `work` atomically. Outside a user's transaction, wait for others to give way."""
        deadline, pause = time.monotonic() + BUSY_SECONDS * wait, 0.002
        while True:
            try:
                with self.atomic(user_write):
                    return work()
            except Busy:
                if time.monotonic() >= deadline or self.in_transaction():
                    raise
            time.sleep(random.uniform(0, pause))
            pause = min(2 * pause, 0.03)

    def lock(self, catalog: Name, entry: str, subject: str) -> None:  # noqa: B027
        """Be the only transaction to change this catalog entry's tables, or raise Busy."""

    @abstractmethod
    def can_fold_here(self, catalog: Name, feed: Feed) -> bool:
        """Whether a fold inside the user's open transaction puts it at no new risk."""

    def recoverable(self) -> AbstractContextManager[None]:
        """Inside the user's transaction: undo the work if it fails and the engine can."""
        return nullcontext()

    def conflicts_as_busy(self, subject: str) -> AbstractContextManager[None]:
        """Inside, a conflict with another transaction is raised as Busy."""
        return nullcontext()

    def scripting(self) -> AbstractContextManager[None]:
        """Inside, no statement opens a transaction unless it says so."""
        return nullcontext()

    def impatient(self) -> AbstractContextManager[None]:
        """Inside, do not wait long for another connection's locks."""
        return nullcontext()

    def aside(self) -> "Engine":
        """A session on committed data whose statements leave this one's result alone."""
        return self

    def close(self) -> None:
        self.raw.close()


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
    def state_query(self, feed: Feed, stored: bool = False) -> str:
        """A query whose one value, `_rs_state`, is the view's State."""

    def renamed_source(self, feed: Feed) -> Name | None:
        """The table that now has the triggers, if another client renamed it."""
        return None

    def first_reader(self, feed: Feed) -> Engine | None:
        """After `install` outside a user's transaction: a session that sees every row that the
        triggers will not report, if this one might not."""
        return None

    def missed_commits(self, feed: Feed) -> bool:
        """After `install` inside a user's transaction: whether its snapshot may lack such rows."""
        return False

    def needs_path(self, feed: Feed) -> bool:
        """Whether the triggers would not find their log from this session's default database."""
        return False

    def run_with_care(
        self, statement: Statement, feeds: Sequence[Feed], parameter_sets: Sequence[Any]
    ) -> Outcome | None:
        """Run a write that, as typed, would miss its logs or not be over when it returns.

        None if it is no such write, and then nothing has run.
        """
        return None

    def obstructs(self, statement: Statement, write: Write, table: Name) -> bool:
        """Whether the engine refuses this write while the table has triggers."""
        return False

    def run_obstructed(
        self, statement: Statement, feeds: Sequence[Feed], parameter_sets: Sequence[Any]
    ) -> Outcome:
        """Run such a write without the triggers, and log what they would have."""
        raise NotImplementedError(f"{type(self).__name__} obstructs no write")


class Inspector(ABC):
    """Judges expressions over a table's columns. Each answer is a reason to refuse, or None."""

    @abstractmethod
    def unrepeatable(self, expression: str, source: str) -> str | None:
        """Why the value could differ between times or sessions."""

    @abstractmethod
    def unfit_key(self, expression: str, source: str) -> str | None:
        """Why the sketch could not tell values apart exactly as the engine does."""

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

    def flowing(
        self, statement: Statement, write: Write, shape: Name, parameters: Any
    ) -> tuple[str, Values, list[str]] | None:
        """An INSERT's rows as a relation that is read once and never stored, if that can be done.

        Also its parameters, and the columns that the engine must compute for a cast to fail.
        """
        return None

    @abstractmethod
    def matcher(self, alias: str, prefix: str, values: Values) -> AbstractContextManager[Matcher]:
        """`alias` names the stream in the tests, and `prefix` is the statement's WITH clause."""


def facade_message(name: Name) -> str:
    return (
        f"{name.name} is a stream, which keeps no rows to read or update. Read a materialized view "
        "on it, and send INSERT and DELETE through resettable_sql.connect()."
    )
