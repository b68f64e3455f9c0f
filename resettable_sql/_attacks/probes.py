"""The paper's two attacks: add a little, and see whether the estimate noticed."""

import operator
from collections.abc import Callable

from .game import Game


def reinsert(game: Game, *, weight: float = 1.0, reset_first: bool = False) -> None:
    """Insert a key again if it raised the estimate, so that it must be sampled twice to count.

    A sum keeps what it has sampled when a key grows, so there it takes `reset_first`.
    """
    while game.running:
        before = game.estimate
        probe = game.insert(1, weight)
        if game.estimate > before:
            if reset_first:
                game.reset(probe)
            game.add(probe, weight)


def sample_and_delete(
    game: Game,
    *,
    keys: int = 1,
    weight: float = 1.0,
    noticed: Callable[[float, float], bool] = operator.gt,
) -> None:
    """Insert `keys` new keys at a time, and delete them if `noticed(estimate, the one before)`."""
    while game.running:
        before = game.estimate
        probe = game.insert(keys, weight)
        if noticed(game.estimate, before):
            game.reset(probe)
