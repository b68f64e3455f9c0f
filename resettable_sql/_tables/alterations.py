"""ALTER, DROP and CREATE OR REPLACE of a tracked table. Each runs in the caller's transaction."""

from .._engines.engine import Engine
from .._engines.model import Change, Name
from .._sql.lexer import Lexemes, keys_at
from .._sql.parameters import Parameters
from .._sql.statements import Statement, Write
from .._views.catalog import Catalog, lock
from .._views.definition import View
from .._views.objects import drop_views_on, relist
from ..errors import StatementError
from .tracking import moved, reattach, repair


def redefine(
    engine: Engine, statement: Statement, write: Write, table: Name, parameters: Parameters
) -> None:
    catalog = Catalog.read(engine, table.database)
    views, rest = catalog.views_reading(table), statement.lexemes[write.name_end :]
    with engine.transactions.conflicts_as_busy(table.name):
        for view in views:
            lock(engine, view)
    if write.verb == "drop":
        cascade = [lexeme.key for lexeme in rest] == ["cascade"]
        drop_views_on(engine, catalog, table, cascade)
        # SQLite does not know the word.
        engine.session.rows(statement.typed(statement.lexemes[: len(statement.lexemes) - cascade]))
    elif write.verb == "create":
        for view in views:
            engine.capture.remove(view)
        engine.session.write(statement.text, [parameters])
        for view in views:
            repair(engine, view, Change.REBUILD)
    else:
        _alter(engine, statement, rest, table, views)
    relist(engine, table.database)


def _alter(
    engine: Engine, statement: Statement, action: Lexemes, table: Name, views: list[View]
) -> None:
    for view in views:
        if (column := _altered_column(action)) in view.columns_of(table):
            raise StatementError(
                f"The view {view.name.name} reads the column {column} of {table.name}. "
                "Drop the view, alter the table, and create the view again."
            )
    renamed = action[-1].value if keys_at(action, 0, "rename", "to") else None
    # A changed type or a dropped column can change a generated column that a view reads.
    keeps_rows = keys_at(action, 0, "rename") or keys_at(action, 0, "add")
    intact = [engine.capture.intact(view) for view in views]
    for view in views:
        engine.capture.remove(view)
    engine.session.rows(statement.text)
    for view, was_intact in zip(views, intact, strict=True):
        current = moved(view, table, renamed) if renamed else view
        if was_intact and keeps_rows:
            reattach(engine, current)
        else:
            repair(engine, current, Change.REBUILD_LATER)


def _altered_column(action: Lexemes) -> str | None:
    """The column that is renamed, dropped or given a new type."""
    if not action or action[0].key not in ("rename", "drop", "alter") or keys_at(action, 1, "to"):
        return None
    rest = action[1 + keys_at(action, 1, "column") :]
    rest = rest[2 * keys_at(rest, 0, "if", "exists") :]
    if not rest or any(keys_at(rest, 2, word) for word in ("default", "not")):
        return None
    return rest[0].folded
