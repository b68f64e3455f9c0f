"""Saying on which view a write failed. The error keeps its class."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from .._sql.excerpts import without_excerpt
from .definition import View

_ON_VALUES = {"ConversionException", "InvalidInputException", "OutOfRangeException"}
_ON_VALUES |= {"OperationalError"}


@contextmanager
def blaming(view: View, kind: type[Exception]) -> Iterator[None]:
    try:
        yield
    except kind as error:
        blame(error, [view], certain=True)
        raise


def blame(error: Exception, views: Sequence[View], certain: bool) -> None:
    message, names = without_excerpt(error), ", ".join(v.name.name for v in views)
    if "he view " in message:
        return
    which = f"the view {names}" if len(views) == 1 else f"one of the views {names}"
    cause = f"This arose in {which}." if certain else f"If not the rows, {which} raised this."
    error.args = (f"{message}\n{cause}",)


def blame_triggers(error: Exception, views: Sequence[View]) -> None:
    """A view's expressions run inside a write to its table. The engine's own words stay."""
    computing = [
        f"{v.name.name} ({', '.join(v.computed)})" for v in views if v.computed and not v.joins
    ]
    if computing and type(error).__name__ in _ON_VALUES:
        error.add_note(f"A write also fails where one of these views does: {'; '.join(computing)}.")
