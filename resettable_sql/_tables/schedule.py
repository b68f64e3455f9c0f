"""When a table's view is folded, and in whose transaction. Nothing else decides that.

A view can always answer from its table, so a fold that is put off makes no answer wrong.
"""

import warnings
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial

from .._engines.engine import Engine
from .._engines.model import Change, State
from .._views.catalog import Catalog, catalog_table
from .._views.definition import View
from ..errors import Error, InputError
from .folding import fold, logged_rows
from .tracking import repair

# Inserts wait in the log until a read, or until about this many rows.
LOG_BOUND = 100_000


class FoldSchedule:
    def __init__(self, engine: Engine, known: Callable[[], Catalog | None]) -> None:
        """`known` gives the committed catalog, if that takes no query."""
        self._known = known
        self._engine, self._failures = engine, (Error, engine.session.Error)
        self._owed: set[str] = set()  # the views to fold once no transaction is open
        self._written: set[str] = set()  # those whose table has taken rows since they were read
        self._appended = 0

    def before_read(self, views: Iterable[View]) -> list[View]:
        """Gives those that were current at some moment during the call."""
        current = []
        for view in views:
            was_written = view.id in self._written and not self._engine.transactions.began
            self._written.discard(view.id)
            if _fold_for_read(self._engine, view, was_written):
                current.append(view)
        return current

    def before_read_outside(self, views: Sequence[View]) -> None:
        """Fold where the session sees it only if it has no snapshot yet, and its result stays."""
        with suppress(*self._failures), self._engine.transactions.paused():
            side = self._engine.side()
            for view in () if side.transactions.is_open() else views:
                _fold_for_read(side, view)

    def behind(self, views: Iterable[View]) -> list[View]:
        """Those that a transaction could not fold for its read. They are folded after it."""
        found = [view for view in views if self._engine.capture.state(view) != State.CURRENT]
        self._owed.update(view.id for view in found)
        return found

    def after_append(self, views: Sequence[View], rows: int = LOG_BOUND) -> None:
        """`rows` is negative if the engine did not say."""
        if rows > 0:
            self._written.update(view.id for view in views)
        self._appended += rows if rows >= 0 else LOG_BOUND // 100
        if self._appended < LOG_BOUND:
            return
        self._appended = 0
        self._owed.update(view.id for view in views)
        with suppress(*self._failures):
            side = self._engine.side()
            for view in () if side.transactions.is_open() else views:
                if (size := logged_rows(side, view)) >= LOG_BOUND:
                    _fold_for_read(side, view)
                else:
                    self._appended = max(self._appended, size)

    def after_change(self, views: Iterable[View] = ()) -> None:
        """Removed keys must leave the sketches as soon as their removal commits."""
        self._owed.update(view.id for view in views)
        if not self._owed or self._engine.transactions.began:
            return
        try:
            with self._engine.transactions.paused():
                if not (side := self._engine.side()).transactions.is_open():
                    for view in (self._known() or Catalog.read(side)).views:
                        if view.id in self._owed:
                            _catch_up(side, view, in_user_transaction=False)
                    self._owed.clear()
        except self._failures as error:
            # The user's statement has committed, so an error would tell them the opposite.
            warnings.warn(
                f"The statement committed and its views answer correctly, but they could not be "
                f"updated, so deleted keys are still stored: {error} Call sync() to try again.",
                RuntimeWarning,
                stacklevel=2,
            )

    def sync(self) -> None:
        is_open = self._engine.transactions.is_open()
        for view in Catalog.read(self._engine).views:
            if view.on_table:
                _catch_up(self._engine, view, is_open)
        if not is_open:
            self._owed.clear()

    def before_close(self, is_last: bool) -> None:
        """A cursor folds only if it has written."""
        if is_last or self._appended:
            with self._engine.transactions.paused():
                self.before_read(v for v in Catalog.read(self._engine).views if v.on_table)


def _catch_up(engine: Engine, view: View, in_user_transaction: bool, wait: bool = True) -> None:
    """Make the stored sketches current, and repair the view first if need be."""
    if (state := _state(engine, view)) == State.UNTRACKED:
        repaired = engine.transactions.run(lambda: _repair(engine, view), wait=wait)
        engine.schema.note_change()
        if repaired is None:
            return
        view = repaired
    if state != State.CURRENT:
        # After a repair this is a new transaction, which sees every row the triggers did not.
        def run(refresh: bool) -> None:
            work = partial(fold, engine, view, in_user_transaction, refresh)
            engine.transactions.run(work, wait=wait)

        if in_user_transaction:
            run(False)
        else:
            _fold_or_rebuild(engine, view, run)


def _fold_or_rebuild(engine: Engine, view: View, run: Callable[[bool], None]) -> None:
    """Behind a join the log may hold a row that fails, and that the table has since lost."""
    try:
        run(False)
    except (InputError, engine.session.Error):
        if not view.joins:
            raise
        run(True)


def _state(engine: Engine, view: View, was_written: bool = False) -> State:
    with suppress(engine.session.Error):
        return engine.capture.state(view, was_written)
    return State.UNTRACKED


def _repair(engine: Engine, view: View) -> View | None:
    """The view may have been dropped, changed or repaired since it was read."""
    current = next((known for known in Catalog.read(engine).views if known.id == view.id), None)
    if current is None or engine.capture.intact(current):
        return current
    with engine.transactions.conflicts_as_busy(view.name.name):
        return repair(engine, current, Change.REBUILD_LATER)


def _fold_for_read(engine: Engine, view: View, was_written: bool = False) -> bool:
    """The same, only if it costs the reader nothing. True if the view surely was current."""
    transactions, state = engine.transactions, _state(engine, view, was_written)
    if state == State.CURRENT:
        return True

    def run(refresh: bool) -> None:
        with transactions.atomic(asked=True):
            fold(engine, view, False, refresh)

    with suppress(Error, engine.session.Error), transactions.short_timeout():
        transactions.began = transactions.is_open()
        if transactions.began:
            catalog = catalog_table(engine, view.name.database)
            if state == State.PENDING and transactions.can_fold_here(catalog, view):
                with transactions.recoverable():
                    fold(engine, view, in_user_transaction=True)
        elif state == State.PENDING:
            _fold_or_rebuild(engine, view, run)
            return True
        else:
            _catch_up(engine, view, in_user_transaction=False, wait=False)
    return False
