"""Transactions and locks: the user's, and our own inside or beside them."""

import random
import time
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Protocol, TypeVar

from .model import Busy, Name, Sketches, Steps
from .projection import Projection

T = TypeVar("T")
BUSY_SECONDS = 10.0


class Transactions(Protocol):
    steps: Steps  # those of the open transaction
    # What the wrapper last saw: whether one was open, and that no statement has run in it yet.
    began: bool = False
    untouched: bool = True

    def is_open(self) -> bool: ...

    def note_boundary(self) -> None:
        """Called after each statement that may have begun or ended a transaction."""
        return

    def atomic(self, user_write: bool = False, asked: bool = False) -> AbstractContextManager[None]:
        """All or nothing, inside the open transaction if there is one.

        A failure leaves that transaction as a failed statement would. With `user_write`, one is
        opened and left open if the connection does that for an INSERT. With either flag, `began`
        has just been checked, which spares two queries.
        """

    def fail(self) -> None:
        """Leave an open transaction as a failed statement would."""
        return

    def run(self, work: Callable[[], T], user_write: bool = False, wait: bool = True) -> T:
        """Run `work` atomically. Outside a user's transaction, wait for others to give way."""
        deadline, pause = time.monotonic() + BUSY_SECONDS * wait, 0.002
        while True:
            try:
                with self.atomic(user_write):
                    return work()
            except Busy:
                if time.monotonic() >= deadline or self.is_open():
                    raise
            time.sleep(random.uniform(0, pause))
            pause = min(2 * pause, 0.03)

    def lock(self, catalog: Name, entry: str, subject: str) -> object:
        """Be the only transaction to change this catalog entry's tables, or raise Busy.

        May give what `keep` was given, if that committed and nobody has taken the lock since.
        """
        return None

    def keep(self, value: object) -> None:
        """For the next holder of the lock that was taken last, if that is this session."""
        return

    def can_fold_here(self, catalog: Name, view: Projection) -> bool:
        """Whether a fold inside the user's open transaction puts it at no new risk."""

    def recoverable(self) -> AbstractContextManager[None]:
        """Inside the user's transaction: undo the work if it fails and the engine can."""
        return nullcontext()

    def conflicts_as_busy(self, subject: str) -> AbstractContextManager[None]:
        """Inside, a conflict with another transaction is raised as Busy."""
        return nullcontext()

    def note_replaced(self, table: Name, rows: Sketches) -> None:
        """Under the table's lock: these were written over others."""
        return

    def count_as_written(self, rows: int) -> None:
        """Inside `atomic`: make this the count that the engine reports for the user's statement."""
        return

    def short_timeout(self) -> AbstractContextManager[None]:
        """Inside, do not wait long for another connection's locks."""
        return nullcontext()

    def paused(self) -> AbstractContextManager[None]:
        """Inside, the side session is out of the transaction, if that is untouched."""
        return nullcontext()
