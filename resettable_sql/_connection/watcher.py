"""Keeping one session's watchlist fresh, at the least cost."""

from contextlib import suppress

from .._engines.engine import Engine
from .._sql.commands import is_command
from .._sql.statements import Statement
from .._views.catalog import Catalog
from .watchlist import Watchlist, may_call_macro


class Watcher:
    def __init__(self, engine: Engine, parent: "Watcher | None" = None) -> None:
        self._engine, self.watchlist = engine, Watchlist(Catalog(), [], set())
        # The schema's clock and stamp when the watchlist was read.
        self._time: object = None
        self._stamp: object = None
        self.is_provisional = False  # it was read in a transaction
        self._dependencies: list[tuple[str, str]] = parent._dependencies if parent else []
        self._dependencies_of: object = parent._dependencies_of if parent else None
        self._lacks_macros: bool = parent._lacks_macros if parent else False

    @property
    def is_stale(self) -> bool:
        return self._time is not self._engine.schema.clock.now

    def known_catalog(self) -> Catalog | None:
        in_doubt = self.is_stale or self.is_provisional or self._engine.schema.is_shared
        return None if in_doubt else self.watchlist.catalog

    def forget(self) -> None:
        self._time = None

    def refresh(self) -> None:
        """Catch up with this process, which needs no query unless something has changed."""
        if self.is_stale:
            # An aborted transaction cannot be read, and must still get its ROLLBACK.
            with suppress(self._engine.session.Error), self._engine.transactions.paused():
                self.reload()

    def verify(self) -> None:
        """Catch up with other processes too, and find out whether a transaction is open."""
        engine = self._engine
        began = engine.transactions.began = engine.transactions.is_open()
        # A query on a table that is gone would abort a transaction, so one always reloads.
        if began or self.is_provisional or self.is_stale or engine.schema.stamp() != self._stamp:
            self.reload()

    def reload(self) -> None:
        engine, time = self._engine, self._engine.schema.clock.now
        stamp, catalog = engine.schema.stamp(), Catalog.read(engine)
        if (catalog.views or catalog.streams) and self._dependencies_of != (time, stamp):
            found = list(engine.schema.dependencies())
            # Macros are slow to list, so they wait until something may call one. Ours call none.
            needed = any(may_call_macro(sql) for _, sql in found if "_rs_" not in sql)
            self._dependencies = [*found, *engine.schema.macros()] if needed else found
            self._dependencies_of, self._lacks_macros = (time, stamp), not needed
        tracked = (view for view in catalog.views if view.on_table)
        elsewhere = {view.id for view in tracked if engine.capture.needs_path(view)}
        self.watchlist = Watchlist(catalog, self._dependencies, elsewhere)
        engine.session.note_settings()
        self._time, self._stamp, self.is_provisional = time, stamp, engine.transactions.is_open()
        engine.transactions.untouched &= not self.is_provisional

    def watchlist_for(self, sql: str) -> Watchlist:
        """The watchlist, with the user's macros in it if the SQL may call one."""
        engine, known = self._engine, self.watchlist
        may_call = self._lacks_macros and may_call_macro(sql)
        if may_call and not is_command(Statement(sql, engine.sql.name)):
            with suppress(engine.session.Error):  # an aborted transaction, which fails the SQL too
                self._dependencies = [*self._dependencies, *engine.schema.macros()]
                self._lacks_macros = False
                self.watchlist = Watchlist(known.catalog, self._dependencies, known.elsewhere)
        return self.watchlist

    def after_ending(self) -> None:
        """Other sessions see a transaction's changes only now, and this one sees theirs."""
        if self._engine.schema.has_changed:
            self._engine.schema.note_change()
            self._engine.schema.has_changed = False
        if self.is_provisional:
            self.forget()
