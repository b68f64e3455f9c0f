"""Games through INSERT, DELETE and ROLLBACK on a stream."""

from dataclasses import replace

import pytest

from resettable_sql._attacks.scenarios import QUOTA, TOURNAMENT
from resettable_sql._attacks.stream import on_a_stream
from resettable_sql._sketch.options import Options


@pytest.mark.parametrize("noise", ["none", "toeplitz", "tree"])
@pytest.mark.parametrize("scenario", [TOURNAMENT, QUOTA], ids=lambda scenario: scenario.name)
def test_sql_shows_the_attack_exactly_what_the_python_sketch_does(scenario, noise):
    """So the games played in memory speak for SQL too."""
    options = Options(4096, noise, seed=2)
    games = replace(scenario, target=on_a_stream), scenario
    through_sql, in_memory = (game.play(options, moves=30) for game in games)
    for figure in ("truth", "estimate", "lower", "upper", "epsilon"):
        assert getattr(through_sql, figure) == pytest.approx(getattr(in_memory, figure))
