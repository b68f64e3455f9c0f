"""Starting, repairing and refreshing a view's log and triggers, inside the caller's transaction."""

from dataclasses import replace

from .._engines.engine import Engine
from .._engines.model import Change, Name
from .._views.analysis import recheck
from .._views.catalog import lock, record
from .._views.definition import View
from .._views.objects import create_state, publish, relist
from .folding import fold, rebuild, request_rebuild


def start(engine: Engine, view: View) -> None:
    """Track the table, and build the view from the rows that it has."""
    _track(engine, view)
    began = engine.transactions.began
    rebuild(engine, view, reader=None if began else engine.capture.first_reader(view))
    if began and engine.capture.missed_commits(view):
        request_rebuild(engine, view, Change.REBUILD_LATER)


def _track(engine: Engine, view: View) -> None:
    columns = ", ".join(f"{n} {t}" for n, t in engine.capture.log_columns(view).items())
    log = engine.sql.qualified(view.log)
    engine.session.rows(f"CREATE TABLE {log} (change TINYINT, {columns})")
    engine.capture.install(view)


def moved(view: View, source: Name) -> View:
    return View(view.id, view.name, replace(view.definition, source_name=source.name))


def reattach(engine: Engine, view: View) -> None:
    """Put the triggers back on a table whose rows have not changed since they were removed."""
    recheck(engine, view.name, view.definition)
    record(engine, view)
    engine.capture.install(view)
    publish(engine, view)


def repair(engine: Engine, view: View, change: Change) -> View:
    """Track the table as it now is, and ask for a rebuild."""
    lock(engine, view)
    if not engine.schema.locate(view.source.parts):
        view = moved(view, engine.capture.renamed_source(view) or view.source)
    repaired = View(view.id, view.name, recheck(engine, view.name, view.definition))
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


def refresh(engine: Engine, view: View) -> None:
    if engine.capture.intact(view):
        fold(engine, view, engine.transactions.began, refresh=True)
        publish(engine, view)
    else:
        # The wrapper rebuilds once this has committed.
        repair(engine, view, Change.REBUILD_LATER)
