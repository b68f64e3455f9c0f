"""The coefficients that turn a Bernstein statistic into one sum and several distinct counts."""

import math
from dataclasses import dataclass
from functools import lru_cache

from resettable_sql.errors import InputError
from resettable_sql.reference._functions import Function, SoftCap

_MOST_LEVELS = 100_000


@dataclass(frozen=True)
class Levels:
    """f(w) is about `head * w` plus the sum of `weight * (1 - exp(-w * threshold))`."""

    head: float
    thresholds: tuple[float, ...]
    weights: tuple[float, ...]


def cutoff(epsilon: float, steps: int, max_weight: float) -> float:
    """The t below which 1 - exp(-w t) is taken to be w t."""
    # That is off by a share w t / 2, so the paper's sqrt(epsilon) here would miss epsilon.
    return epsilon / (steps * max_weight)


@lru_cache(maxsize=32)
def levels(f: Function, epsilon: float, steps: int, min_weight: float, max_weight: float) -> Levels:
    """Levels at which the tail of `f` has fallen by successive factors of 1 + epsilon."""
    start = cutoff(epsilon, steps, max_weight)
    tail = f.tail(start)
    thresholds: list[float] = []
    weights: list[float] = []
    if isinstance(f, SoftCap):
        # Its tail falls to 0 in one jump, so one level is exact.
        if tail > 0:
            thresholds, weights = [1 / f.cap], [f.cap]
    else:
        last_tail = epsilon * f(min_weight) / steps
        if tail > last_tail and math.log(tail / last_tail) > _MOST_LEVELS * math.log1p(epsilon):
            raise InputError(
                f"levels a share {epsilon:g} apart would number over {_MOST_LEVELS}; raise epsilon"
            )
        while tail > last_tail:
            lower = tail / (1 + epsilon)
            thresholds.append(f.tail_inverse(lower))
            weights.append(tail - lower)
            tail = lower
    return Levels(f.head(start), tuple(thresholds), tuple(weights))
