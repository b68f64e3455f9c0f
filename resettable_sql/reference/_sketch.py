"""The shape that every reference sketch shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Hashable, Iterable
from random import Random
from typing import Any

from resettable_sql.errors import InputError
from resettable_sql.reference import _checks


def generator(seed: int | None) -> Random:
    return Random(None if seed is None else _checks.whole("seed", seed, least=0))


class Sketch(ABC):
    """Checks each update, so that a subclass holds only its algorithm."""

    def __init__(
        self,
        seed: int | None,
        steps: int | None = None,
        weights: tuple[float, float] = (0.0, _checks.LARGEST),
    ) -> None:
        self._random = generator(seed)
        self._steps = steps
        self._steps_taken = 0
        self._weights = weights

    def add(self, key: Hashable, weight: float = 1.0) -> None:
        """Raise the value of `key` by `weight`. A weight of 0 does nothing."""
        _checks.key(key)
        if _checks.between("weight", weight, 0.0, _checks.LARGEST) == 0:
            return
        low, high = self._weights
        if not low <= weight <= high:
            raise InputError(
                f"weight is {weight!r}, outside this sketch's range of {low:g} to {high:g}; "
                "build the sketch with a min_weight and a max_weight that include it"
            )
        self._take_step()
        self._add(key, float(weight))

    def reset(self, key: Hashable) -> None:
        """Set the value of `key` to 0."""
        _checks.key(key)
        self._take_step()
        self._drop([key])

    def reset_where(self, predicate: Callable[[Any], object]) -> None:
        """Set to 0, in one step, every key for which `predicate(key)` is true.

        The predicate is called on the sampled keys, so one that records its arguments defeats the
        noise. If it raises, the sketch is unchanged.
        """
        if not callable(predicate):
            raise InputError(f"predicate is {predicate!r}; give a function of one key")
        matches = [key for key in dict.fromkeys(self._keys()) if predicate(key)]
        self._take_step()
        self._drop(matches)

    @abstractmethod
    def estimate(self) -> float:
        """The estimate released by the last update. Asking again changes and reveals nothing."""

    @abstractmethod
    def _add(self, key: Hashable, weight: float) -> None: ...

    @abstractmethod
    def _drop(self, keys: Collection[Hashable]) -> None:
        """Forget these keys, some of which may not be held."""

    @abstractmethod
    def _keys(self) -> Iterable[Hashable]:
        """The keys held, perhaps with repeats."""

    def _take_step(self) -> None:
        if self._steps_taken == self._steps:
            raise InputError(
                f"this sketch has taken all of its {self._steps} updates; build it with more steps"
            )
        self._steps_taken += 1

    def _child_seed(self) -> int:
        return self._random.getrandbits(128)
