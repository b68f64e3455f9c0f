"""The sketches that a strategy can play against, behind one interface."""

import math
from abc import ABC, abstractmethod

import numpy as np
import pyarrow as pa

from .._python_sketch import Sketch


class Target(ABC):
    """All keys of one call have the same value before it and after it."""

    @abstractmethod
    def add(self, keys: range, weight: float) -> None: ...

    @abstractmethod
    def reset(self, keys: range) -> None: ...

    @abstractmethod
    def estimate(self) -> float: ...

    def lower(self, keys: range, value: float, new_value: float) -> None:
        """Take away part of each key's value. A sketch that can only reset adds the rest back."""
        self.reset(keys)
        self.add(keys, new_value)

    def expire(self, keys: range) -> None:
        """Drop the oldest keys that are left. A sketch without times resets them."""
        self.reset(keys)

    def begin(self) -> None:  # noqa: B027
        """Start a transaction that will add one group of new keys."""

    def commit(self) -> None: ...  # noqa: B027

    def rollback(self, keys: range) -> None:
        self.reset(keys)

    def bounds(self) -> tuple[float, float]:
        """The interval that the sketch states, or NaNs."""
        return math.nan, math.nan

    def epsilon(self) -> float | None:
        """The guaranteed error as a share of the largest value so far, if there is one."""
        return None


class SketchTarget(Target):
    """`Sketch`. It lowers keys, and rolls back, as a view does."""

    def __init__(self, sketch: Sketch) -> None:
        self._sketch = sketch

    def add(self, keys: range, weight: float) -> None:
        self._sketch.add(key_array(keys), np.full(len(keys), weight))

    def reset(self, keys: range) -> None:
        self._sketch.reset(key_array(keys))

    def lower(self, keys: range, value: float, new_value: float) -> None:
        totals, gains = np.full(len(keys), new_value), np.zeros(len(keys))
        self._sketch._sampler.revise(pa.array(key_array(keys)), totals, gains)

    def begin(self) -> None:
        self._before = self._sketch._sampler.copy()

    def rollback(self, keys: range) -> None:
        self._before.resume(self._sketch._sampler.counter)
        self._sketch._sampler = self._before

    def estimate(self) -> float:
        return self._sketch.estimate()

    def bounds(self) -> tuple[float, float]:
        return self._sketch.bounds()

    def epsilon(self) -> float | None:
        return self._sketch._sampler.release.epsilon


class SubtractingTarget(SketchTarget):
    """A sum `Sketch` that lowers keys with `subtract`."""

    def lower(self, keys: range, value: float, new_value: float) -> None:
        self._sketch.subtract(key_array(keys), value - new_value)


class WindowTarget(SketchTarget):
    """A timed `Sketch`. Keys rise and are added once, so a call's first key serves as its time."""

    def add(self, keys: range, weight: float) -> None:
        times = np.full(len(keys), keys.start)
        self._sketch.add(key_array(keys), np.full(len(keys), weight), times=times)

    def expire(self, keys: range) -> None:
        self._sketch.expire(keys.stop)


def key_array(keys: range) -> np.ndarray:
    return np.arange(keys.start, keys.stop, dtype=np.int64)
