"""The only source of coins."""

import numpy as np

Coins = np.random.Generator


def fresh_coins(seed: int | None, step: int) -> Coins:
    """Coins for one update. No generator state outlives it.

    Every update that draws also advances the step, so a seeded sketch never reuses coins.
    """
    return np.random.default_rng(None if seed is None else [step, seed])


def successor_coins(seed: int | None, step: int) -> Coins:
    """Coins of its own for a successor's add, which follows the main sample's step."""
    marked = None if seed is None else np.random.SeedSequence([step, seed], spawn_key=[1])
    return np.random.default_rng(marked)
