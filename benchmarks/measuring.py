"""The data, the clock and the table of results that the benchmarks share."""

import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import resettable_sql as rs

# In [0, 1), and the same on every run.
_UNIFORM = "(hash(i, {}) >> 11) / 9007199254740992"
# Both give about 0.4 distinct keys a row. The second is Zipf's law with exponent 1.
_DRAWS = {"uniform": "floor({u} * {rows} * 0.448)", "skewed": "floor(pow({rows} * 130, {u}))"}
KEYS = [(kind, shape) for kind in ("integer", "text") for shape in _DRAWS]
SKETCHES = {"card": "robust_card_sketch(k)", "sqrt": "robust_concave_sketch(k, w, 'sqrt')"}
EXACT = {
    "card": "SELECT count(DISTINCT k) FROM t",
    "sqrt": "SELECT sum(sqrt(v)) FROM (SELECT sum(w) AS v FROM t GROUP BY k)",
}
READ = "SELECT robust_estimate(s) FROM v"
GROUPED_VIEW = (
    "CREATE MATERIALIZED VIEW v AS SELECT {} g, robust_card_sketch(k) s FROM {} GROUP BY 1"
)
GROUPED_EXACT = "SELECT i % {} AS g, count(DISTINCT k) FROM t GROUP BY g"


def rows_query(rows: int, kind: str = "integer", shape: str = "uniform") -> str:
    """A key k, a weight w from 0 to 10, and the row's number i."""
    key = _DRAWS[shape].format(u=_UNIFORM.format(0), rows=f"{rows}::DOUBLE") + "::BIGINT"
    key = key if kind == "integer" else f"'user-' || {key}"
    return f"SELECT {key} AS k, 10 * {_UNIFORM.format(1)} AS w, i FROM range({rows}) AS r(i)"


def with_table(rows: int, kind: str = "integer", shape: str = "uniform", path=":memory:"):
    con = rs.connect(path)
    con.execute(f"CREATE TABLE t AS {rows_query(rows, kind, shape)}")
    return con


def view_on(source: str, statistic: str = "card") -> str:
    return f"CREATE OR REPLACE MATERIALIZED VIEW v AS SELECT {SKETCHES[statistic]} s FROM {source}"


def running(con, *statements: str) -> Callable[[], None]:
    def run():
        for statement in statements:
            con.execute(statement).fetchall()

    return run


def race(*runs: Callable[[], object], rounds: int, before=lambda: None) -> list[float]:
    """The median seconds of each. They take turns, so that a slow spell falls on all alike."""
    times = [[] for _ in runs]
    for _ in range(1 if os.environ.get("BENCHMARK_ONCE") else rounds):
        before()
        for run, taken in zip(runs, times, strict=True):
            start = time.perf_counter()
            run()
            taken.append(time.perf_counter() - start)
    return [statistics.median(taken) for taken in times]


def measured_by(script, *arguments):
    """The figures that a script prints, from a process of its own."""
    command = [sys.executable, Path(__file__).with_name(script), *map(str, arguments)]
    return [float(figure) for figure in subprocess.check_output(command).split()]


def check_interval(con, statistic: str = "card") -> None:
    """A fast wrong answer is no result."""
    [(exact,)] = con.execute(EXACT[statistic]).fetchall()
    bounds = "SELECT robust_lower_bound(s), robust_upper_bound(s) FROM v"
    [(lower, upper)] = con.execute(bounds).fetchall()
    if not lower * (1 - 1e-9) <= exact <= upper * (1 + 1e-9):
        raise SystemExit(f"The exact answer {exact} is outside {lower} to {upper}.")


def check_groups(con, exact_query: str) -> None:
    exact = dict(con.execute(exact_query).fetchall())
    bounds = con.execute("SELECT g, s_lower, s_upper FROM v_estimates").fetchall()
    if len(bounds) != len(exact) or not all(low <= exact[g] <= high for g, low, high in bounds):
        raise SystemExit("A group is missing, or its exact answer is outside its bounds.")


@dataclass(frozen=True)
class Result:
    work: str
    ours: float
    peer_name: str
    peer: float
    unit: str = "s"

    def __str__(self) -> str:
        better, worse = ("faster", "slower") if self.unit == "s" else ("smaller", "larger")
        ratio = max(self.ours / self.peer, self.peer / self.ours)
        figure = f"{ratio:,.0f}" if ratio >= 20 else f"{ratio:.{1 + (ratio < 2)}f}"
        verdict = f"{figure}x {better if self.ours <= self.peer else worse}"
        cells = self.work, self._shown(self.ours), self.peer_name, self._shown(self.peer), verdict
        return f"| {' | '.join(cells)} |"

    def _shown(self, value: float) -> str:
        scales = {"s": {"s": 1, "ms": 1e-3, "µs": 1e-6}, "B": {"MB": 1e6, "KB": 1e3, "B": 1}}
        *larger, smallest = scales[self.unit].items()
        name, scale = next(((n, s) for n, s in larger if value >= s), smallest)
        return f"{float(f'{value / scale:.3g}'):,g} {name}"


def peak() -> int:
    """The most memory that this process has held, in bytes."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would include the parent's peak.
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
