"""The only source of coins."""

import numpy as np

Coins = np.random.Generator


def fresh_coins(seed: int | None, step: int) -> Coins:
    """Coins for one update. No generator state outlives it.

    Every update that draws also advances the step, so a seeded sketch never reuses coins.
    """
    return np.random.default_rng(None if seed is None else [step, seed])
