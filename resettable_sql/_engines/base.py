"""What views and the wrapper need from a host engine."""

import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext
from types import FrameType
from typing import Any, ClassVar, TypeVar

from .._sketch.arrays import Column
from .._sketch.counters import Counter
from .._sql.parameters import Values
from .messages import brief, recovered
from .model import Busy, Feed, Located, Name, Outcome
from .roles import Capture, Inspector, Streams

T = TypeVar("T")
Chunk = list[Column]
Chunks = Generator[Chunk, None, None]
# By view, group, sketch and the counter as it was loaded.
Steps = dict[tuple[str, int, int, Counter], Counter]
BUSY_SECONDS = 10.0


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
    capture: Capture
    inspector: Inspector
    streams: Streams
    # The counters that the open transaction has advanced: where each started, and where it got.
    steps: Steps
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
        return ".".join(map(self.quote, name.parts))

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

    def grouping(self, columns: Sequence[str]) -> str:
        """A GROUP BY list under which different texts stay apart, whatever the settings."""
        return ", ".join(columns)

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

    def chunks_once(self, sql: str, numbers: int, values: Values) -> Chunks:
        """The same for a query whose source may be a pipe."""
        return self.chunks(sql, numbers, values)

    @abstractmethod
    def uploaded(
        self, columns: dict[str, str], chunks: Sequence[Chunk]
    ) -> AbstractContextManager[str]:
        """A relation of the chunks' rows, with the given column names and types."""

    def count_as_written(self, rows: int) -> None:  # noqa: B027
        """Inside `atomic`: make this the count that the engine reports for the user's statement."""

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

    def check_syntax(self, sql: str) -> None:  # noqa: B027
        """Called before a statement is taken apart, since its parts could hide a mistake."""

    @abstractmethod
    def _bind(self, sql: str, values: Values | None) -> None: ...

    @abstractmethod
    def describe(self, sql: str, values: Values | None = None) -> list[tuple[str, str]]:
        """The name and type of each of the query's columns."""

    # The schema

    @abstractmethod
    def locate(self, parts: Sequence[str]) -> Located | None:
        """The table or view that a name means in this session."""

    def resolve(self, parts: Sequence[str]) -> Name | None:
        """The same more quickly, with no kind, and maybe in another case."""
        located = self.locate(parts)
        return located.name if located else None

    def resolve_schema(self, parts: Sequence[str]) -> Name | None:
        return None

    @abstractmethod
    def place(self, parts: Sequence[str]) -> Name:
        """Where CREATE would put an object of this name."""

    @abstractmethod
    def settings_bearing_on(self, expressions: Sequence[str], source: Name) -> dict[str, str]:
        """The session's settings that could change the values of these, over a table's rows."""

    @abstractmethod
    def tables_named(self, name: str) -> list[Name]:
        """The tables of this name in the default schema of each database."""

    @abstractmethod
    def dependencies(self) -> Iterable[tuple[str, str]]:
        """Pairs of a name and SQL: a statement that uses the name may use what the SQL names."""

    def macros(self) -> Iterable[tuple[str, str]]:
        """The same for the user's macros, which are slow to list."""
        return []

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

    def new_transaction(self) -> AbstractContextManager[None]:
        """`atomic` for a caller who knows that none is open, which can be slow to ask."""
        return self.atomic()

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

    def paused(self) -> AbstractContextManager[None]:
        """Inside, `aside` is out of a transaction in which nothing has happened yet."""
        return nullcontext()

    def note_settings(self) -> None:  # noqa: B027
        """Read the settings that `aside` must share, while no result is pending."""

    def aside(self) -> "Engine":
        """A session on committed data whose statements leave this one's result alone."""
        return self

    def close(self) -> None:
        self.raw.close()
