"""Creating and dropping a view's tables and SQL views, inside the caller's transaction."""

from contextlib import suppress
from functools import partial

from .._engines.engine import Engine
from .._engines.model import Name
from ..errors import Error, StatementError
from . import stored_sql
from .catalog import Catalog, catalog_table, erase, lock
from .definition import Stream, View
from .groups import Groups, sketch_columns
from .listing import LATER_COLUMNS, listing_name, listing_query


def create_state(engine: Engine, view: View) -> None:
    engine.drop("TABLE", view.state)
    columns = view.group_types | sketch_columns(view)
    engine.schema.create_keyed_table(view.state, columns, view.state_names)
    if view.grand_totals or not (view.on_table or view.state_names):
        Groups(engine, view).create_totals()


def publish(engine: Engine, view: View) -> None:
    engine.schema.replace_view(view.name, stored_sql.view_query(engine, view))
    engine.schema.replace_view(view.estimates, stored_sql.estimates_query(engine, view))


def unpublish(engine: Engine, view: View) -> None:
    for name in (view.name, view.estimates):
        engine.drop("VIEW", name)


def drop(engine: Engine, catalog: Catalog, entry: View | Stream, cascade: bool = False) -> None:
    lock(engine, entry)
    # DuckDB can be set to keep a table for as long as a view reads it. `relist` puts this back.
    engine.schema.replace_view(listing_name(engine, entry.name.database), "SELECT 1")
    if isinstance(entry, Stream):
        drop_views_on(engine, catalog, entry.name, cascade)
        engine.streams.discard_staging(entry.shape)
        views, tables = [entry.name], [entry.shape, entry.clock]
    else:
        engine.capture.discard(entry)
        unpublish(engine, entry)
        views, tables = [], [entry.state, entry.log]
    for kind, names in (("VIEW", views), ("TABLE", tables)):
        for name in names:
            engine.drop(kind, name)
    erase(engine, entry)


def drop_views_on(engine: Engine, catalog: Catalog, source: Name, cascade: bool) -> None:
    views = catalog.views_reading(source)
    if views and not cascade:
        role = "the source" if views == catalog.views_on(source) else "a table"
        raise StatementError(
            f"{source.name} is {role} of {', '.join(view.name.name for view in views)}. "
            "Use DROP MATERIALIZED VIEW first, or DROP it with CASCADE."
        )
    for view in views:
        drop(engine, catalog, view)


def relist(engine: Engine, database: str) -> None:
    """Rewrite the listing, or leave nothing behind if there is nothing to list."""
    catalog, listing = Catalog.read(engine, database), listing_name(engine, database)
    if catalog.views or catalog.streams:
        engine.schema.replace_view(listing, listing_query(engine, catalog))
    else:
        engine.drop("VIEW", listing)
        engine.drop("TABLE", catalog_table(engine, database))


def widen_listings(engine: Engine, catalog: Catalog) -> None:
    """Add the later columns where they are missing, if that costs a reader nothing."""
    with suppress(Error, engine.session.Error), engine.transactions.short_timeout():
        databases = {e.name.database for kind in (catalog.views, catalog.streams) for e in kind}
        for database in () if engine.transactions.is_open() else databases:
            query = f"SELECT * FROM {engine.sql.qualified(listing_name(engine, database))}"
            if LATER_COLUMNS - {name for name, _ in engine.schema.describe(query)}:
                engine.transactions.run(partial(relist, engine, database), wait=False)
