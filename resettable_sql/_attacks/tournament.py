"""The attack on the noise itself: keep the batches that look most under-sampled."""

import math

from .._sketch.guarantee import FILL
from .game import Game, Group
from .tracker import Tracker

# Fewer batches give less to select on, and more give each fewer tries.
_BATCHES = 32
# The pool leaves room below the capacity, since a thinning takes a step that it would not see.
_POOL_SHARE = 0.85
# What a partial delete leaves of a key's weight.
_REMNANT = 1e-3


def tournament(
    game: Game,
    *,
    capacity: int,
    noise: str,
    keys: int,
    weight: float = 1.0,
    partial: bool = False,
    inflate: bool = False,
) -> None:
    """Keep a pool of batches. In each round, replace the one that seems to hold the most tokens.

    Every release since a batch's birth counts towards its score. `keys` in all fill the sketch and
    fix its rate; `capacity` and `noise` are its public options. With `partial`, a batch is lowered
    and raised again, and no key is ever reset. With `inflate`, the fewest tokens lose.
    """
    size = keys // _BATCHES
    groups = game.insert(size * _BATCHES, weight).split(size)
    sigmas_per_unit = FILL * math.sqrt(capacity) / game.truth
    tracker = Tracker(noise, _BATCHES, FILL / _BATCHES)
    pool: dict[int, Group] = {tracker.born(): group for group in groups}
    sign = -1 if inflate else 1
    benched: list[Group] = []
    while game.running:
        tracker.observe((game.estimate - game.truth) * sigmas_per_unit)
        if len(pool) > _POOL_SHARE * _BATCHES:
            slot = max(pool, key=lambda slot: sign * tracker.excess[slot])
            tracker.died(slot)
            benched.append(pool.pop(slot))
            if partial:
                game.lower(benched[-1], _REMNANT * weight)
            else:
                game.reset(benched[-1])
        else:
            pool[tracker.born()] = group = benched.pop()
            game.add(group, weight - group.value)
