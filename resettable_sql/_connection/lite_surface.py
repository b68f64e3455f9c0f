"""The methods of a SQLite connection that views and streams bear on."""

import sqlite3
from types import FrameType
from typing import Any, NoReturn, Self, cast

from .._engines.model import Name
from .._engines.session import Query
from .._sql.lexer import fold_case
from .._views.definition import View
from ..errors import StatementError
from .lite_cursor import LiteCursor, routed
from .surface import Surface

_new_cursor = sqlite3.Connection.cursor
# Assigning one of these can commit or begin a transaction.
_MODES = ("isolation_level", "autocommit")


class LiteSurface(Surface):
    _raw: sqlite3.Connection

    def _run(self, method: str, query: Query, parameters: object, caller: FrameType) -> Any:
        cursor = _new_cursor(self._raw, LiteCursor)
        cursor._rs_connection = self
        if method == "executescript":
            return cursor.executescript(cast(str, query))
        return cursor._rs_run(method, query, parameters, caller)

    def cursor(self, *arguments: Any, **options: Any) -> Any:
        return routed(self._raw.cursor(*arguments, **options), self)

    def __exit__(self, *failure: Any) -> None:
        with self._at_boundary():
            self._guarded(self._raw.__exit__, *failure)

    def __setattr__(self, name: str, value: object) -> None:
        if name not in _MODES:
            setattr(self._raw, name, value)
            return
        with self._at_boundary(may_stay_open=True):
            self._guarded(setattr, self._raw, name, value)

    def backup(self, target: Surface | sqlite3.Connection, **options: Any) -> None:
        if not isinstance(target, LiteSurface):
            self._guarded(self.raw.backup, target, **options)
            return
        try:
            with target._router.engine.session.mutex:
                self._guarded(self._raw.backup, target._raw, **options)
        finally:
            target._router.engine.schema.note_change()

    def deserialize(self, data: bytes, /, *, name: str = "main") -> None:
        try:
            self._guarded(self._raw.deserialize, data, name=name)
        finally:
            self._router.engine.schema.note_change()

    def blobopen(
        self, table: str, column: str, row: int, /, *, readonly: bool = False, name: str = "main"
    ) -> "sqlite3.Blob | _ReadOnlyBlob":
        """No trigger sees a write through a BLOB handle, so a view's column can only be read."""
        place = Name(name, "", table)
        view = None if readonly else self._guarded(self._view_reading, place, column)
        readonly = readonly or view is not None
        blob = self._guarded(self._raw.blobopen, table, column, row, readonly=readonly, name=name)
        if view is None:
            return blob
        stored = next(filter(place.same_as, view.tables))
        return _ReadOnlyBlob(blob, view, f"{stored.name}.{column}")

    def _view_reading(self, table: Name, column: str) -> View | None:
        if not all(isinstance(part, str) for part in (*table, column)):
            return None  # the engine refuses it
        session, watcher = self._router.engine.session, self._router.watcher
        watcher.verify()
        # A generated column may be computed from this one.
        generated = "SELECT name FROM pragma_table_xinfo($name, $database) WHERE hidden"
        for view in watcher.watchlist.catalog.views_reading(table):
            changed = [column, *(name for (name,) in session.rows(generated, table._asdict()))]
            read = view.columns_of(table) if view.on_table else ()
            if set(map(fold_case, changed)) & set(map(fold_case, read)):
                return view
        return None


class _ReadOnlyBlob:
    """Opening is not refused, since `blobopen` opens for writing unless it is told otherwise."""

    def __init__(self, blob: sqlite3.Blob, view: View, column: str) -> None:
        self._blob, self._view, self._column = blob, view, column

    def write(self, *_: object) -> NoReturn:
        raise StatementError(
            f"The view {self._view.name.name} depends on {self._column}, "
            "and would not see a write through blobopen. Use UPDATE."
        )

    __setitem__ = write

    def __getitem__(self, place: int | slice) -> int | bytes:
        return self._blob[place]

    def __len__(self) -> int:
        return len(self._blob)

    def __enter__(self) -> Self:
        self._blob.__enter__()
        return self

    def __exit__(self, *failure: Any) -> None:
        self._blob.__exit__(*failure)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._blob, name)
