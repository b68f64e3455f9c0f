"""Checks of arguments. Each returns the value as a plain Python number, or raises InputError."""

import math
from numbers import Integral, Real

from resettable_sql.errors import InputError

# Products and running totals of numbers within this range cannot overflow.
SMALLEST = 1e-100
LARGEST = 1e100


def between(name: str, value: object, low: float, high: float) -> float:
    if not isinstance(value, Real) or not low <= _as_float(value) <= high:
        raise InputError(f"{name} is {value!r}; give a number from {low:g} to {high:g}")
    return float(value)


def positive(name: str, value: object) -> float:
    return between(name, value, SMALLEST, LARGEST)


def fraction(name: str, value: object) -> float:
    if not isinstance(value, Real) or not SMALLEST <= _as_float(value) < 1:
        raise InputError(f"{name} is {value!r}; give a number above 0 and below 1")
    return float(value)


def whole(name: str, value: object, least: int = 1) -> int:
    if not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} is {value!r}; give an integer of at least {least}")
    return int(value)


def weight_range(min_weight: object, max_weight: object) -> tuple[float, float]:
    low = positive("min_weight", min_weight)
    return low, between("max_weight", max_weight, low, LARGEST)


def key(value: object) -> None:
    try:
        hash(value)
    except TypeError:
        raise InputError(
            f"key is {value!r}, which is not hashable; give a number, text, bytes or a tuple"
        ) from None
    if isinstance(value, Real) and value != value:
        raise InputError("key is NaN, which no reset could match; give a key that equals itself")


def _as_float(value: Real) -> float:
    try:
        return float(value)
    except OverflowError:
        return math.nan
