"""Resettable sums: sample and hold (Algorithm 3), its robust form, and sketch switching."""

import math
from collections.abc import Collection, Hashable, Iterable
from itertools import chain

from resettable_sql.reference import _checks
from resettable_sql.reference._sketch import Sketch
from resettable_sql.reference._tree import TreeCounter


class SampleAndHoldSum(Sketch):
    """Estimates the total from about one key for each `threshold` of weight. Not robust."""

    def __init__(self, *, threshold: float, seed: int | None = None) -> None:
        super().__init__(seed)
        self._threshold = _checks.positive("threshold", threshold)
        self._sample: dict[Hashable, float] = {}  # each key's share: the threshold plus its counter
        self._total = 0.0

    def estimate(self) -> float:
        # Rounding leaves a residue in the running total.
        return self._total if self._sample else 0.0

    def _add(self, key: Hashable, weight: float) -> None:
        if key in self._sample:
            self._account(self._sample[key], self._sample[key] + weight)
            self._sample[key] += weight
        elif (entry := self._threshold * self._random.expovariate(1)) < weight:
            self._sample[key] = self._threshold + weight - entry
            self._account(0.0, self._sample[key])

    def _drop(self, keys: Collection[Hashable]) -> None:
        for key in keys:
            self._account(self._sample.pop(key, 0.0), 0.0)

    def _keys(self) -> Iterable[Hashable]:
        return self._sample

    def _account(self, old_share: float, new_share: float) -> None:
        self._total += new_share - old_share


class RobustSum(SampleAndHoldSum):
    """The same sample, with each key's share split at B = threshold * ln(steps / delta).

    The protected part, up to B, goes through a `TreeCounter` whose epsilon is `privacy`. The
    deterministic part, above B, is added as it is. `steps` bounds the number of adds and resets.
    """

    def __init__(
        self,
        *,
        threshold: float,
        steps: int,
        privacy: float,
        delta: float = 0.01,
        seed: int | None = None,
    ) -> None:
        super().__init__(threshold=threshold, seed=seed)
        self._steps = _checks.whole("steps", steps)
        self._split = self._threshold * math.log(self._steps / _checks.fraction("delta", delta))
        # The paper has 2, for the protected part alone. But the deterministic part depends on the
        # entry threshold too, and together they move by up to 2 (B + threshold).
        sensitivity = 2 * (1 + self._threshold / self._split)
        self._tree = TreeCounter(
            steps=self._steps, privacy=privacy, sensitivity=sensitivity, seed=self._child_seed()
        )
        self._protected_change = 0.0
        self._noisy_protected = 0.0
        self._deterministic = 0.0

    def estimate(self) -> float:
        return self._noisy_protected + self._deterministic

    def _add(self, key: Hashable, weight: float) -> None:
        super()._add(key, weight)
        self._release()

    def _drop(self, keys: Collection[Hashable]) -> None:
        super()._drop(keys)
        self._release()

    def _account(self, old_share: float, new_share: float) -> None:
        self._protected_change += min(new_share, self._split) - min(old_share, self._split)
        self._deterministic += max(new_share - self._split, 0) - max(old_share - self._split, 0)

    def _release(self) -> None:
        noisy_units = self._tree.update(self._protected_change / self._split)
        self._noisy_protected = self._split * noisy_units
        self._protected_change = 0.0


def switching_scales(steps: int, min_weight: float, max_weight: float) -> list[float]:
    """Doubling scales from the least total to the greatest."""
    doublings = math.ceil(math.log2(steps * max_weight / min_weight))
    return [min_weight * 2.0**power for power in range(doublings + 1)]


class PrefixMaxSum(Sketch):
    """A robust sum whose error follows the largest total so far, by sketch switching.

    It runs a `RobustSum` with threshold `scale / capacity` for each doubling of the scale, and
    answers from the largest one whose estimate has reached its scale. Together they hold up to
    about 4 * `capacity` keys. Weights must lie from `min_weight` to `max_weight`.
    """

    def __init__(
        self,
        *,
        capacity: int,
        steps: int,
        privacy: float,
        min_weight: float = 1.0,
        max_weight: float = 1.0,
        delta: float = 0.01,
        seed: int | None = None,
    ) -> None:
        capacity, steps = _checks.whole("capacity", capacity), _checks.whole("steps", steps)
        super().__init__(seed, steps, _checks.weight_range(min_weight, max_weight))
        self._scales = switching_scales(steps, *self._weights)
        self._sums = [
            RobustSum(
                threshold=scale / capacity,
                steps=steps,
                privacy=privacy,
                delta=delta,
                seed=self._child_seed(),
            )
            for scale in self._scales
        ]
        self._has_added = False

    def estimate(self) -> float:
        # Before the first add the prefix max is 0, which allows no noise.
        return self._sums[0].estimate() if self._has_added else 0.0

    def _add(self, key: Hashable, weight: float) -> None:
        self._has_added = True
        for sketch in self._sums:
            sketch._add(key, weight)
        self._switch()

    def _drop(self, keys: Collection[Hashable]) -> None:
        for sketch in self._sums:
            sketch._drop(keys)
        self._switch()

    def _keys(self) -> Iterable[Hashable]:
        return chain.from_iterable(sketch._keys() for sketch in self._sums)

    def _switch(self) -> None:
        reached = (i for i, scale in enumerate(self._scales) if self._sums[i].estimate() >= scale)
        active = max(reached, default=0)
        del self._sums[:active], self._scales[:active]
