"""A row counter for long builds and loads, on a terminal or in a notebook."""

import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack

from ._sketch.arrays import Column

QUIET_SECONDS = 1.0


def with_progress(chunks: Iterable[list[Column]], label: str) -> Iterator[list[Column]]:
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    started, rows, bar = time.monotonic(), 0, None
    with ExitStack() as cleanup:
        for chunk in chunks:
            yield chunk
            rows += len(chunk[0])
            if bar is not None:
                bar.update(len(chunk[0]))
            elif watched and time.monotonic() - started >= QUIET_SECONDS:
                from tqdm import tqdm  # most statements end before they need it

                bar = tqdm(desc=label, initial=rows, unit=" rows", unit_scale=True, leave=False)
                cleanup.callback(bar.close)
