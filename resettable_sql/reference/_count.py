"""Cardinality with deletions: the standard sketch (Algorithm 1) and the robust one (2)."""

from collections.abc import Collection, Hashable, Iterable

from resettable_sql.errors import InputError
from resettable_sql.reference import _checks
from resettable_sql.reference._sketch import Sketch
from resettable_sql.reference._tree import TreeCounter

# The paper's O(log T) spare steps of the tree. A rate of 2^-64 is low enough for any stream.
MOST_HALVINGS = 64


class BernoulliCount(Sketch):
    """Counts distinct keys from a sample that holds each with probability `rate`. Not robust.

    With a `capacity`, the rate halves whenever the sample is larger than that.
    """

    def __init__(
        self, *, rate: float = 1.0, capacity: int | None = None, seed: int | None = None
    ) -> None:
        super().__init__(seed)
        self._rate = _checks.between("rate", rate, _checks.SMALLEST, 1.0)
        self._limit = float("inf") if capacity is None else _checks.whole("capacity", capacity)
        self._halvings = 0
        # A dict, as the order of a set of strings would differ between runs with one seed.
        self._sample: dict[Hashable, None] = {}
        self._released = 0.0

    def estimate(self) -> float:
        return self._released / self._rate

    def _add(self, key: Hashable, weight: float) -> None:
        self._insert([key])

    def _insert(self, keys: Iterable[Hashable]) -> None:
        for key in keys:
            self._sample.pop(key, None)
            if self._random.random() < self._rate:
                self._sample[key] = None
        self._release()

    def _drop(self, keys: Collection[Hashable]) -> None:
        for key in keys:
            self._sample.pop(key, None)
        self._release()

    def _keys(self) -> Iterable[Hashable]:
        return self._sample

    def _release(self) -> None:
        self._released = self._measure()
        while self._released > self._limit and self._halvings < MOST_HALVINGS:
            self._halvings += 1
            self._rate /= 2
            self._sample = {key: None for key in self._sample if self._random.random() < 0.5}
            self._released = self._measure()

    def _measure(self) -> float:
        return len(self._sample)


class RobustCount(BernoulliCount):
    """The same sample, whose size is seen only through a `TreeCounter`.

    `steps` bounds the number of adds and resets, and `privacy` is the tree's epsilon. Without a
    `capacity` the rate is fixed. With one, it halves whenever the noisy size is above
    `capacity - margin`. The default `margin` bounds the noise with probability 1 - `delta`.
    """

    def __init__(
        self,
        *,
        steps: int,
        privacy: float,
        rate: float = 1.0,
        capacity: int | None = None,
        margin: float | None = None,
        delta: float = 0.01,
        seed: int | None = None,
    ) -> None:
        super().__init__(rate=rate, capacity=capacity, seed=seed)
        self._steps = _checks.whole("steps", steps)
        spare_steps = 0 if capacity is None else MOST_HALVINGS
        self._tree = TreeCounter(
            steps=self._steps + spare_steps, privacy=privacy, seed=self._child_seed()
        )
        self._measured_size = 0
        delta = _checks.fraction("delta", delta)
        if margin is None:
            margin = self._tree.noise_bound(delta)
        margin = _checks.between("margin", margin, 0.0, _checks.LARGEST)
        if self._limit < 4 * margin:
            raise InputError(
                f"capacity is {capacity}, less than 4 times the noise margin of {margin:.6g}, so "
                "noise alone could halve the rate; raise capacity or privacy"
            )
        self._limit -= margin

    def estimate(self) -> float:
        # At rate 1 there are no coins to hide, and noise would exceed epsilon times a small count.
        return float(len(self._sample)) if self._rate == 1 else super().estimate()

    def _measure(self) -> float:
        change = len(self._sample) - self._measured_size
        self._measured_size = len(self._sample)
        return self._tree.update(change)
