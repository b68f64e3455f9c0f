"""A Kalman filter for how many tokens each batch has beyond its share."""

from collections import deque

import numpy as np

from .._sketch.arrays import Floats
from .whitening import Whitener

# A deleted batch lingers in the whitened releases, so it is tracked for a while.
_DEAD_SLOTS = 24
# Keeps the filter well conditioned against a sketch without noise.
_LEAST_VARIANCE = 1e-4


class Tracker:
    """All amounts are in units of the noise's sigma. `variance` is that of a new batch's excess."""

    def __init__(self, noise: str, batches: int, variance: float) -> None:
        slots = batches + _DEAD_SLOTS
        self._variance = variance
        self._noise_variance = _LEAST_VARIANCE if noise == "none" else 1.0
        self._free = deque(range(slots))
        self._live = np.zeros(slots)
        self._covariance = np.zeros((slots, slots))
        # A series for each slot, 1 while its batch lives, and a last one for the errors.
        self._whitener = Whitener(noise, slots + 1)
        self.excess: Floats = np.zeros(slots)

    def born(self) -> int:
        """Start to track a batch, and return its slot."""
        slot = self._free.popleft()
        memory = self._whitener.memory
        # What is left of the slot's last batch is taken as known.
        memory[:, -1] -= self.excess[slot] * memory[:, slot]
        memory[:, slot] = self._covariance[slot] = self._covariance[:, slot] = 0.0
        self._covariance[slot, slot] = self._variance
        self.excess[slot], self._live[slot] = 0.0, 1.0
        return slot

    def died(self, slot: int) -> None:
        self._live[slot] = 0.0
        self._free.append(slot)

    def observe(self, error: float) -> None:
        """Take in one step's estimate minus truth."""
        whitened = self._whitener.next(np.append(self._live, error))
        traces, seen = whitened[:-1], whitened[-1]
        shared = self._covariance @ traces
        gain = shared / (traces @ shared + self._noise_variance)
        self.excess += gain * (seen - traces @ self.excess)
        self._covariance -= np.outer(gain, shared)
