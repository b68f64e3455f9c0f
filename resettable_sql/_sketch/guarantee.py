"""The interval that holds at every step for any adaptive input. Proof: docs/guarantee.md."""

import math
from bisect import bisect_left
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from statistics import NormalDist

from ..errors import InputError
from .counters import MAX_STEPS, spread

MIN_CAPACITY = 1024
MAX_CAPACITY = 2**24
DEFAULT_DELTA = 0.01
DEFAULT_STEPS = 2**20
# Thinning aims at this share of the capacity, so that the next add does not thin again.
FILL = 0.9
_MIN_DELTA = 1e-100


@dataclass(frozen=True)
class Slack:
    """How far the release can stray from rate * F, but for probability delta."""

    tail: float  # ln(1 / d), the exponent of each Poisson tail
    tilt: float  # the most that feedback can tilt the sample, as a log ratio
    noise: float  # the most noise, in tokens

    @classmethod
    def at(cls, noise: str, capacity: int, step: int, delta: float) -> "Slack":
        if noise == "none":
            return cls(math.log(2 / delta), 0.0, 0.0)
        epoch = (step - 1).bit_length()
        horizon = 2**epoch
        share = delta / (6 * (epoch + 1) * (epoch + 2))
        variance = spread(noise, horizon)
        mu = math.sqrt(variance / capacity)
        return cls(
            tail=math.log(1 / share),
            tilt=mu * math.sqrt(2 * math.log(horizon / share)) + mu * mu / 2,
            noise=-NormalDist().inv_cdf(share / horizon) * math.sqrt(variance * capacity),
        )

    def lower(self, release: float) -> float:
        tokens, c = max(release - self.noise, 0.0), self.tail
        mean = tokens + 2 * c / 3 - math.sqrt(2 * c * tokens + 4 * c * c / 9)
        return max(mean, 0.0) * math.exp(-self.tilt) if tokens else 0.0

    def upper(self, release: float) -> float:
        tokens, c = max(release + self.noise, 0.0), self.tail
        return (tokens + c + math.sqrt(2 * c * tokens + c * c)) * math.exp(self.tilt)

    def error(self, least_mean: float) -> float:
        """The worst error as a share of any M with rate * M >= least_mean."""
        if least_mean <= 0:
            return math.inf
        tilted = least_mean * math.exp(self.tilt)
        most = tilted + math.sqrt(2 * self.tail * tilted) + 2 * self.tail / 3 + self.noise
        return most / least_mean - 1


def prefix_max_error(noise: str, capacity: int, step: int, delta: float) -> float:
    """epsilon: the worst error over the largest value so far. Infinite where there is no bound."""
    if noise == "none":
        return math.inf
    slack = Slack.at(noise, capacity, step, delta)
    return slack.error(FILL * slack.lower(capacity))


def capacity_for(
    epsilon: object,
    delta: object = DEFAULT_DELTA,
    steps: object = DEFAULT_STEPS,
    noise: str = "toeplitz",
) -> int:
    """The least capacity whose prefix-max error is at most epsilon."""
    target, risk = _number("epsilon", epsilon), checked_delta(delta)
    if not 0 < target < math.inf:
        raise InputError(f"epsilon must be above 0 and finite, found {epsilon}. Try 0.1.")
    horizon = _number("steps", steps)
    if not (1 <= horizon <= MAX_STEPS and horizon.is_integer()):
        raise InputError(f"steps is out of range, found {steps}. Use a whole number, 1 to 2^36.")
    if noise == "none":
        raise InputError("noise=none has no guarantee, so no epsilon. Give capacity instead.")

    def error(capacity: int) -> float:
        return prefix_max_error(noise, capacity, int(horizon), risk)

    if error(MAX_CAPACITY) > target:
        raise InputError(
            f"epsilon={epsilon} needs more than the largest capacity, {MAX_CAPACITY}. "
            f"Use {math.ceil(error(MAX_CAPACITY) * 1e4) / 1e4} or more."
        )
    return bisect_left(range(MAX_CAPACITY), True, MIN_CAPACITY, key=lambda k: error(k) <= target)


def checked_delta(delta: object) -> float:
    risk = _number("delta", delta)
    if not _MIN_DELTA <= risk < 1:
        raise InputError(f"delta must be at least 1e-100 and below 1, found {delta}. Try 0.01.")
    return risk


def _number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        raise InputError(f"{name} must be a number, found {value!r:.80}. Pass it without quotes.")
    try:
        return float(value)
    except (OverflowError, ValueError):
        return math.nan  # Every range check refuses it.
