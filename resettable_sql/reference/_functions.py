"""Bernstein functions, f(w) = integral of a(t) (1 - exp(-w t)) dt, by the integrals of a."""

import math
import re
from dataclasses import dataclass

from resettable_sql.errors import InputError
from resettable_sql.reference import _checks

_EULER_GAMMA = 0.5772156649015329
_LARGEST_EXPONENT = 700.0


@dataclass(frozen=True)
class Moment:
    """f(w) = w^p, with a(t) = p t^(-1 - p) / Gamma(1 - p)."""

    power: float

    def __call__(self, weight: float) -> float:
        return math.pow(weight, self.power)

    def head(self, cutoff: float) -> float:
        """The integral of t a(t) below the cutoff."""
        return self.power * math.pow(cutoff, 1 - self.power) / math.gamma(2 - self.power)

    def tail(self, t: float) -> float:
        """The integral of a above t: the paper's V(t)."""
        return math.pow(t, -self.power) / math.gamma(1 - self.power)

    def tail_inverse(self, value: float) -> float:
        exponent = -math.log(value * math.gamma(1 - self.power)) / self.power
        # A small power would overflow, long after every weight is certain to pass the threshold.
        return math.exp(min(exponent, _LARGEST_EXPONENT))


@dataclass(frozen=True)
class Logarithm:
    """f(w) = ln(1 + w), with a(t) = exp(-t) / t."""

    def __call__(self, weight: float) -> float:
        return math.log1p(weight)

    def head(self, cutoff: float) -> float:
        return -math.expm1(-cutoff)

    def tail(self, t: float) -> float:
        """The exponential integral E1: a power series for small t, else a continued fraction."""
        if t < 2:
            series = sum((-t) ** n / (n * math.factorial(n)) for n in range(1, 25))
            return -_EULER_GAMMA - math.log(t) - series
        rest = 0.0
        for n in range(50, 0, -1):
            rest = n * n / (t + 2 * n + 1 - rest)
        return math.exp(-t) / (t + 1 - rest)

    def tail_inverse(self, value: float) -> float:
        low, high = -_LARGEST_EXPONENT, math.log(_LARGEST_EXPONENT)
        for _ in range(60):
            middle = (low + high) / 2
            low, high = (middle, high) if self.tail(math.exp(middle)) >= value else (low, middle)
        return math.exp(low)


@dataclass(frozen=True)
class SoftCap:
    """f(w) = C (1 - exp(-w / C)), where a is a mass of C at the single point 1 / C."""

    cap: float

    def __call__(self, weight: float) -> float:
        return -self.cap * math.expm1(-weight / self.cap)

    def head(self, cutoff: float) -> float:
        return 1.0 if cutoff > 1 / self.cap else 0.0

    def tail(self, t: float) -> float:
        return 0.0 if t > 1 / self.cap else self.cap


Function = Moment | Logarithm | SoftCap


def parse(statistic: str) -> Function:
    """The function with this name, spelt as in SQL."""
    if statistic == "sqrt":
        return Moment(0.5)
    if statistic == "log1p":
        return Logarithm()
    call = re.fullmatch(r"(pow|softcap)\(((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\)", str(statistic))
    if call is None:
        raise InputError(
            f"statistic is {statistic!r}; name a Bernstein function: "
            "'sqrt', 'pow(p)' with 0 < p < 1, 'log1p' or 'softcap(C)' with C > 0"
        )
    if call[1] == "pow":
        return Moment(_checks.fraction("the power in pow(p)", float(call[2])))
    return SoftCap(_checks.positive("the cap in softcap(C)", float(call[2])))
