"""`resettable-sql attack`, with its games cut short."""

from dataclasses import replace

import pytest

from resettable_sql._attacks import plot, scenarios
from resettable_sql._cli import attack
from resettable_sql._sketch.counters import Counter


@pytest.fixture
def short_games(monkeypatch):
    """Robust sketches leave their interval with a false-alarm rate of at most 0.01 a game."""
    short = {scenario: replace(scenario, moves=60) for scenario in plot._ROWS}
    monkeypatch.setattr(attack, "SCENARIOS", list(short.values()))
    monkeypatch.setattr(plot, "_ROWS", {short[key]: row for key, row in plot._ROWS.items()})


def test_the_plotted_games_are_played():
    assert set(plot._ROWS) <= set(scenarios.SCENARIOS)


@pytest.mark.usefixtures("short_games")
def test_it_prints_a_row_for_each_game_and_saves_the_plot(capsys, tmp_path):
    assert attack.main(["--seed", "1", "--plot", str(tmp_path / "a.png")]) == 0
    out, err = capsys.readouterr()
    standard, toeplitz, tree = out.splitlines()[3:6]
    assert standard.startswith("sample and delete")
    assert "BROKEN" in standard
    assert all("held" in line for line in (toeplitz, tree))
    assert err == ""
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.usefixtures("short_games")
def test_the_printed_seed_repeats_a_run(capsys):
    attack.main([])
    first = capsys.readouterr().out
    attack.main(["--seed", first.splitlines()[0].split()[-1].rstrip(".")])
    assert capsys.readouterr().out == first


@pytest.mark.usefixtures("short_games")
def test_it_fails_if_a_robust_sketch_leaves_its_interval(monkeypatch, capsys):
    monkeypatch.setattr(Counter, "value", -50.0)
    assert attack.main(["--seed", "1"]) == 1
    assert "left its interval" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--seed", "-1"], "as the seed"),
        (["--seed", str(2**64)], "as the seed"),
        (["--plot", "plot"], "End its name in .png"),
        (["--plot", "missing/plot.png"], "a directory that exists"),
    ],
)
def test_bad_arguments_are_refused_before_the_run(arguments, message, monkeypatch, capsys):
    monkeypatch.delattr(attack, "_play_all")
    with pytest.raises(SystemExit, match="2"):
        attack.main(arguments)
    assert message in capsys.readouterr().err


def test_a_missing_matplotlib_is_found_before_the_run(monkeypatch, capsys):
    monkeypatch.delattr(attack, "_play_all")
    monkeypatch.setattr(attack, "find_spec", lambda name: None)
    with pytest.raises(SystemExit, match="2"):
        attack.main(["--plot", "a.png"])
    assert "pip install matplotlib" in capsys.readouterr().err
