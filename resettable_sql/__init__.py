"""Sketches for DuckDB and SQLite that follow DELETE and stay accurate under adaptive input."""

from typing import TYPE_CHECKING

from .errors import Error, FormatError, InputError, StatementError

__all__ = [
    "Connection",
    "Cursor",
    "Error",
    "FormatError",
    "InputError",
    "Sketch",
    "StatementError",
    "apilevel",
    "connect",
    "paramstyle",
    "register",
    "threadsafety",
]

apilevel = "2.0"
paramstyle = "qmark"
threadsafety = 1

if TYPE_CHECKING:
    from ._connection.connection import Connection, Cursor, connect, register
    from ._python_sketch import Sketch
else:
    # Other tools load the package's entry points at every start, and must not pay for DuckDB,
    # Arrow and NumPy then.
    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        if name == "Sketch":
            from . import _python_sketch as home
        else:
            from ._connection import connection as home
        return globals().setdefault(name, getattr(home, name))

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})
