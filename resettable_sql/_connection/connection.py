"""`connect`, `register`, and the wrapper's class for each engine."""

from typing import Self, cast

from .._engines.opening import Database, open_engine, register_functions
from .._engines.session import Raw
from .duck_surface import DuckSurface
from .lite_surface import LiteSurface
from .router import Router
from .surface import Cursor as Cursor
from .surface import Surface


class Connection(Surface):
    """A DuckDB or SQLite connection that also understands materialized views and streams."""

    def __new__(cls, router: Router, is_cursor: bool = False) -> Self:
        return cast(Self, object.__new__(_CLASSES[router.engine.sql.name]))


class DuckConnection(DuckSurface, Connection):
    pass


class LiteConnection(LiteSurface, Connection):
    pass


_CLASSES: dict[str, type[Connection]] = {"duckdb": DuckConnection, "sqlite": LiteConnection}


def connect(
    database: Database | Connection = ":memory:",
    *,
    engine: str | None = None,
    read_only: bool = False,
    **options: object,
) -> Connection:
    """Open a database, or wrap an open duckdb or sqlite3 connection.

    `engine` is "duckdb" or "sqlite". By default it is SQLite for a SQLite file, and else DuckDB.
    Other options go to that engine's own `connect`.
    """
    if isinstance(database, Connection):
        if not options:
            return database
        database = database.raw  # to be refused as any open connection is
    return Connection(Router(open_engine(database, engine, read_only, **options)))


def register(raw: Raw | Connection) -> None:
    """Add the SQL functions, and nothing else, to an open duckdb or sqlite3 connection."""
    register_functions(raw.raw if isinstance(raw, Connection) else raw)
