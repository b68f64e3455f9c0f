"""All that a reader may learn from a sketch. It holds nothing of the sample but the noisy size."""

import math
from dataclasses import dataclass

from .counters import spread
from .guarantee import DEFAULT_DELTA, Slack, checked_delta, prefix_max_error
from .options import Options
from .statistics import Statistic


@dataclass(frozen=True, repr=False)
class Release:
    statistic: Statistic
    options: Options
    exact: bool
    step: int
    rate: float  # 1 in exact mode
    level: float  # y: tokens plus noise, or the statistic itself in exact mode

    @property
    def estimate(self) -> float:
        return max(self.level, 0.0) / self.rate

    def bounds(self, delta: object = DEFAULT_DELTA) -> tuple[float, float]:
        risk = checked_delta(delta)
        if self.exact:
            return self.level, self.level
        slack = Slack.at(self.options.noise, self.options.capacity, self.step, risk)
        return slack.lower(self.level) / self.rate, slack.upper(self.level) / self.rate

    @property
    def stderr(self) -> float:
        if self.exact:
            return 0.0
        noise_variance = spread(self.options.noise, self.step) * self.options.capacity
        return math.sqrt(max(self.level, 0.0) + noise_variance) / self.rate

    @property
    def epsilon(self) -> float | None:
        if self.exact:
            return 0.0
        options = self.options
        error = prefix_max_error(options.noise, options.capacity, self.step, DEFAULT_DELTA)
        return error if math.isfinite(error) else None

    def __repr__(self) -> str:
        if self.exact:
            return f"<Sketch {self.statistic}: {_figure(self.level)}, exact>"
        lower, upper = map(_figure, self.bounds())
        return f"<Sketch {self.statistic}: about {_figure(self.estimate)}, {lower} to {upper}>"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= value < 1e15 else f"{value:,.6g}"
