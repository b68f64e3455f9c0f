"""A second sample, of the later rows alone, with which a window gets its rate back after a spike.

It has no counter, and nothing of it is shown. Its rate follows the main sample's releases.
"""

import math
from dataclasses import dataclass
from functools import partial

from .batch import Rows
from .guarantee import FILL
from .randomness import Coins
from .sample import MAX_RATE, MIN_RATE, Sample


@dataclass(repr=False, eq=False, kw_only=True)
class Successor(Sample):
    # The rows that it lacks are no newer than this.
    start: int
    # While exact, the rate at which it would sample.
    rate: float = MAX_RATE

    @property
    def padded_size(self) -> int:
        """A size that the capacity alone gives, and all but surely no less than the real one."""
        return self.options.capacity + int(40 * math.sqrt(self.options.capacity))

    def add(self, rows: Rows, most_total: float, coins: Coins) -> None:
        """`most_total` is the main sample's upper bound on the statistic, these rows included."""
        self._suit(most_total, coins)
        self._add_timed(rows, partial(self._draw, coins=coins))

    def _suit(self, total: float, coins: Coins) -> None:
        rate = max(FILL * self.options.capacity / max(total, 1e-300), MIN_RATE)
        if self.exact:
            self.rate = min(self.rate, rate)
        elif rate < self.rate:
            self._thin(rate, coins)

    def _draw(self, rows: Rows, coins: Coins) -> None:
        self.exact = False
        for batch in self._chunks(rows):
            if self._draws_too_many(batch):
                batch = batch.grouped()
                self._suit(batch.mass, coins)  # which binds only if the upper bound has failed
            self._sample(batch, coins)
