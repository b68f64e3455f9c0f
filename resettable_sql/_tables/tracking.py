"""Starting, repairing and refreshing a view's log and triggers, inside the caller's transaction."""

from dataclasses import replace

from .._engines.engine import Engine
from .._engines.model import Change, Name
from .._views.catalog import lock, record
from .._views.checks import recheck
from .._views.definition import View
from .._views.objects import create_state, publish, relist
from ..errors import StatementError
from .folding import fold, rebuild, request_rebuild


def start(engine: Engine, view: View) -> None:
    """Track the table, and build the view from the rows that it has."""
    _track(engine, view)
    began = engine.transactions.began
    rebuild(engine, view, reader=None if began else engine.capture.first_reader(view))
    if began and engine.capture.missed_commits(view):
        request_rebuild(engine, view, Change.REBUILD_LATER)


def _track(engine: Engine, view: View) -> None:
    engine.capture.create_log(view)
    engine.capture.install(view)


def moved(view: View, table: Name, name: str) -> View:
    """The view, after one of its tables was renamed."""
    definition, joins = view.definition, list(view.joins)
    for place, lookup in view.lookups.items():
        if lookup.same_as(table):
            joins[place] = replace(joins[place], table=[lookup.schema, name])
    source = name if view.source.same_as(table) else definition.source_name
    return View(view.id, view.name, replace(definition, source_name=source, joins=joins))


def reattach(engine: Engine, view: View) -> None:
    """Put the triggers back on a table whose rows have not changed since they were removed."""
    recheck(engine, view)
    record(engine, view)
    engine.capture.install(view)
    publish(engine, view)


def repair(engine: Engine, view: View, change: Change) -> View:
    """Track the table as it now is, and ask for a rebuild."""
    lock(engine, view)
    if not view.on_table:
        return _keep_up(engine, view)
    for table in dict.fromkeys(view.tables):
        if not engine.schema.locate(table.parts) and (found := engine.capture.renamed(view, table)):
            view = moved(view, table, found.name)
    repaired = View(view.id, view.name, recheck(engine, view))
    engine.capture.check_rows(repaired)
    engine.capture.remove(view)
    engine.drop("TABLE", view.log)
    record(engine, repaired)
    if repaired.group_types != view.group_types:
        create_state(engine, repaired)
    _track(engine, repaired)
    request_rebuild(engine, view, change)
    publish(engine, repaired)
    relist(engine, view.name.database)
    return repaired


def _keep_up(engine: Engine, view: View) -> View:
    """A stream's view joins rows as they arrive, so a changed lookup only has to fit it."""
    if View(view.id, view.name, recheck(engine, view)).group_types != view.group_types:
        raise StatementError(
            f"This would change the type of a group that the view {view.name.name} has stored. "
            "Cast the column to the type that it has now."
        )
    record(engine, view)
    return view


def refresh(engine: Engine, view: View) -> None:
    if engine.capture.intact(view):
        fold(engine, view, engine.transactions.began, refresh=True)
        publish(engine, view)
    else:
        # The wrapper rebuilds once this has committed.
        repair(engine, view, Change.REBUILD_LATER)
