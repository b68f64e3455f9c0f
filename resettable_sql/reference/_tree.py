"""The binary tree mechanism: a running total released through Laplace noise."""

import math

from resettable_sql.errors import InputError
from resettable_sql.reference import _checks
from resettable_sql.reference._sketch import generator


class TreeCounter:
    """Releases up to `steps` running totals with `privacy`-differential privacy.

    It protects any unit whose changes to the total add up, in absolute value, to at most
    `sensitivity`. It holds one node for each 1 bit of the number of steps taken.
    """

    def __init__(
        self, *, steps: int, privacy: float, sensitivity: float = 2.0, seed: int | None = None
    ) -> None:
        self._steps = _checks.whole("steps", steps)
        # A step lies in floor(log2 T) + 1 nodes, one more than the paper counts.
        self._height = self._steps.bit_length()
        sensitivity = _checks.positive("sensitivity", sensitivity)
        self._scale = sensitivity * self._height / _checks.positive("privacy", privacy)
        self._random = generator(seed)
        self._steps_taken = 0
        self._nodes: list[tuple[float, float]] = []  # (sum, noise), the longest interval first

    def update(self, change: float) -> float:
        """Add `change` to the total, and return the noisy total."""
        change = _checks.between("change", change, -_checks.LARGEST, _checks.LARGEST)
        if self._steps_taken == self._steps:
            raise InputError(
                f"this counter has taken all of its {self._steps} updates; build it with more steps"
            )
        self._steps_taken += 1
        # As in binary addition, each carry merges a finished node into the new one.
        carries = (self._steps_taken & -self._steps_taken).bit_length() - 1
        merged = change + sum(self._nodes.pop()[0] for _ in range(carries))
        laplace = self._random.expovariate(1) - self._random.expovariate(1)
        self._nodes.append((merged, self._scale * laplace))
        return sum(map(sum, self._nodes))

    def noise_bound(self, delta: float = 0.01) -> float:
        """A bound that the noise of every release obeys, with probability at least 1 - delta."""
        exponent = math.log(2 * self._steps / _checks.fraction("delta", delta))
        # Chernoff's bound on a sum of Laplace variables. Every tilt is valid, so a grid will do.
        tilts = (i / 100 for i in range(1, 100))
        return self._scale * min((exponent - self._height * math.log1p(-s * s)) / s for s in tilts)
