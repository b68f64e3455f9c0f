"""What one session knows of the catalog, and the folds that it owes."""

import warnings
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress

from .._engines.base import Engine, Steps
from .._engines.model import State
from .._sql.commands import is_command
from .._sql.lexer import word_for
from .._sql.statements import Statement
from .._views.catalog import Catalog
from .._views.definition import View
from .._views.folding import logged_rows
from .._views.rollbacks import resume_counters
from .._views.upkeep import catch_up, catch_up_for_read
from .._views.watchlist import Concern, Watchlist, may_call_macro
from ..errors import Error

# Inserts wait in the log until a read, or until about this many rows.
LOG_BOUND = 100_000


class Keeper:
    """The watchlist only saves time. A stale one delays a fold, and no view is wrong for that."""

    # Replaced whenever any session in this process may have changed a catalog.
    latest = object()

    def __init__(self, engine: Engine, parent: "Keeper | None" = None) -> None:
        self._engine = engine
        self.watchlist = Watchlist(Catalog(), [], set())
        self.seen: object = None
        self._stamp: object = None
        # Whether no statement has run since the last transaction began or ended.
        self.untouched = True
        self._shown: Steps = {}
        self._has_lazy_readers = False
        self._dependencies: list[tuple[str, str]] = parent._dependencies if parent else []
        self._dependencies_of: object = parent._dependencies_of if parent else None
        self._lacks_macros: bool = parent._lacks_macros if parent else False
        self.began = self._read_in_transaction = self._changed_schema = False
        self._owed: set[str] = set()
        self._appended = 0

    def refresh(self) -> None:
        if self.seen is not Keeper.latest:
            # An aborted transaction cannot be read, and must still get its ROLLBACK.
            with suppress(self._engine.Error), self._paused():
                self.reload()

    def _paused(self) -> AbstractContextManager[None]:
        return self._engine.paused() if self.untouched else nullcontext()

    def reload(self) -> None:
        engine, latest = self._engine, Keeper.latest
        stamp, catalog = engine.schema_stamp(), Catalog.read(engine)
        if (catalog.views or catalog.streams) and self._dependencies_of != (latest, stamp):
            self._read_dependencies()
            self._dependencies_of = latest, stamp
        elsewhere = {
            v.id for v in catalog.views if v.on_table and engine.capture.needs_path(v.feed)
        }
        self.watchlist = Watchlist(catalog, self._dependencies, elsewhere)
        engine.note_settings()
        self.seen, self._stamp = latest, stamp
        self._read_in_transaction = engine.in_transaction()
        self.untouched &= not self._read_in_transaction

    def _read_dependencies(self) -> None:
        """Macros are slow to list, so they wait until something may call one."""
        found = list(self._engine.dependencies())
        # Our own SQL views call none.
        needed = any(may_call_macro(sql) for _, sql in found if "_rs_" not in sql)
        self._dependencies = [*found, *self._engine.macros()] if needed else found
        self._lacks_macros = not needed

    def watchlist_for(self, sql: str) -> Watchlist:
        """The watchlist, with the user's macros in it if the SQL may call one."""
        engine = self._engine
        if (
            self._lacks_macros
            and may_call_macro(sql)
            and not is_command(Statement(sql, engine.dialect))
        ):
            with suppress(engine.Error):  # an aborted transaction, which fails the SQL too
                self._dependencies = [*self._dependencies, *engine.macros()]
                self._lacks_macros = False
                known = self.watchlist
                self.watchlist = Watchlist(known.catalog, self._dependencies, known.elsewhere)
        return self.watchlist

    def verify(self, in_transaction: bool) -> None:
        """A query on a table that is gone would abort a transaction, so one always reloads."""
        self.began = in_transaction
        if self._shown and not in_transaction:  # it ended without a word to the wrapper
            self._settle()
        provisional = in_transaction or self._read_in_transaction
        if (
            provisional
            or self.seen is not Keeper.latest
            or self._engine.schema_stamp() != self._stamp
        ):
            self.reload()

    @property
    def needs_verifying(self) -> bool:
        return self.began or self._read_in_transaction

    def schema_changed(self, shared: bool = True) -> None:
        self.seen = None
        if shared:
            Keeper.latest, self._changed_schema = object(), True

    def before_first(self, reads: Sequence[View]) -> None:
        """A transaction has no snapshot before its first statement, so a fold can precede it."""
        self.untouched, engine = False, self._engine
        if reads and (self.began or engine.shared_between_processes):
            with suppress(engine.Error), engine.paused():
                if not (aside := engine.aside()).in_transaction():
                    self._fold_for_read(aside, reads)

    def before_read(self, mentions: Concern, lazily: bool) -> None:
        self._fold_for_read(self._engine, mentions.reads)
        if mentions.shows:
            # Nothing tells when a relation is read.
            self._has_lazy_readers |= lazily
            self._note_shown()

    def before_lazy_read(self, words: set[str]) -> None:
        """The session's pending result is left alone, so a transaction's own writes must wait."""
        engine, mentions = self._engine, self.watchlist.concern(words)
        if self.seen is not Keeper.latest:
            with suppress(engine.Error):
                mentions = (
                    Watchlist(Catalog.read(engine.aside()), [], set()).concern(words) or mentions
                )
        self._has_lazy_readers |= mentions.shows
        if mentions.reads and (self.untouched or not self.began):
            with suppress(engine.Error):
                self._fold_for_read(engine.aside(), mentions.reads)
        elif mentions.reads:
            self.verify(engine.in_transaction())
            self.before_read(self.watchlist.concern(words), lazily=True)

    def without_figures(self, views: Sequence[View], words: set[str]) -> list[View]:
        """Those whose estimates are named in a transaction that could not fold them."""
        engine = self._engine
        named = [v for v in views if self.began and word_for(v.estimates.name) in words]
        behind = [view for view in named if engine.capture.state(view.feed) != State.CURRENT]
        self._owed.update(view.id for view in behind)
        return behind

    def _note_shown(self) -> None:
        self._shown.update(self._engine.steps)
        self._engine.steps.clear()

    def _fold_for_read(self, engine: Engine, views: Iterable[View]) -> None:
        for view in views:
            if catch_up_for_read(engine, view):
                self.schema_changed()

    def after_change(self, views: Iterable[View], in_transaction: bool) -> None:
        """Removed keys must leave the sketches as soon as their removal commits."""
        self._owed.update(view.id for view in views)
        if not in_transaction:
            self._settle()

    def after_command(self, words: set[str], in_transaction: bool) -> None:
        try:
            self.verify(in_transaction)
        except self._engine.Error:
            if in_transaction:
                raise
            return  # the command has committed, and the next statement reloads
        self.after_change(self.watchlist.concern(words).reads, in_transaction)

    def after_append(self, views: Sequence[View], rows: int) -> None:
        self._appended += rows
        if self._appended < LOG_BOUND:
            return
        self._appended = 0
        self._owed.update(view.id for view in views)
        with suppress(self._engine.Error):
            aside = self._engine.aside()
            for view in () if aside.in_transaction() else views:
                if (size := logged_rows(aside, view)) >= LOG_BOUND:
                    catch_up_for_read(aside, view)
                else:
                    self._appended = max(self._appended, size)

    def after_boundary(self, ended: bool, whole: bool = True) -> None:
        """After what began, or may have ended, a transaction or, unless `whole`, a savepoint."""
        self._engine.note_boundary()
        self.began, self.untouched = not ended, whole
        if not ended:
            return
        if self._changed_schema:
            Keeper.latest, self._changed_schema = object(), False
        if self._read_in_transaction:
            self.seen = None
        if self._has_lazy_readers:
            self._note_shown()
        if whole:
            self._engine.steps.clear()
        self._settle()

    def _settle(self) -> None:
        if not (self._owed or self._shown):
            return
        try:
            with self._paused():
                aside = self._engine.aside()
                if self._shown:
                    resume_counters(aside, self._shown)
                if aside.in_transaction():
                    return
                self._shown.clear()
                for view in Catalog.read(aside).views if self._owed else ():
                    if view.id in self._owed and catch_up(aside, view, in_user_transaction=False):
                        self.schema_changed()
                self._owed.clear()
        except (Error, self._engine.Error) as error:
            # The user's statement is over, so an error would tell them the opposite.
            warnings.warn(
                f"The statement committed and its views answer correctly, but they could not be "
                f"updated, so deleted keys are still stored: {error} Call sync() to try again."
                if self._owed
                else f"The transaction ended, but its views' noise could not be carried over: "
                f"{error} The next write tries again.",
                RuntimeWarning,
                stacklevel=2,
            )

    def sync(self) -> None:
        engine = self._engine
        in_transaction = engine.in_transaction()
        for view in Catalog.read(engine).views:
            if view.on_table and catch_up(engine, view, in_transaction):
                self.schema_changed()
        if not in_transaction:
            self._owed.clear()

    def before_close(self, every_view: bool) -> None:
        engine = self._engine
        if not (every_view or self._owed or self._appended or self._shown or engine.steps):
            return
        with suppress(Error, engine.Error):  # already closed, or unreadable
            if engine.in_transaction():
                engine.raw.rollback()
            self.after_boundary(ended=True)
            with self._paused():
                self._fold_for_read(engine, (v for v in Catalog.read(engine).views if v.on_table))
