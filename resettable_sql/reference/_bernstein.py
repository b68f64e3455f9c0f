"""A Bernstein statistic as a sum plus distinct counts (Algorithm 5), and its robust sketch."""

import math
from collections.abc import Collection, Hashable, Iterator
from typing import cast

from resettable_sql.reference import _checks, _functions
from resettable_sql.reference._count import BernoulliCount, RobustCount
from resettable_sql.reference._levels import levels
from resettable_sql.reference._sketch import Sketch
from resettable_sql.reference._sum import PrefixMaxSum, SampleAndHoldSum


class _Reduction(Sketch):
    """The second element map and the combined estimator. A subclass supplies the base sketches."""

    _sum: Sketch | None = None  # a soft cap needs none
    _counts: list[BernoulliCount]  # one for each level, over (key, copy) pairs

    def __init__(
        self,
        statistic: str,
        copies: int,
        epsilon: float,
        steps: int,
        weights: tuple[float, float],
        seed: int | None,
    ) -> None:
        steps, epsilon = _checks.whole("steps", steps), _checks.fraction("epsilon", epsilon)
        super().__init__(seed, steps, weights)
        self._copies = _checks.whole("copies", copies)
        self._levels = levels(_functions.parse(statistic), epsilon, steps, *weights)

    def estimate(self) -> float:
        counts = zip(self._levels.weights, self._counts, strict=True)
        tail = sum(weight * count.estimate() for weight, count in counts) / self._copies
        return tail + (self._levels.head * self._sum.estimate() if self._sum else 0.0)

    def _add(self, key: Hashable, weight: float) -> None:
        if self._sum:
            self._sum._add(key, weight)
        for threshold, count in zip(self._levels.thresholds, self._counts, strict=True):
            chance = -math.expm1(-weight * threshold)  # that Exp(weight) is below the threshold
            emitted = [copy for copy in range(self._copies) if self._random.random() < chance]
            # One step however many are emitted, or a change of noise would reveal the map's coins.
            count._insert((key, copy) for copy in emitted)

    def _drop(self, keys: Collection[Hashable]) -> None:
        if self._sum:
            self._sum._drop(keys)
        pairs = [(key, copy) for key in keys for copy in range(self._copies)]
        for count in self._counts:
            count._drop(pairs)

    def _keys(self) -> Iterator[Hashable]:
        if self._sum:
            yield from self._sum._keys()
        for count in self._counts:
            yield from (cast(tuple[Hashable, int], pair)[0] for pair in count._keys())


class DistinctReduction(_Reduction):
    """The reduction over exact or standard base sketches. Not robust.

    `statistic` is 'sqrt', 'pow(p)', 'log1p' or 'softcap(C)'. Each level keeps `copies` independent
    copies of a key. The levels keep the bias within a share `epsilon`, for up to `steps` updates
    with weights from `min_weight` to `max_weight`.

    Without a `rate` the base statistics are exact. With one, they are sampled so that each sampled
    element stands for 1 / `rate` of the statistic, as a token of the SQL sketch does.
    """

    def __init__(
        self,
        statistic: str,
        *,
        copies: int,
        epsilon: float,
        steps: int,
        min_weight: float = 1.0,
        max_weight: float = 1.0,
        rate: float | None = None,
        seed: int | None = None,
    ) -> None:
        weights = _checks.weight_range(min_weight, max_weight)
        super().__init__(statistic, copies, epsilon, steps, weights, seed)
        rate = math.inf if rate is None else _checks.positive("rate", rate)
        if self._levels.head:
            # The smallest threshold holds every key, which makes the sum exact.
            threshold = max(1 / (rate * self._levels.head), _checks.SMALLEST)
            self._sum = SampleAndHoldSum(threshold=threshold, seed=self._child_seed())
        self._counts = [
            BernoulliCount(rate=min(rate * weight / self._copies, 1.0), seed=self._child_seed())
            for weight in self._levels.weights
        ]


class _LevelCount(RobustCount):
    def estimate(self) -> float:
        # Noisy even at rate 1, since the map's coins decide what is inserted.
        return self._released / self._rate


class RobustBernstein(_Reduction):
    """The reduction over a `PrefixMaxSum` and an adjustable `RobustCount` for each level.

    `capacity`, `margin`, `privacy` and `delta` are those of each count. The sum shares the last
    two, and its capacity is `sum_capacity`, or else `capacity`. The other arguments are those of
    `DistinctReduction`.
    """

    def __init__(
        self,
        statistic: str,
        *,
        copies: int,
        epsilon: float,
        steps: int,
        privacy: float,
        capacity: int,
        sum_capacity: int | None = None,
        min_weight: float = 1.0,
        max_weight: float = 1.0,
        margin: float | None = None,
        delta: float = 0.01,
        seed: int | None = None,
    ) -> None:
        weights = _checks.weight_range(min_weight, max_weight)
        super().__init__(statistic, copies, epsilon, steps, weights, seed)
        capacity = _checks.whole("capacity", capacity)
        if sum_capacity is None:
            sum_capacity = capacity
        if self._levels.head:
            self._sum = PrefixMaxSum(
                capacity=_checks.whole("sum_capacity", sum_capacity),
                steps=steps,
                privacy=privacy,
                min_weight=min_weight,
                max_weight=max_weight,
                delta=delta,
                seed=self._child_seed(),
            )
        self._counts = [
            _LevelCount(
                steps=steps,
                privacy=privacy,
                capacity=capacity,
                margin=margin,
                delta=delta,
                seed=self._child_seed(),
            )
            for _ in self._levels.weights
        ]
        self._has_added = False

    def estimate(self) -> float:
        # Before the first add the prefix max is 0, which allows no noise.
        return super().estimate() if self._has_added else 0.0

    def _add(self, key: Hashable, weight: float) -> None:
        self._has_added = True
        super()._add(key, weight)
