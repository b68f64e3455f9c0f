"""Truth, estimate and interval over time. Importing this needs matplotlib."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backend_bases import FigureCanvasBase
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

from .record import Record
from .report import Results
from .scenarios import BALANCER, SAMPLE_AND_DELETE

# Each scenario's title, and how many opening moves only set the rate.
_ROWS = {
    SAMPLE_AND_DELETE: ("Attack: delete the keys that raised the estimate", 2),
    BALANCER: ("Load balancer: shed arrivals while the estimate is high", 0),
}
_COLUMNS = {
    "none": ("Standard sketch (noise=none)", "#d55e00"),
    "toeplitz": ("Robust sketch (the default)", "#0072b2"),
}


def formats() -> list[str]:
    return sorted(FigureCanvasBase.get_supported_filetypes())


def save(results: Results, capacity: int, path: Path) -> None:
    figure = Figure(figsize=(10, 6.4), dpi=110, layout="constrained")
    grid = figure.subplots(len(_ROWS), len(_COLUMNS), sharey="row")
    for row, (scenario, (attack, opening)) in zip(grid, _ROWS.items(), strict=True):
        for axes, (noise, (sketch, colour)) in zip(row, _COLUMNS.items(), strict=True):
            _draw(axes, results[scenario, noise], opening, colour)
            axes.set_title(f"{sketch}\n{attack}", loc="left", fontsize=10.5)
        row[0].set_ylabel("distinct keys")
    for axes in grid[0]:
        axes.legend(loc="upper left", frameon=False)
    for axes in grid[-1]:
        axes.set_xlabel(f"updates, at capacity {capacity:,}")
    figure.savefig(path)


def _draw(axes: Axes, record: Record, opening: int, colour: str) -> None:
    shown = slice(opening, None)
    moves = np.arange(len(record.truth))[shown]
    axes.plot(moves, record.truth[shown], color="black", linewidth=1.4, label="truth", zorder=3)
    axes.plot(moves, record.estimate[shown], color=colour, linewidth=1.2, label="estimate")
    band = record.lower[shown], record.upper[shown]
    axes.fill_between(moves, *band, color=colour, alpha=0.2, linewidth=0, label="99% interval")
    axes.margins(x=0)
    axes.spines[["top", "right"]].set_visible(False)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
