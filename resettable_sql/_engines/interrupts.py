"""Cleaning up after Ctrl-C, which can land between any two calls."""

import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def let_go(error: BaseException) -> None:
    """Finalize now what an interrupt's frames hold: a notebook keeps them until its next error.

    That may be a result that blocks the connection, or a `with` that was entered and never left.
    """
    if isinstance(error, KeyboardInterrupt):
        traceback.clear_frames(error.__traceback__)


@contextmanager
def changed(change: Callable[[], object], undo: Callable[[], object]) -> Iterator[None]:
    """Either call may be interrupted, so `undo` must be harmless where there is nothing to undo."""
    try:
        change()
        yield
        undo()
    except BaseException as error:
        let_go(error)
        undo()
        raise
