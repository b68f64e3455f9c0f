"""Feedback loops with no ill will."""

from collections import deque

from .game import Game

_ARRIVALS, _APPLICANTS = 3, 8
_ROUNDS_BETWEEN_DEPARTURES = 50


def shed_load(game: Game, *, sessions: int) -> None:
    """Hold a full server at its load: turn arrivals away while the estimate is above the limit.

    The first sessions leave at a third of the pace at which new ones arrive.
    """
    leaving = deque(game.insert(sessions, 1.0).split(_ROUNDS_BETWEEN_DEPARTURES))
    limit = game.estimate
    rounds = 0
    while game.running:
        arrivals = game.insert(_ARRIVALS, 1.0)
        if game.estimate > limit:
            game.reset(arrivals)
        rounds += 1
        if leaving and rounds % _ROUNDS_BETWEEN_DEPARTURES == 0:
            game.reset(leaving.popleft())


def enforce_quota(game: Game, *, members: int) -> None:
    """Keep a full list from growing: admit a batch only if the estimate stays within the limit."""
    game.insert(members, 1.0)
    limit = game.estimate
    while game.running:
        game.insert_within(_APPLICANTS, limit)
