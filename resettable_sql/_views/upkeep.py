"""When a table's view is folded, and in whose transaction."""

from contextlib import suppress

from .._engines.base import Engine
from .._engines.model import Change, State
from ..errors import Error
from .catalog import Catalog, catalog_table
from .definition import View
from .folding import fold, logged_rows
from .lifecycle import repair


def catch_up(engine: Engine, view: View, in_user_transaction: bool, wait: bool = True) -> bool:
    """Make the stored sketches current. Returns whether the view had to be repaired first."""
    intact = engine.capture.intact(view.feed)
    if not intact:
        repaired = engine.transact(lambda: _repair(engine, view), wait=wait)
        if repaired is None:
            return True
        view = repaired
    if not intact or logged_rows(engine, view):
        # After a repair this is a new transaction, which sees every row the triggers did not.
        engine.transact(lambda: fold(engine, view, in_user_transaction), wait=wait)
    return not intact


def _repair(engine: Engine, view: View) -> View | None:
    """The view may have been dropped, changed or repaired since it was read."""
    current = next((known for known in Catalog.read(engine).views if known.id == view.id), None)
    if current is None or engine.capture.intact(current.feed):
        return current
    with engine.conflicts_as_busy(view.name.name):
        return repair(engine, current, Change.REBUILD_LATER)


def catch_up_for_read(engine: Engine, view: View) -> bool:
    """The same, only if it costs the reader nothing: the view can always answer from its table."""
    state = State.UNTRACKED  # also if the log is gone
    with suppress(engine.Error):
        state = engine.capture.state(view.feed)
    if state == State.CURRENT:
        return False
    with suppress(Error, engine.Error), engine.impatient():
        in_user_transaction = engine.in_transaction()
        if state == State.UNTRACKED:
            return not in_user_transaction and catch_up(engine, view, False, wait=False)
        if not in_user_transaction:
            with engine.new_transaction():
                fold(engine, view, in_user_transaction)
        elif engine.can_fold_here(catalog_table(engine, view.name.database), view.feed):
            with engine.recoverable():
                fold(engine, view, in_user_transaction)
    return False
