"""Facts about a connection that only its own statements can change, asked once until they may.

DuckDB counts every statement but a SELECT, whichever of its methods runs it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

import duckdb

T = TypeVar("T")


class Standing:
    def __init__(self, raw: duckdb.DuckDBPyConnection) -> None:
        self._statements = raw._catalog_version
        self._seen, self._is_steady = -1, False
        self._facts: dict[str, object] = {}

    def fact(self, name: str, ask: Callable[[], T]) -> T:
        self._catch_up()
        if name not in self._facts:
            self._facts[name] = ask()
        return cast(T, self._facts[name])

    @contextmanager
    def steady(self) -> Iterator[None]:
        """Around statements that leave the facts as they were, unless they fail."""
        self._catch_up()
        was_steady, self._is_steady = self._is_steady, True
        try:
            yield
            self._seen = self._statements()
        except BaseException:
            self._facts.clear()
            raise
        finally:
            self._is_steady = was_steady

    def _catch_up(self) -> None:
        if not self._is_steady and (statements := self._statements()) != self._seen:
            self._seen = statements
            self._facts.clear()
