"""Undoing the correlation of a counter's noise. Its recipe is public; only its draws are secret."""

import numpy as np

from .._sketch.arrays import Floats
from .._sketch.counters import _DECAYS, _MIX, MAX_STEPS


class Whitener:
    """The linear filter that turns a counter's noise back into its independent draws.

    It filters `width` series at once, and `memory` has a column for each.
    """

    def __init__(self, noise: str, width: int) -> None:
        self._noise = noise
        self._step = 0
        rows = {"toeplitz": len(_DECAYS), "tree": MAX_STEPS.bit_length(), "none": 0}[noise]
        self.memory = np.zeros((rows, width))

    def next(self, values: Floats) -> Floats:
        self._step += 1
        draws = values
        if self._noise == "toeplitz":
            self.memory *= _DECAYS[:, None]
            draws = values - _MIX @ self.memory
            self.memory += draws
        elif self._noise == "tree":
            # Row i holds the value at the end of the step's i-th dyadic block.
            blocks = self._step.bit_count()
            self.memory[blocks] = values
            draws = values - self.memory[blocks - 1]
        return draws
