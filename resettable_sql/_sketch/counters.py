"""Continual counters: the correlated noise that hides the sample's size, in units of sigma."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np

from ..errors import InputError
from .randomness import Coins

# A name's position is its code in the BLOB.
NOISES = ("toeplitz", "tree", "none")
MAX_STEPS = 2**36

# 24 exponentials approximate the square root of the prefix-sum matrix.
_SCALES = 4.0 ** (1 - np.arange(24))
_DECAYS = np.exp(-_SCALES)
_MIX = _SCALES / np.sqrt(np.expm1(_SCALES))
_MIX /= _MIX.sum()


def spread(noise: str, steps: int) -> float:
    """Bounds the noise's variance, and the squared trace of one token, over `steps` steps."""
    if noise == "toeplitz":
        return 1.15 + math.log(steps) / 3.1
    return float(steps.bit_length()) if noise == "tree" else 0.0


def memory_size(noise: str, step: int) -> int:
    """How many floats a counter holds at `step`."""
    if noise == "toeplitz":
        return len(_DECAYS) if step else 0
    return step.bit_count() if noise == "tree" else 0


@dataclass(frozen=True, repr=False)
class Counter:
    noise: str
    step: int = 0
    # toeplitz: one sum for each exponential. tree: the dyadic blocks of [1, step], longest first.
    memory: tuple[float, ...] = ()

    def advanced(self, coins: Coins) -> "Counter":
        step = self.step + 1
        if step > MAX_STEPS:
            raise InputError("The sketch has used all of its 2^36 steps. Build a new one.")
        draw = float(coins.standard_normal())
        memory: tuple[float, ...] = ()
        if self.noise == "toeplitz":
            memory = tuple((_DECAYS * (self.memory or 0.0) + draw).tolist())
        elif self.noise == "tree":
            memory = (*self.memory[: step.bit_count() - 1], draw)
        return Counter(self.noise, step, memory)

    @property
    def value(self) -> float:
        if self.noise == "toeplitz" and self.memory:
            return float(_MIX @ self.memory)
        return sum(self.memory)

    @property
    def reach(self) -> float:
        """The most that the present memory adds to the noise, now or at any later step."""
        if self.noise == "toeplitz" and self.memory:
            return float(_MIX @ np.abs(self.memory))
        return max(map(abs, accumulate(self.memory)), default=0.0)
