"""What happened in one game, and how badly the sketch did."""

from dataclasses import dataclass

import numpy as np

from .._sketch.arrays import Floats


@dataclass(frozen=True)
class Record:
    """Each array has an entry for each move. The bounds are NaN if the sketch states none."""

    truth: Floats
    estimate: Floats
    lower: Floats
    upper: Floats
    epsilon: float | None

    @property
    def misses(self) -> int:
        """The number of moves after which the truth lay outside the interval."""
        return int(np.count_nonzero((self.truth < self.lower) | (self.truth > self.upper)))

    @property
    def errors(self) -> Floats:
        """Signed, as shares of the largest truth so far."""
        return (self.estimate - self.truth) / np.maximum.accumulate(self.truth)

    @property
    def worst_error(self) -> float:
        return float(np.abs(self.errors).max())

    @property
    def lasting_error(self) -> float:
        """The mean signed error over the second half, in which much of the noise cancels."""
        return float(self.errors[len(self.truth) // 2 :].mean())

    @property
    def late_ratio(self) -> float:
        """The estimate over the truth, both averaged over the last quarter."""
        late = slice(len(self.truth) * 3 // 4, None)
        return float(self.estimate[late].sum() / self.truth[late].sum())

    @property
    def reach(self) -> float:
        """The furthest that the truth got from the estimate (0) towards the interval's end (1)."""
        end = np.where(self.truth > self.estimate, self.upper, self.lower)
        # An end at 0 cannot be crossed, and an exact answer leaves no room to measure.
        open_ended = (end > 0) & (end != self.estimate)
        shares = (self.truth - self.estimate)[open_ended] / (end - self.estimate)[open_ended]
        return float(shares.max(initial=0.0))
