"""The referee keeps the truth and scores it correctly."""

import numpy as np
import pytest

from resettable_sql import Sketch
from resettable_sql._attacks.game import Game
from resettable_sql._attacks.record import Record
from resettable_sql._attacks.targets import SketchTarget, SubtractingTarget


@pytest.mark.parametrize(
    ("statistic", "kind", "truths"),
    [
        ("card", SketchTarget, [5, 5, 5, 2, 3]),
        ("sqrt", SketchTarget, [10, 12, 8, 2, 6]),
        ("sum", SubtractingTarget, [20, 30, 14, 2, 18]),
    ],
)
def test_the_truth_is_what_an_exact_sketch_reports(statistic, kind, truths):
    game = Game(kind(Sketch(statistic)), statistic, moves=5)
    three, two = game.insert(5, 4.0).split(3)
    game.add(two, 5.0)
    game.lower(two, 1.0)
    game.reset(three)
    assert game.running
    game.insert(1, 16.0)
    assert not game.running
    record = game.record()
    assert list(record.truth) == list(record.estimate) == truths
    assert (record.misses, record.reach, record.worst_error) == (0, 0, 0)


def scored(*moves):
    return Record(*np.array(moves, dtype=float).T, epsilon=None)


def test_errors_are_shares_of_the_largest_truth_so_far():
    record = scored((100, 90, 50, 130), (10, 40, 0, 80), (200, 180, 100, 280), (200, 160, 90, 260))
    assert record.worst_error == 0.3
    assert record.lasting_error == pytest.approx(-0.15)
    assert record.late_ratio == 0.8
    assert record.reach == 0.4
    assert record.misses == 0


@pytest.mark.parametrize(("truth", "misses"), [(49, 1), (50, 0), (130, 0), (131, 1)])
def test_each_end_of_the_interval(truth, misses):
    record = scored((truth, 90, 50, 130))
    assert record.misses == misses
    assert (record.reach > 1) == bool(misses)
