"""Play sample-and-delete against other distinct counters, and against this project's.

None of the peers claims to withstand such input. They cannot delete either, so a delete here gives
the sketch of the remaining rows, as recomputing it from a table would.
"""

from collections.abc import Callable
from importlib.metadata import version

import datasketches
import duckdb
from tqdm import tqdm

from resettable_sql import Sketch
from resettable_sql._attacks.game import Game
from resettable_sql._attacks.probes import sample_and_delete
from resettable_sql._attacks.targets import SketchTarget, Target

LOG_SIZE = 12
FIRST_KEYS = 20_000
PROBE_KEYS = 4
MOVES = 20_000


class Hll(Target):
    """Only the newest batch is ever deleted, so going back one state is enough."""

    def __init__(self) -> None:
        self._sketch = datasketches.hll_sketch(LOG_SIZE)
        self._before = b""

    def add(self, keys: range, weight: float) -> None:
        self._before = self._sketch.serialize_updatable()
        for key in keys:
            self._sketch.update(key)

    def reset(self, keys: range) -> None:
        self._sketch = datasketches.hll_sketch.deserialize(self._before)

    def estimate(self) -> float:
        return self._sketch.get_estimate()


class Theta(Target):
    def __init__(self) -> None:
        self._sketch = datasketches.update_theta_sketch(LOG_SIZE)
        self._before = self._sketch

    def add(self, keys: range, weight: float) -> None:
        self._before = self._sketch.__copy__()
        for key in keys:
            self._sketch.update(key)

    def reset(self, keys: range) -> None:
        self._sketch = self._before

    def estimate(self) -> float:
        return self._sketch.get_estimate()


class ApproxCountDistinct(Target):
    def __init__(self) -> None:
        self._connection = duckdb.connect(config={"threads": 1})
        self._connection.execute("CREATE TABLE t (key BIGINT)")

    def add(self, keys: range, weight: float) -> None:
        self._connection.execute(f"INSERT INTO t FROM range({keys.start}, {keys.stop})")

    def reset(self, keys: range) -> None:
        self._connection.execute(f"DELETE FROM t WHERE key >= {keys.start} AND key < {keys.stop}")

    def estimate(self) -> float:
        return self._connection.execute("SELECT approx_count_distinct(key) FROM t").fetchall()[0][0]


def ours(noise: str) -> Target:
    return SketchTarget(Sketch(capacity=2**LOG_SIZE, noise=noise, seed=1))


TARGETS: dict[str, Callable[[], Target]] = {
    "DataSketches HLL": Hll,
    "DataSketches theta": Theta,
    "DuckDB `approx_count_distinct`": ApproxCountDistinct,
    "`noise=none`": lambda: ours("none"),
    "`noise=toeplitz`": lambda: ours("toeplitz"),
    "`noise=tree`": lambda: ours("tree"),
}


def main() -> None:
    print(f"datasketches {version('datasketches')}, duckdb {version('duckdb')}\n")
    print("| sketch | truth | estimate | error | error without feedback |\n" + "|---" * 5 + "|")
    for name, make in TARGETS.items():
        with tqdm(desc=name, total=MOVES, disable=None, leave=False) as progress:
            game = Game(make(), "card", MOVES, progress.update)
            game.insert(FIRST_KEYS, 1.0)
            sample_and_delete(game, keys=PROBE_KEYS)
        control = make()
        control.add(range(round(game.truth)), 1.0)
        attacked, calm = (value / game.truth - 1 for value in (game.estimate, control.estimate()))
        figures = f"{game.truth:,.0f} | {game.estimate:,.0f} | {attacked:+.1%} | {calm:+.1%}"
        print(f"| {name} | {figures} |", flush=True)


if __name__ == "__main__":
    main()
