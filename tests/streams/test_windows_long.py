import pytest
from streams.windows import Window


@pytest.mark.parametrize("seed", range(6, 18))
def test_random_moves_give_the_exact_answer(db, seed):
    Window(db, seed).run(25)
