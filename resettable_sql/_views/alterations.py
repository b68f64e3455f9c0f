"""ALTER, DROP and CREATE OR REPLACE of a tracked table. Each runs in the caller's transaction."""

from .._engines.base import Engine
from .._engines.model import Change, Name
from .._sql.lexer import Tokens, keys_at
from .._sql.statements import Statement, Write
from ..errors import StatementError
from .catalog import Catalog, lock
from .definition import View
from .lifecycle import drop_views_on, moved, reattach, relist, repair


def redefine(
    engine: Engine, statement: Statement, write: Write, table: Name, parameters: object
) -> None:
    catalog = Catalog.read(engine, table.database)
    views, rest = catalog.views_on(table), statement.tokens[write.name_end :]
    with engine.conflicts_as_busy(table.name):
        for view in views:
            lock(engine, view)
    if write.verb == "drop":
        cascade = [token.key for token in rest] == ["cascade"]
        drop_views_on(engine, catalog, table, cascade)
        # SQLite does not know the word.
        engine.rows(statement.typed(statement.tokens[: len(statement.tokens) - cascade]))
    elif write.verb == "create":
        for view in views:
            engine.capture.remove(view.feed)
        engine.write(statement.text, [parameters])
        for view in views:
            repair(engine, view, Change.REBUILD)
    else:
        _alter(engine, statement, rest, views)
    relist(engine, table.database)


def _alter(engine: Engine, statement: Statement, action: Tokens, views: list[View]) -> None:
    for view in views:
        if (column := _altered_column(action)) in view.definition.columns:
            raise StatementError(
                f"The view {view.name.name} reads the column {column} of {view.source.name}. "
                "Drop the view, alter the table, and create the view again."
            )
    renamed = action[-1].value if keys_at(action, 0, "rename", "to") else None
    # A changed type or a dropped column can change a generated column that a view reads.
    keeps_rows = keys_at(action, 0, "rename") or keys_at(action, 0, "add")
    intact = [engine.capture.intact(view.feed) for view in views]
    for view in views:
        engine.capture.remove(view.feed)
    engine.rows(statement.text)
    for view, was_intact in zip(views, intact, strict=True):
        current = moved(view, view.source.beside(renamed)) if renamed else view
        if was_intact and keeps_rows:
            reattach(engine, current)
        else:
            repair(engine, current, Change.REBUILD_LATER)


def _altered_column(action: Tokens) -> str | None:
    """The column that is renamed, dropped or given a new type."""
    if not action or action[0].key not in ("rename", "drop", "alter") or keys_at(action, 1, "to"):
        return None
    rest = action[1 + keys_at(action, 1, "column") :]
    rest = rest[2 * keys_at(rest, 0, "if", "exists") :]
    if not rest or any(keys_at(rest, 2, word) for word in ("default", "not")):
        return None
    return rest[0].folded
