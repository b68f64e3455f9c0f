"""Sketches for DuckDB and SQLite that follow DELETE and stay accurate under adaptive input."""

from ._connection.connection import Connection, connect, register
from ._python_sketch import Sketch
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
