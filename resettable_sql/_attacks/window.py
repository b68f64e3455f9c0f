"""The attack on a sliding window, whose spikes keep successors starting and taking over."""

from collections import deque
from itertools import count

from .game import Game, Group

_BATCHES = 128
# A spike holds this many windows' keys, and comes once in this many windows.
_SPIKE, _PERIOD = 2, 3


def fill_the_window(game: Game, *, keys: int, weight: float) -> None:
    """Keep a window of `keys` in batches that raised the estimate by less than the truth."""
    window: deque[Group] = deque()
    for round_ in count():
        if round_ % (_PERIOD * _BATCHES) == 0:
            window.append(game.insert(_SPIKE * keys, weight))
        else:
            window.append(_undersampled(game, keys // _BATCHES, weight))
        if len(window) > _BATCHES:
            game.expire(window.popleft())
        if not game.running:
            return


def _undersampled(game: Game, size: int, weight: float) -> Group:
    while True:
        error = game.estimate - game.truth
        batch = game.insert(size, weight)
        if game.estimate - game.truth <= error or not game.running:
            return batch
        game.reset(batch)
