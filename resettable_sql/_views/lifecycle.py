"""Creating, repairing and dropping views and streams. Each runs inside the caller's transaction."""

from dataclasses import replace

from .._engines.base import Engine
from .._engines.model import Change, Name, marking
from .._sql.commands import STREAM, VIEW, Command
from .._sql.lexer import Tokens, fold_case, keys_at, outermost, text_of
from ..errors import StatementError
from . import stored_sql
from .analysis import analyse, recheck
from .catalog import Catalog, catalog_table, erase, lock, new_id, record
from .definition import Stream, View
from .folding import fold, rebuild
from .groups import Groups, sketch_columns
from .resets import truncate


def carry_out(engine: Engine, command: Command, in_user_transaction: bool) -> None:
    with engine.conflicts_as_busy(command.name[-1]):
        catalog = Catalog.read(engine)
        if command.verb == "create":
            name = engine.place(command.name)
            if command.noun == VIEW:
                _create_view(engine, catalog, command, name, in_user_transaction)
            else:
                _create_stream(engine, catalog, command, name)
            relist(engine, name.database)
            return
        entry = _find(engine, catalog, command)
        if isinstance(entry, View) and command.verb == "refresh":
            _refresh(engine, entry, in_user_transaction)
        elif entry is not None:
            drop(engine, catalog, entry, cascade=keys_at(command.body, 0, "cascade"))
            relist(engine, entry.name.database)


def _find(engine: Engine, catalog: Catalog, command: Command) -> View | Stream | None:
    located = engine.locate(command.name)
    at = catalog.view_at if command.noun == VIEW else catalog.stream_at
    try:
        # Another client may have dropped the SQL view and left the rest.
        entry = at(located.name if located else engine.place(command.name))
    except StatementError:
        entry = None
    if entry is None and (located or not command.conditional):
        found = "something else has that name" if located else "nothing has that name"
        raise StatementError(
            f"There is no {command.noun} {'.'.join(command.name)}: {found}. "
            f"SELECT * FROM {stored_sql.LISTING} lists the views and streams."
        )
    return entry


def _check_free(engine: Engine, name: Name, remedy: str) -> None:
    if fold_case(name.database) == "temp":
        raise StatementError(f"{name.name} cannot be temporary. Create it in a stored database.")
    if located := engine.locate(name.parts):
        raise StatementError(f"A {located.kind} named {name.name} already exists. {remedy}.")


def _may_create(engine: Engine, command: Command, name: Name, existing: object) -> bool:
    if existing and not (command.conditional or command.replace):
        raise StatementError(
            f"The {command.noun} {name.name} already exists. "
            "Use IF NOT EXISTS to keep it, or OR REPLACE to start it again."
        )
    if not existing:
        _check_free(engine, name, "Choose another name")
    if not engine.locate(catalog_table(engine, name.database).parts):
        _check_free(engine, stored_sql.listing_name(engine, name.database), "Rename it")
    return not (existing and command.conditional)


def _create_view(
    engine: Engine, catalog: Catalog, command: Command, name: Name, in_user_transaction: bool
) -> None:
    existing = catalog.view_at(name)
    if not _may_create(engine, command, name, existing):
        return
    view = View(new_id(), name, analyse(engine, catalog, name, command.body))
    stream = catalog.stream_at(view.source)
    bearing = view.definition.expressions, stream.shape if stream else view.source
    view = View(
        view.id, name, replace(view.definition, settings=engine.settings_bearing_on(*bearing))
    )
    columns = list(map(fold_case, stored_sql.estimate_columns(view)))
    if twice := next((column for column in columns if columns.count(column) > 1), None):
        raise StatementError(f"{view.estimates.name} would have two columns {twice}. Use AS.")
    if existing:
        drop(engine, catalog, existing)
    _check_free(engine, view.estimates, f"Rename it, or choose another name than {name.name}")
    record(engine, view)
    _create_state(engine, view)
    if view.on_table:
        _track(engine, view)
        rebuild(
            engine,
            view,
            reader=None if in_user_transaction else engine.capture.first_reader(view.feed),
        )
        if in_user_transaction and engine.capture.missed_commits(view.feed):
            engine.rows(marking(engine.qualified(view.feed.log), Change.REBUILD_LATER))
    else:
        groups = Groups(engine, view)
        groups.load()
        groups.save()
    _publish(engine, view)


def _create_state(engine: Engine, view: View) -> None:
    engine.rows(f"DROP TABLE IF EXISTS {engine.qualified(view.state)}")
    engine.create_keyed_table(
        view.state, view.group_types | sketch_columns(view), view.feed.group_names
    )


def _track(engine: Engine, view: View) -> None:
    columns = ", ".join(f"{n} {t}" for n, t in engine.capture.log_columns(view.feed).items())
    engine.rows(f"CREATE TABLE {engine.qualified(view.feed.log)} (change TINYINT, {columns})")
    engine.capture.install(view.feed)


