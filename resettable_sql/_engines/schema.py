"""What the engine's catalog and binder say."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from .._sql.parameters import Values
from .model import Located, Name


class SchemaClock:
    """Shared by the sessions on one database. It ticks when one may have changed its views."""

    now = object()


class Schema(Protocol):
    clock: SchemaClock
    # Whether another process can change the schema while this session is open.
    is_shared: bool
    has_changed: bool = False  # by this session, since a transaction last ended

    def note_change(self) -> None:
        self.clock.now, self.has_changed = object(), True

    def stamp(self) -> object:
        """Changes when another process changes the schema."""
        return ()

    def bind_error(self, sql: str, values: Values | None = None) -> str | None:
        """Why the query does not bind, if so. Asking does not harm the transaction."""

    def check_syntax(self, sql: str) -> None:
        """Called before a statement is taken apart, since its parts could hide a mistake."""
        return

    def describe(self, sql: str, values: Values | None = None) -> list[tuple[str, str]]:
        """The name and type of each of the query's columns."""

    def locate(self, parts: Sequence[str]) -> Located | None:
        """The table or view that a name means in this session."""

    def resolve(self, parts: Sequence[str]) -> Name | None:
        """The same more quickly, with no kind, and maybe in another case."""
        located = self.locate(parts)
        return located.name if located else None

    def resolve_schema(self, parts: Sequence[str]) -> Name | None:
        return None

    def place(self, parts: Sequence[str]) -> Name:
        """Where CREATE would put an object of this name."""

    def settings_bearing_on(self, expressions: Sequence[str], source: str) -> dict[str, str]:
        """The session's settings that could change the values of these, over a relation."""

    def tables_named(self, name: str) -> list[Name]:
        """The tables of this name in the default schema of each database."""

    def dependencies(self) -> Iterable[tuple[str, str]]:
        """Pairs of a name and SQL: a statement that uses the name may use what the SQL names."""

    def macros(self) -> Iterable[tuple[str, str]]:
        """The same for the user's macros, which are slow to list."""
        return []

    def replace_view(self, name: Name, query: str) -> None: ...

    def create_keyed_table(self, name: Name, columns: dict[str, str], lookup: list[str]) -> None:
        """A table with an integer key `id`, whose rows are also found by the `lookup` columns."""
