"""The table, one in each database, that lists its views and streams."""

import secrets
from dataclasses import dataclass
from functools import lru_cache

from .._engines.engine import Engine
from .._engines.model import NESTING, Name, Routine
from ..errors import FormatError, StatementError
from .definition import Definition, Stream, View

FORMAT = 3
_TABLE = "_rs_catalog"
_definition = lru_cache(maxsize=256)(Definition.from_json)


def catalog_table(engine: Engine, database: str) -> Name:
    return Name(database, engine.sql.default_schema, _TABLE)


def new_id() -> str:
    """Random, so that no other file's or session's names can stand in for an entry's own."""
    return secrets.token_hex(6)


@dataclass(frozen=True)
class Catalog:
    views: tuple[View, ...] = ()
    streams: tuple[Stream, ...] = ()

    @classmethod
    def read(cls, engine: Engine, database: str | None = None) -> "Catalog":
        """The entries of every database, or of one that is known to have some."""
        named = [catalog_table(engine, database)] if database else None
        views, streams = [], []
        for table in named or engine.schema.tables_named(_TABLE):
            columns = "format, id, kind, schema_name, name, definition"
            query = Routine(f"SELECT {columns} FROM {engine.sql.qualified(table)}")
            rows = sorted(engine.session.rows(query), key=lambda row: row[4])
            for version, entry, kind, schema, name, text in rows:
                if version > FORMAT:
                    raise FormatError(
                        f"The {kind} {name} has format version {version}, and this release reads "
                        f"up to {FORMAT}. Upgrade resettable-sql."
                    )
                place = Name(table.database, schema, name)
                if kind == "stream":
                    streams.append(Stream.from_json(entry, place, text))
                else:
                    views.append(View(entry, place, _definition(text)))
        return cls(tuple(views), tuple(streams))

    def view_at(self, name: Name) -> View | None:
        return next((view for view in self.views if view.name.same_as(name)), None)

    def stream_at(self, name: Name) -> Stream | None:
        return next((stream for stream in self.streams if stream.name.same_as(name)), None)

    def views_on(self, source: Name) -> list[View]:
        return [view for view in self.views if view.source.same_as(source)]

    def views_reading(self, table: Name) -> list[View]:
        """As their source or as a lookup."""
        return [view for view in self.views if any(map(table.same_as, view.tables))]

    def views_tracking(self, table: Name) -> list[View]:
        """Those that have triggers on it."""
        return [view for view in self.views_reading(table) if view.on_table]


def record(engine: Engine, entry: View | Stream) -> None:
    table = engine.sql.qualified(catalog_table(engine, entry.name.database))
    engine.session.rows(
        f"CREATE TABLE IF NOT EXISTS {table} (id TEXT NOT NULL, format INTEGER NOT NULL, "
        "kind TEXT NOT NULL, schema_name TEXT NOT NULL, name TEXT NOT NULL, "
        "definition TEXT NOT NULL, holder TEXT)"
    )
    if isinstance(entry, View):
        kind, text = "view", entry.definition.to_json()
    else:
        kind, text = "stream", entry.to_json()
    values = {"id": entry.id, "format": _format(entry), "kind": kind, "text": text}
    values |= entry.name._asdict()
    if engine.session.rows(f"SELECT 1 FROM {table} WHERE id = $id", values):
        changes = "definition = $text, name = $name"
        engine.session.rows(f"UPDATE {table} SET {changes} WHERE id = $id", values)
    else:
        row = "$id, $format, $kind, $schema, $name, $text, NULL"
        engine.session.rows(f"INSERT INTO {table} VALUES ({row})", values)
        lock(engine, entry)


def _format(entry: View | Stream) -> int:
    """The oldest that can hold the entry, so that older releases read all that they can."""
    if entry.time if isinstance(entry, Stream) else not entry.definition.is_simple:
        return 3
    schemas = entry.name.schema + (entry.source.schema if isinstance(entry, View) else "")
    has_settings = isinstance(entry, View) and entry.definition.settings
    return 2 if has_settings or NESTING in schemas else 1


def erase(engine: Engine, entry: View | Stream) -> None:
    table = engine.sql.qualified(catalog_table(engine, entry.name.database))
    engine.session.rows(f"DELETE FROM {table} WHERE id = $id", {"id": entry.id})


def lock(engine: Engine, entry: View | Stream) -> object:
    """A stream's lock also covers the views on it. Gives what was kept under it, if anything."""
    holder = entry.definition.stream_id if isinstance(entry, View) else None
    catalog = catalog_table(engine, entry.name.database)
    return engine.transactions.lock(catalog, holder or entry.id, entry.name.name)


def locked_views(engine: Engine, stream: Stream) -> list[View]:
    lock(engine, stream)
    return stream_views(engine, stream)


def stream_views(engine: Engine, stream: Stream) -> list[View]:
    """Read under the lock, so that no view created meanwhile misses the write."""
    catalog = Catalog.read(engine, stream.name.database)
    if not any(known.id == stream.id for known in catalog.streams):
        raise StatementError(f"The stream {stream.name.name} was dropped. Create it again.")
    return catalog.views_on(stream.name)
