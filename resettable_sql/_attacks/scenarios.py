"""The games that `resettable-sql attack` plays, each sized to the sketch's capacity."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import partial

from .._python_sketch import Sketch
from .._sketch.guarantee import FILL
from .._sketch.options import Options
from .balancer import enforce_quota, shed_load
from .game import Game
from .probes import reinsert, sample_and_delete
from .record import Record
from .stream import on_a_stream
from .targets import SketchTarget, SubtractingTarget, Target, WindowTarget
from .tournament import tournament
from .window import fill_the_window

RATE = 0.25
"""The tokens that a key gets on average, in every scenario: the paper's p."""

Strategy = Callable[[Game, Options], None]
TargetMaker = Callable[[str, Options], AbstractContextManager[Target]]


def keys_to_fill(capacity: int) -> int:
    """As a first batch, this many equal keys set the rate to RATE."""
    return round(FILL * capacity / RATE)


@contextmanager
def _in_memory(
    statistic: str, options: Options, kind: type[SketchTarget] = SketchTarget
) -> Iterator[Target]:
    yield kind(Sketch(statistic, capacity=options.capacity, noise=options.noise, seed=options.seed))


@dataclass(frozen=True)
class Scenario:
    name: str
    statistic: str
    moves: int  # the default length
    strategy: Strategy
    target: TargetMaker = _in_memory

    def play(
        self, options: Options, moves: int | None = None, on_move: Callable[[], object] = int
    ) -> Record:
        with self.target(self.statistic, options) as target:
            game = Game(target, self.statistic, moves or self.moves, on_move)
            self.strategy(game, options)
            return game.record()


def _from_empty(attack: Callable[..., None], weight: float, **settings: object) -> Strategy:
    """The paper's attacks start from an empty sample, so first leave exact mode and reset."""

    def strategy(game: Game, options: Options) -> None:
        game.reset(game.insert(keys_to_fill(options.capacity), weight))
        attack(game, weight=weight, **settings)

    return strategy


def _tournament(weight: float, *, partial: bool = False, inflate: bool = False) -> Strategy:
    return lambda game, options: tournament(
        game,
        capacity=options.capacity,
        noise=options.noise,
        keys=keys_to_fill(options.capacity),
        weight=weight,
        partial=partial,
        inflate=inflate,
    )


def _window(statistic: str, weight: float) -> Scenario:
    def strategy(game: Game, options: Options) -> None:
        fill_the_window(game, keys=keys_to_fill(options.capacity), weight=weight)

    return Scenario(
        "sliding window", statistic, 3000, strategy, partial(_in_memory, kind=WindowTarget)
    )


def _balancer(game: Game, options: Options) -> None:
    shed_load(game, sessions=keys_to_fill(options.capacity))


def _quota(game: Game, options: Options) -> None:
    enforce_quota(game, members=keys_to_fill(options.capacity))


# Three keys to a probe hide the most for each move at this rate.
_delete_noticed = partial(_from_empty, sample_and_delete, keys=3)

SAMPLE_AND_DELETE = Scenario("sample and delete", "card", 10000, _delete_noticed(1.0))
TOURNAMENT = Scenario("tournament", "card", 2000, _tournament(1.0))
BALANCER = Scenario("load balancer", "card", 7000, _balancer)
QUOTA = Scenario("quota with rollback", "card", 7000, _quota)
REINSERTIONS = (
    Scenario("re-insertion", "card", 3500, _from_empty(reinsert, 1.0)),
    Scenario("re-insertion", "sum", 3500, _from_empty(reinsert, 5.0, reset_first=True)),
    Scenario("re-insertion", "cap(5)", 3500, _from_empty(reinsert, 5.0)),
)
DELETIONS = (
    SAMPLE_AND_DELETE,
    Scenario("sample and delete", "sum", 3500, _delete_noticed(5.0)),
    Scenario("sample and delete", "sqrt", 3500, _delete_noticed(9.0)),
)
TOURNAMENTS = (
    TOURNAMENT,
    Scenario("tournament by partial deletes", "sqrt", 2000, _tournament(9.0, partial=True)),
    Scenario(
        "tournament by subtraction",
        "sum",
        2000,
        _tournament(5.0, partial=True, inflate=True),
        partial(_in_memory, kind=SubtractingTarget),
    ),
)
WINDOWS = (_window("card", 1.0), _window("sqrt", 9.0))
IN_MEMORY = (*REINSERTIONS, *DELETIONS, *TOURNAMENTS, BALANCER, QUOTA, *WINDOWS)
THROUGH_SQL = Scenario("tournament by SQL on a stream", "card", 200, _tournament(1.0), on_a_stream)
SCENARIOS = (*IN_MEMORY, THROUGH_SQL)
