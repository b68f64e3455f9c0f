"""The SQL functions on SQLite, as stand-ins that import the real ones at their first call."""

import sqlite3
from collections.abc import Callable
from contextlib import closing
from functools import cache, partial
from typing import Any

import resettable_sql as rs

# Asking `rs.register` for these is the cost to be spared. A test holds them to what it registers.
_DETERMINISTIC = (
    *(f"robust_{kind}_estimate" for kind in ("card", "sum", "concave")),
    *("robust_estimate", "robust_lower_bound", "robust_upper_bound", "robust_stderr"),
    *("robust_describe", "robust_capacity", "_rs_pack"),
)
_VOLATILE = {
    **dict.fromkeys(["robust_add", "robust_reset", "robust_reset_where", "robust_subtract"], -1),
    "_rs_listen": 0,
}
_AGGREGATES = {
    "robust_card_sketch": (1, 2),
    "robust_sum_sketch": (2, 3),
    "robust_concave_sketch": (3, 4),
    "_rs_sketch": (-1,),
    "_rs_packed_sketch": (-1,),
}
_Callables = dict[str, Callable[..., Any]]


def register_deferred(connection: sqlite3.Connection) -> None:
    if _has_functions(connection):  # SQLite refuses to replace one while a query is running
        return
    real = cache(_real_functions)

    def call(name: str, *arguments: object) -> Any:
        return real()[name](*arguments)

    for name in _DETERMINISTIC:
        connection.create_function(name, -1, partial(call, name), deterministic=True)
    for name, count in _VOLATILE.items():
        connection.create_function(name, count, partial(call, name))
    for name, counts in _AGGREGATES.items():
        for count in counts:
            connection.create_aggregate(name, count, partial(call, name))


def _has_functions(connection: sqlite3.Connection) -> bool:
    try:
        connection.execute("SELECT robust_stderr(NULL) WHERE 0").close()
    except sqlite3.DatabaseError:
        return False
    return True


def _real_functions() -> _Callables:
    found: _Callables = {}

    class Recorder(sqlite3.Connection):
        def create_function(self, name: str, _: int, call: Any, /, **__: bool) -> None:  # type: ignore[override]
            found[name] = call

        create_aggregate = create_function  # type: ignore[assignment]

    with closing(Recorder(":memory:")) as recorder:
        rs.register(recorder)
    return found
