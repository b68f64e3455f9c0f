"""A Bernstein statistic as a sum plus a max-distinct statistic (Algorithm 4)."""

import math
from collections.abc import Collection, Hashable, Iterable

from resettable_sql.reference import _checks, _functions
from resettable_sql.reference._levels import cutoff
from resettable_sql.reference._sketch import Sketch


class MaxDistinctReduction(Sketch):
    """The first element map, with both base statistics kept exactly. Not small and not robust.

    No resettable sketch of max-distinct is known, which is why the paper has a second map.
    The arguments are those of `DistinctReduction`.
    """

    def __init__(
        self,
        statistic: str,
        *,
        copies: int,
        epsilon: float,
        steps: int,
        max_weight: float = 1.0,
        seed: int | None = None,
    ) -> None:
        steps, max_weight = (
            _checks.whole("steps", steps),
            _checks.positive("max_weight", max_weight),
        )
        super().__init__(seed, steps, (0.0, max_weight))
        self._function = _functions.parse(statistic)
        self._copies = _checks.whole("copies", copies)
        self._cutoff = cutoff(_checks.fraction("epsilon", epsilon), steps, max_weight)
        self._values: dict[Hashable, float] = {}
        self._maxima: dict[Hashable, list[float]] = {}  # one for each copy of the key

    def estimate(self) -> float:
        head = self._function.head(self._cutoff) * math.fsum(self._values.values())
        return head + math.fsum(map(sum, self._maxima.values())) / self._copies

    def _add(self, key: Hashable, weight: float) -> None:
        self._values[key] = self._values.get(key, 0.0) + weight
        maxima = self._maxima.setdefault(key, [0.0] * self._copies)
        for copy in range(self._copies):
            draw = self._random.expovariate(weight)
            maxima[copy] = max(maxima[copy], self._function.tail(max(self._cutoff, draw)))

    def _drop(self, keys: Collection[Hashable]) -> None:
        for key in keys:
            self._values.pop(key, None)
            self._maxima.pop(key, None)

    def _keys(self) -> Iterable[Hashable]:
        return self._values
