"""The files in sql/, run by the command, print what their comments say."""

import json
import re
from pathlib import Path

import pytest

from resettable_sql._cli.main import main

EXAMPLES = Path(__file__).parents[2] / "sql"


@pytest.fixture
def results_of(engine, capsys):
    """The rows of each query in an example."""

    def run(name):
        code = main(["--engine", engine, "--format", "json", "-f", str(EXAMPLES / name)])
        out, err = capsys.readouterr()
        assert (code, err) == (0, "")
        results = json.loads("[" + out.replace("]\n[", "],[") + "]")
        return [[tuple(row.values()) for row in rows] for rows in results]

    return run


def figures(sketch):
    return [float(text.replace(",", "")) for text in re.findall(r"\d[\d,.]*", sketch)]


def test_every_example_has_a_test():
    assert {
        path.stem for path in EXAMPLES.glob("*.sql") if f"test_{path.stem}" not in globals()
    } == set()


def test_dashboard(results_of):
    assert results_of("dashboard.sql") == [
        [(0, "Asia", 2, 1), (0, "Europe", 3, 2), (0, None, 1, 0), (1, None, 5, 3)],
        [("2026-03-07", 4), ("2026-03-08", 3), ("2026-03-09", 3)],
        [("2026-03-07", 3), ("2026-03-08", 2), ("2026-03-09", 3)],
        [(0, "Asia", 1, 0), (0, "Europe", 1, 1), (0, None, 1, 0), (1, None, 3, 1)],
    ]


def test_erasure(results_of):
    assert results_of("erasure.sql") == [
        [("DE", 3), ("FR", 4)],
        [("DE", 1), ("FR", 3)],
        [("DE", 2), ("FR", 3)],
    ]


def test_frequency_capping(results_of):
    assert results_of("frequency_capping.sql") == [
        [("boots", 3, 4 + 1 + 500, 3 + 1 + 3), ("tents", 2, 1 + 5, 1 + 3)],
        [("boots", 2, 4 + 1, 3 + 1), ("tents", 2, 1 + 1, 1 + 1)],
    ]


def test_active_resources(results_of):
    started = {machine: 4 * (1 + machine // 10 % 10) for machine in range(10_000)}
    left = {m: min(size, 16) for m, size in started.items() if m % 10 and m >= 2000}
    results = results_of("active_resources.sql")
    for (east, west), machines in zip(results, (started, left), strict=True):
        in_east = [size for machine, size in machines.items() if machine // 100 % 10]
        in_west = [size for machine, size in machines.items() if not machine // 100 % 10]
        assert west == (
            "west",
            f"<Sketch card: {len(in_west):,}, exact>",
            f"<Sketch sum: {sum(in_west):,}, exact>",
        )
        assert east[0] == "east"
        for sketch, truth in zip(east[1:], (len(in_east), sum(in_east)), strict=True):
            _, lower, upper = figures(sketch)
            assert lower <= truth <= upper < 2.5 * lower
    comment = (
        f"East has {len(in_east):,} left, with {sum(in_east):,} gigabytes. "
        f"West has {len(in_west):,}, with {sum(in_west):,}."
    )
    assert comment in (EXAMPLES / "active_resources.sql").read_text()
