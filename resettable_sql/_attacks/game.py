"""The referee between a strategy and a sketch."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._sketch.statistics import Statistic
from .record import Record
from .targets import Target


@dataclass
class Group:
    """Keys that are always updated together, and so share a value."""

    keys: range
    value: float = 0.0

    def split(self, size: int) -> list["Group"]:
        starts = range(0, len(self.keys), size)
        return [Group(self.keys[start : start + size], self.value) for start in starts]


class Game:
    """Shows a strategy the estimate and the truth, which its own moves decide, and nothing else."""

    def __init__(
        self, target: Target, statistic: str, moves: int, on_move: Callable[[], object] = int
    ) -> None:
        self._target = target
        self._statistic = Statistic.parse(statistic)
        self._moves = moves
        self._on_move = on_move
        self._next_key = 0
        self._history: list[tuple[float, float, float, float]] = []
        self.truth = 0.0
        self.estimate = 0.0

    @property
    def running(self) -> bool:
        """A strategy may finish its round after this turns false."""
        return len(self._history) < self._moves

    def insert(self, count: int, weight: float) -> Group:
        """Add keys that were never used."""
        group = Group(range(self._next_key, self._next_key + count))
        self._next_key += count
        self.add(group, weight)
        return group

    def insert_within(self, count: int, limit: float) -> None:
        """Add new keys in a transaction, and roll it back if the estimate passes the limit."""
        self._target.begin()
        group = self.insert(count, 1.0)
        if self.estimate <= limit:
            self._target.commit()
        else:
            self._target.rollback(group.keys)
            self._moved(group, 0.0)

    def add(self, group: Group, weight: float) -> None:
        self._target.add(group.keys, weight)
        self._moved(group, group.value + weight)

    def reset(self, group: Group) -> None:
        self._target.reset(group.keys)
        self._moved(group, 0.0)

    def expire(self, group: Group) -> None:
        """Move the window past the oldest group that is left."""
        self._target.expire(group.keys)
        self._moved(group, 0.0)

    def lower(self, group: Group, new_value: float) -> None:
        self._target.lower(group.keys, group.value, new_value)
        self._moved(group, new_value)

    def record(self) -> Record:
        truth, estimate, lower, upper = np.array(self._history).T
        return Record(truth, estimate, lower, upper, self._target.epsilon())

    def _moved(self, group: Group, new_value: float) -> None:
        before, after = self._statistic(np.array([group.value, new_value]))
        group.value = new_value
        # Rounding must not take an emptied total below 0, where no interval reaches.
        self.truth = max(self.truth + len(group.keys) * float(after - before), 0.0)
        self.estimate = self._target.estimate()
        self._history.append((self.truth, self.estimate, *self._target.bounds()))
        self._on_move()
