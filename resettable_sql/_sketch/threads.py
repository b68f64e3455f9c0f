"""Work that releases the GIL, spread over the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

THREADS = min(os.cpu_count() or 1, 8)

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def on_all_cores(work: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    if min(len(tasks), THREADS) < 2:
        return list(map(work, tasks))
    with ThreadPoolExecutor(THREADS) as threads:
        return list(threads.map(work, tasks))
