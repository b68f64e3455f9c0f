"""The computed tables of docs/guarantee.md are what the code gives."""

from pathlib import Path

import pytest

from resettable_sql import reference
from resettable_sql._sketch.guarantee import FILL, capacity_for, prefix_max_error
from resettable_sql._sketch.options import Options
from resettable_sql._sketch.release import Release
from resettable_sql._sketch.statistics import Statistic

PAGE = Path(__file__).parents[2] / "docs" / "guarantee.md"


def rows_under(heading):
    section = PAGE.read_text(encoding="utf-8").split(f"\n## {heading}\n")[1].split("\n## ")[0]
    lines = [line for line in section.splitlines() if line.startswith("|")][2:]
    assert lines
    return [[cell.strip(" `").replace(",", "") for cell in line.split("|")[1:-1]] for line in lines]


def test_the_capacity_table():
    columns = [("toeplitz", 2**5), ("toeplitz", 2**10), ("toeplitz", 2**20), ("tree", 2**20)]
    for first, typical, *guaranteed in rows_under("Choosing a capacity"):
        capacity = int(first)
        full = Release(Statistic("card"), Options(capacity), False, 2**10, 1.0, FILL * capacity)
        assert typical == f"{full.stderr / full.estimate:.2%}"
        assert guaranteed == [
            f"{prefix_max_error(noise, capacity, steps, 0.01):.1%}" for noise, steps in columns
        ]


def test_the_memory_table():
    for statistic, keys, copies, capacity in rows_under("Memory beside the paper's construction"):
        plan = reference.paper_parameters(statistic, epsilon=0.1, delta=0.01, steps=2**20)
        assert float(keys) == (float(f"{plan.keys:.1e}") if "e" in keys else plan.keys)
        assert float(copies or 0) == pytest.approx(float(f"{plan.arguments.get('copies', 0):.1e}"))
        assert int(capacity) == capacity_for(0.1, 0.01, 2**20)
