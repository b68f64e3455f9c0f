"""CREATE, ALTER, DROP and REFRESH of views and streams, inside the caller's transaction."""

import warnings
from collections.abc import Callable
from types import FrameType

from .._engines.engine import Engine
from .._engines.model import Name
from .._sql.commands import VIEW, Command
from .._sql.lexer import Lexemes, fold_case, keys_at, text_of
from .._streams.clock import set_clock
from .._streams.creation import create_stream, lost_erasure, with_time
from .._tables import tracking
from .._views import stored_sql
from .._views.analysis import analyse
from .._views.catalog import Catalog, catalog_table, lock, new_id, record
from .._views.definition import Stream, View
from .._views.listing import LISTING, listing_name
from .._views.objects import create_state, drop, publish, relist, unpublish
from ..errors import StatementError

_Entry = View | Stream | None


def carry_out(engine: Engine, command: Command) -> Name | None:
    """Gives the name that a CREATE meant."""
    with engine.transactions.conflicts_as_busy(command.name[-1]):
        catalog = Catalog.read(engine)
        at = catalog.view_at if command.noun == VIEW else catalog.stream_at
        if command.verb == "create":
            name = engine.schema.place(command.name)
            if _may_create(engine, command, name, at(name)):
                create = _create_view if command.noun == VIEW else create_stream
                create(engine, catalog, name, command.body)
            relist(engine, name.database)
            return name
        if (entry := _find(engine, at, command)) and command.verb == "drop":
            drop(engine, catalog, entry, cascade=keys_at(command.body, 0, "cascade"))
            relist(engine, entry.name.database)
        elif isinstance(entry, Stream):
            set_clock(engine, entry, text_of(command.body), command.values)
        elif isinstance(entry, View) and command.verb == "alter":
            _rename_view(engine, catalog, entry, entry.name.beside(command.body[0].value))
        elif isinstance(entry, View) and entry.on_table:
            tracking.refresh(engine, entry)
        elif entry:
            raise StatementError(
                f"{entry.name.name} is a view on a stream, which kept no rows to rebuild it from. "
                "It is always current; TRUNCATE the stream to start again."
            )
    return None


def _find(engine: Engine, at: Callable[[Name], _Entry], command: Command) -> _Entry:
    located = engine.schema.locate(command.name)
    try:
        # Another client may have dropped the SQL view and left the rest.
        entry = at(located.name if located else engine.schema.place(command.name))
    except StatementError:
        entry = None
    if entry is None and (located or not command.conditional):
        found = "something else has that name" if located else "nothing has that name"
        raise StatementError(
            f"There is no {command.noun} {'.'.join(command.name)}: {found}. "
            f"SELECT * FROM {LISTING} lists the views and streams."
        )
    return entry


def _check_free(engine: Engine, name: Name, remedy: str) -> None:
    if fold_case(name.database) == "temp":
        raise StatementError(f"{name.name} cannot be temporary. Create it in a stored database.")
    if located := engine.schema.locate(name.parts):
        raise StatementError(f"A {located.kind} named {name.name} already exists. {remedy}.")


def _may_create(engine: Engine, command: Command, name: Name, existing: object) -> bool:
    if existing and not (command.conditional or command.replace):
        raise StatementError(
            f"The {command.noun} {name.name} already exists. "
            "Use IF NOT EXISTS to keep it, or OR REPLACE to start it again."
        )
    if not existing:
        _check_free(engine, name, "Choose another name")
    if not engine.schema.locate(catalog_table(engine, name.database).parts):
        _check_free(engine, listing_name(engine, name.database), "Rename it")
    return not (existing and command.conditional)


def _create_view(engine: Engine, catalog: Catalog, name: Name, query: Lexemes) -> None:
    view = with_time(catalog, View(new_id(), name, analyse(engine, catalog, name, query)))
    columns = list(map(fold_case, stored_sql.estimate_columns(view)))
    if twice := next((column for column in columns if columns.count(column) > 1), None):
        raise StatementError(f"{view.estimates.name} would have two columns {twice}. Use AS.")
    if existing := catalog.view_at(name):
        drop(engine, catalog, existing)
    _check_free(engine, view.estimates, f"Rename it, or choose another name than {name.name}")
    record(engine, view)
    create_state(engine, view)
    if view.on_table:
        tracking.start(engine, view)
    publish(engine, view)


def _rename_view(engine: Engine, catalog: Catalog, view: View, name: Name) -> None:
    lock(engine, view)
    unpublish(engine, view)
    renamed = View(view.id, name, view.definition)
    if catalog.view_at(name) not in (None, view):  # its SQL views may be gone
        raise StatementError(f"The {VIEW} {name.name} already exists. Choose another name.")
    for wanted in (renamed.name, renamed.estimates):
        _check_free(engine, wanted, "Choose another name")
    record(engine, renamed)
    if view.on_table and engine.capture.intact(view):  # the triggers' errors name the view
        engine.capture.remove(view)
        engine.capture.install(renamed)
    publish(engine, renamed)
    relist(engine, name.database)


def advise(engine: Engine, catalog: Catalog, name: Name, caller: FrameType) -> None:
    """After the command, so that a warning which is made an error undoes nothing."""
    view = catalog.view_at(name)
    if view and (message := _slow_deletes(engine, view) or lost_erasure(engine, catalog, view)):
        warnings.warn_explicit(message, UserWarning, caller.f_code.co_filename, caller.f_lineno)


def _slow_deletes(engine: Engine, view: View) -> str | None:
    if not (view.on_table and (statements := engine.capture.missing_indexes(view))):
        return None
    return (
        f"Each DELETE or UPDATE on {view.source.name} will scan it to keep the view "
        f"{view.name.name}, since its key has no index. Run: {'; '.join(statements)}"
    )
