"""A write's groups under its lock. Those of one write can serve the session's next."""

from .._engines.engine import Engine
from .catalog import lock, stream_views
from .definition import Stream, View
from .groups import Groups

# A sketch that is kept holds its sample in memory.
_MOST_CAPACITY = 1 << 18


class Locked:
    """Takes the lock of a view on a table, or of a stream and so of all its views."""

    def __init__(self, engine: Engine, entry: View | Stream) -> None:
        self._engine, earlier = engine, lock(engine, entry)
        self.views: list[View]
        self._groups: dict[str, Groups] = {}
        if isinstance(earlier, Locked):
            self.views, self._groups = earlier.views, earlier._groups
        else:
            self.views = [entry] if isinstance(entry, View) else stream_views(engine, entry)

    def groups(self, view: View, look_up: bool = False) -> Groups:
        """Already loaded, if the view groups by nothing."""
        if view.state_names:
            return Groups(self._engine, view, look_up)
        if (groups := self._groups.get(view.id)) is None:
            groups = Groups(self._engine, view)
            groups.load()
            if sum(measure.capacity for measure in view.definition.measures) <= _MOST_CAPACITY:
                self._groups[view.id] = groups
        return groups

    def keep(self) -> None:
        """Only once those groups are saved, and if the transaction changes the views no further."""
        self._engine.transactions.keep(self)
