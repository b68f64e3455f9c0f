"""DuckDB finds data frames in the calling frame, so calls are made from a copy of the user's."""

from collections.abc import Callable
from types import FrameType
from typing import TypeVar

T = TypeVar("T")
_TRAMPOLINE = compile("_rs_call()", "<resettable_sql>", "eval")


def call_from(caller: FrameType | None, call: Callable[[], T]) -> T:
    """`call` must add no frame of its own, as a `partial` of the engine's method does not."""
    if caller is None:
        return call()
    scope = caller.f_locals
    scope = {} if scope is caller.f_globals else dict(scope)
    scope["_rs_call"] = call
    result: T = eval(_TRAMPOLINE, caller.f_globals, scope)
    return result
