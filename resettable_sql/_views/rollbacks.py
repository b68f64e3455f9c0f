"""A rollback takes a sample back, but not the noise of a release that was read.

Otherwise a reader could retry a step until its noise is to their liking. See docs/guarantee.md.
"""

import warnings
from functools import partial

from .._engines.engine import Engine
from .._engines.model import Steps
from ..errors import Error
from .catalog import Catalog, lock
from .definition import View
from .groups import Groups, batched, ids_test


class ShownReleases:
    """The steps of one session's open transaction whose releases it may have read."""

    def __init__(self, engine: Engine) -> None:
        self._engine, self._has_relations = engine, False
        self._shown: Steps = {}

    def note_read(self, lazily: bool = False) -> None:
        # A relation can be read at any time, even by a query that only names its variable.
        self._has_relations |= lazily
        self._shown.update(self._engine.transactions.steps)
        self._engine.transactions.steps.clear()

    def carry_over(self, whole: bool = True) -> None:
        """After a transaction or, unless `whole`, a savepoint may have been rolled back."""
        engine = self._engine
        if self._has_relations:
            self.note_read()
        if whole:
            engine.transactions.steps.clear()
        if not self._shown:
            return
        try:
            with engine.transactions.paused():
                _resume_counters(side := engine.side(), self._shown)
                if not side.transactions.is_open():
                    self._shown.clear()
        except (Error, engine.session.Error) as error:
            message = f"The transaction ended, but its views' noise was not carried over: {error}"
            warnings.warn(f"{message} The next write tries again.", RuntimeWarning, stacklevel=2)


def _resume_counters(engine: Engine, shown: Steps) -> None:
    """Move each stored counter that went back to the furthest point that was shown."""
    for view in Catalog.read(engine).views:
        for ids in batched(sorted({group for owner, group, *_ in shown if owner == view.id})):
            # After a commit there is nothing to do, and so no reason to wait for other writers.
            if _resumed(engine, view, ids_test(ids), shown).changed.any():
                engine.transactions.run(partial(_resume, engine, view, ids_test(ids), shown))


def _resume(engine: Engine, view: View, where: str, shown: Steps) -> None:
    lock(engine, view)
    _resumed(engine, view, where, shown).save()


def _resumed(engine: Engine, view: View, where: str, shown: Steps) -> Groups:
    groups = Groups(engine, view)
    groups.load(where)
    for group, group_id in enumerate(groups.ids.tolist()):
        for place, bank in enumerate(groups.banks):
            sampler = bank.sampler(group)
            counter = sampler.counter
            while later := shown.get((view.id, group_id, place, counter)):
                counter = later
            if counter != sampler.counter:
                sampler.resume(counter)
                groups.changed[group] = True
    return groups
