"""Sketches for DuckDB and SQLite that follow DELETE and stay accurate under adaptive input."""

from ._python_sketch import Sketch
from ._wrapper.connection import Connection, connect, register
from .errors import Error, FormatError, InputError, StatementError

__all__ = [
    "Connection",
    "Error",
    "FormatError",
    "InputError",
    "Sketch",
    "StatementError",
    "connect",
    "register",
]
