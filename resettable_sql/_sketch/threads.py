"""Work that releases the GIL, spread over the cores."""

import os
from collections import deque
from collections.abc import Callable, Sequence
from threading import Thread
from typing import TypeVar

THREADS = min(os.cpu_count() or 1, 8)

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def on_all_cores(work: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    if min(len(tasks), THREADS) < 2:
        return list(map(work, tasks))
    # Plain threads, since Ctrl-C can leave an executor's locks held for ever.
    waiting, results, errors = deque(enumerate(tasks)), dict[int, _Result](), list[BaseException]()

    def drain() -> None:
        while not errors:
            try:
                place, task = waiting.popleft()
            except IndexError:
                return
            try:
                results[place] = work(task)
            except BaseException as error:
                errors.append(error)

    threads = [Thread(target=drain, daemon=True) for _ in range(THREADS - 1)]
    try:
        for thread in threads:
            thread.start()
        drain()
    finally:
        waiting.clear()
        for thread in filter(Thread.is_alive, threads):
            thread.join()
    if errors:
        raise errors[0]
    return [results[place] for place in range(len(tasks))]