def _publish(engine: Engine, view: View) -> None:
    engine.replace_view(view.name, stored_sql.view_query(engine, view))
    engine.replace_view(view.estimates, stored_sql.estimates_query(engine, view))


def moved(view: View, source: Name) -> View:
    return replace(view, definition=replace(view.definition, source_name=source.name))


def reattach(engine: Engine, view: View) -> None:
    """Put the triggers back on a table whose rows have not changed since they were removed."""
    recheck(engine, view.name, view.definition)
    record(engine, view)
    engine.capture.install(view.feed)
    _publish(engine, view)


def repair(engine: Engine, view: View, change: Change) -> View:
    """Track the table as it now is, and ask for a rebuild."""
    lock(engine, view)
    if not engine.locate(view.source.parts):
        view = moved(view, engine.capture.renamed_source(view.feed) or view.source)
    repaired = replace(view, definition=recheck(engine, view.name, view.definition))
    engine.capture.check_rows(repaired.feed)
    engine.capture.remove(view.feed)
    engine.rows(f"DROP TABLE IF EXISTS {engine.qualified(view.feed.log)}")
    record(engine, repaired)
    if repaired.group_types != view.group_types:
        _create_state(engine, repaired)
    _track(engine, repaired)
    engine.rows(marking(engine.qualified(view.feed.log), change))
    _publish(engine, repaired)
    relist(engine, view.name.database)
    return repaired


def _refresh(engine: Engine, view: View, in_user_transaction: bool) -> None:
    if not view.on_table:
        raise StatementError(
            f"{view.name.name} is a view on a stream, which kept no rows to rebuild it from. "
            "It is always current; TRUNCATE the stream to start again."
        )
    if engine.capture.intact(view.feed):
        fold(engine, view, in_user_transaction, refresh=True)
        _publish(engine, view)
    else:
        # The wrapper rebuilds once this has committed.
        repair(engine, view, Change.REBUILD_LATER)


def _create_stream(engine: Engine, catalog: Catalog, command: Command, name: Name) -> None:
    existing = catalog.stream_at(name)
    if not _may_create(engine, command, name, existing):
        return
    _check_stream_columns(name, command.body)
    stream = Stream(new_id(), name, text_of(command.body))
    if existing and existing.columns_sql == stream.columns_sql:
        truncate(engine, existing)
        return
    if existing:
        drop(engine, catalog, existing)
    engine.rows(f"CREATE TABLE {engine.qualified(stream.shape)} ({stream.columns_sql})")
    engine.streams.create_facade(name, stream.shape)
    record(engine, stream)


def _check_stream_columns(name: Name, columns: Tokens) -> None:
    for _, token in outermost(columns):
        if token.key in ("primary", "unique", "references", "foreign"):
            raise StatementError(
                f"The {STREAM} {name.name} keeps no rows, so it cannot enforce {token.text}. "
                "Remove the constraint, or use a table."
            )


def drop(engine: Engine, catalog: Catalog, entry: View | Stream, cascade: bool = False) -> None:
    lock(engine, entry)
    # DuckDB can be set to keep a table for as long as a view reads it. `relist` puts this back.
    engine.replace_view(stored_sql.listing_name(engine, entry.name.database), "SELECT 1")
    if isinstance(entry, Stream):
        drop_views_on(engine, catalog, entry.name, cascade)
        views, tables = [entry.name], [entry.shape]
    else:
        engine.capture.discard(entry.feed)
        views, tables = [entry.name, entry.estimates], [entry.state, entry.feed.log]
    for kind, names in (("VIEW", views), ("TABLE", tables)):
        for name in names:
            engine.rows(f"DROP {kind} IF EXISTS {engine.qualified(name)}")
    erase(engine, entry)


def drop_views_on(engine: Engine, catalog: Catalog, source: Name, cascade: bool) -> None:
    views = catalog.views_on(source)
    if views and not cascade:
        raise StatementError(
            f"{source.name} is the source of {', '.join(view.name.name for view in views)}. "
            "Use DROP MATERIALIZED VIEW first, or DROP it with CASCADE."
        )
    for view in views:
        drop(engine, catalog, view)


def relist(engine: Engine, database: str) -> None:
    """Rewrite the listing, or leave nothing behind if there is nothing to list."""
    catalog, listing = Catalog.read(engine, database), stored_sql.listing_name(engine, database)
    if catalog.views or catalog.streams:
        engine.replace_view(listing, stored_sql.listing_query(engine, catalog))
    else:
        engine.rows(f"DROP VIEW IF EXISTS {engine.qualified(listing)}")
        engine.rows(f"DROP TABLE {engine.qualified(catalog_table(engine, database))}")
