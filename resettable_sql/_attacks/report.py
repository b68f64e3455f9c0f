"""The results of the games as a table of text."""

from collections.abc import Mapping, Sequence

from .record import Record
from .scenarios import Scenario

Results = Mapping[tuple[Scenario, str], Record]
"""A record for each scenario and noise."""

_HEADINGS = ("attack", "statistic", "noise", "ratio", "worst error", "bound", "interval")
_NUMERIC = range(3, 6)
LEGEND = """\
ratio: the estimate over the truth, in the last quarter of the moves.
worst error and bound: shares of the largest truth so far.
interval: how far the truth got from the estimate towards the interval's end."""


def table(results: Results) -> str:
    rows: list[Sequence[str]] = [_HEADINGS]
    previous = None
    for (scenario, noise), record in results.items():
        title = ("", "") if scenario is previous else (scenario.name, scenario.statistic)
        rows.append((*title, noise, *_figures(record)))
        previous = scenario
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(_line(row, widths) for row in rows)


def _figures(record: Record) -> tuple[str, ...]:
    bound = "none" if record.epsilon is None else f"{record.epsilon:.0%}"
    if record.misses:
        verdict = f"BROKEN on {record.misses / len(record.truth):.0%} of moves"
    else:
        verdict = f"held, {record.reach:.0%} used"
    return f"{record.late_ratio:.2f}", f"{record.worst_error:.1%}", bound, verdict


def _line(cells: Sequence[str], widths: Sequence[int]) -> str:
    padded = (
        cell.rjust(width) if column in _NUMERIC else cell.ljust(width)
        for column, (cell, width) in enumerate(zip(cells, widths, strict=True))
    )
    return "  ".join(padded).rstrip()
