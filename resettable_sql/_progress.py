"""A row counter for long builds and loads, on a terminal or in a notebook."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

from ._sketch.arrays import Column

QUIET_SECONDS = 1.0


def with_progress(chunks: Iterable[list[Column]], label: str) -> Iterator[list[Column]]:
    with counter(label) as advance:
        for chunk in chunks:
            yield chunk
            advance(len(chunk[0]))


@contextmanager
def counter(label: str) -> Iterator[Callable[[int], None]]:
    """Gives the function to call with each number of rows done."""
    started, total, bar = time.monotonic(), 0, None

    def advance(rows: int) -> None:
        nonlocal total, bar
        total += rows
        if bar is not None:
            bar.update(rows)
        elif time.monotonic() - started >= QUIET_SECONDS and _watched():
            from tqdm import tqdm  # most statements end before they need it

            bar = tqdm(desc=label, initial=total, unit=" rows", unit_scale=True, leave=False)
            cleanup.callback(bar.close)

    with ExitStack() as cleanup:
        yield advance


def _watched() -> bool:
    """Whether standard error is a terminal or a notebook's cell."""
    kernel = sys.modules.get("ipykernel.iostream")
    if kernel is not None and isinstance(sys.stderr, kernel.OutStream):
        return True
    try:
        return sys.stderr.isatty()
    except (AttributeError, ValueError):  # it is missing, closed, or an adapter for a logger
        return False
