"""A rollback takes a sample back, but not the noise of a release that was read.

Otherwise a reader could retry a step until its noise is to their liking. See docs/guarantee.md.
"""

from collections import defaultdict

from .._engines.base import Engine, Steps
from .catalog import Catalog, lock
from .definition import View
from .groups import Groups, batched, ids_test


def resume_counters(engine: Engine, shown: Steps) -> None:
    """Move each stored counter that went back to the furthest point that was shown."""
    groups_of = defaultdict(set)
    for view_id, group_id, _, _ in shown:
        groups_of[view_id].add(group_id)
    for view in Catalog.read(engine).views:
        for ids in batched(sorted(groups_of[view.id])):
            # After a commit there is nothing to do, and so no reason to wait for other writers.
            if any(group.changed for group in _resumed(engine, view, ids_test(ids), shown).members):
                engine.transact(lambda: _resume(engine, view, ids_test(ids), shown))  # noqa: B023


def _resume(engine: Engine, view: View, where: str, shown: Steps) -> None:
    lock(engine, view)
    _resumed(engine, view, where, shown).save()


def _resumed(engine: Engine, view: View, where: str, shown: Steps) -> Groups:
    groups = Groups(engine, view)
    groups.load(where)
    for group in groups.members:
        for place, sampler in enumerate(group.samplers):
            counter = sampler.counter
            while later := shown.get((view.id, group.id or 0, place, counter)):
                counter = later
            if counter != sampler.counter:
                sampler.resume(counter)
                group.changed = True
    return groups
