"""The tournament through INSERT and DELETE statements on a stream."""

import pytest

from resettable_sql._attacks.scenarios import THROUGH_SQL, TOURNAMENT
from resettable_sql._sketch.options import Options


@pytest.mark.parametrize("noise", ["none", "toeplitz", "tree"])
def test_sql_shows_the_attack_exactly_what_the_python_sketch_does(noise):
    """So the games played in memory speak for SQL too."""
    options = Options(4096, noise, seed=2)
    through_sql, in_memory = (game.play(options, moves=30) for game in (THROUGH_SQL, TOURNAMENT))
    for figure in ("truth", "estimate", "lower", "upper", "epsilon"):
        assert getattr(through_sql, figure) == pytest.approx(getattr(in_memory, figure))
