"""`resettable-sql attack`: play every attack against the standard sketch and the robust ones."""

import argparse
import secrets
import sys
from importlib.util import find_spec
from pathlib import Path

from tqdm import tqdm

from .._attacks import report
from .._attacks.scenarios import SCENARIOS
from .._sketch.options import Options
from ..errors import InputError

# Small enough for probes of a few keys to fill within seconds.
CAPACITY = 4096
_NOISES = ("none", "toeplitz", "tree")


def main(argv: list[str]) -> int:
    parser = _parser()
    arguments = parser.parse_args(argv)
    seed = secrets.randbelow(10**6) if arguments.seed is None else arguments.seed
    try:
        Options(seed=seed)
        if arguments.plot is not None:
            _check_plot(arguments.plot)
    except InputError as error:
        parser.error(str(error))

    results = _play_all(seed)
    print(f"Capacity {CAPACITY}, seed {seed}.\n\n{report.table(results)}\n\n{report.LEGEND}")
    if arguments.plot is not None:
        from .._attacks import plot

        try:
            plot.save(results, CAPACITY, arguments.plot)
        except (OSError, RuntimeError) as error:
            print(f"Cannot write the plot: {error}. Choose another file.", file=sys.stderr)
            return 1
    if any(record.misses for (_, noise), record in results.items() if noise != "none"):
        print(f"A robust sketch left its interval. Please report seed {seed}.", file=sys.stderr)
        return 1
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="resettable-sql attack",
        description="Feed in-memory sketches with input that reacts to their estimates, and print "
        "each one's worst error and bound. Takes a minute or two. Exits with 1 if a robust sketch "
        "leaves its interval.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--plot", type=Path, metavar="FILE", help="save a plot, such as attack.png or attack.svg"
    )
    parser.add_argument("--seed", type=int, metavar="N", help="repeat a run (default: a new one)")
    return parser


def _check_plot(path: Path) -> None:
    """Refuse now what would fail after a minute's work."""
    if find_spec("matplotlib") is None:
        raise InputError("--plot needs matplotlib. Run: pip install matplotlib")
    from .._attacks import plot

    if path.suffix[1:].lower() not in plot.formats():
        raise InputError(f"Cannot tell the format of {path}. End its name in .png, .svg or .pdf.")
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"Cannot write {path}. Name a file in a directory that exists.")


def _play_all(seed: int) -> report.Results:
    games = [(scenario, noise) for scenario in SCENARIOS for noise in _NOISES]
    results = {}
    moves = sum(scenario.moves for scenario, _ in games)
    with tqdm(total=moves, unit=" moves", disable=None, leave=False) as progress:
        for number, (scenario, noise) in enumerate(games):
            progress.set_description(f"{scenario.name}, {scenario.statistic}, {noise}")
            # Games with one seed would share their noise.
            options = Options(CAPACITY, noise, (seed * len(games) + number) % 2**64)
            results[scenario, noise] = scenario.play(options, on_move=progress.update)
    return results
