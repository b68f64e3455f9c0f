"""The values of a view's GROUP BY, numbered from 0 as they join."""

from collections.abc import Callable, Sequence

import numpy as np
import pyarrow as pa

from .._sketch.alignment import NO_KEYS, aligned
from .._sketch.arrays import Column, Indices, as_column, fixed_width_values
from .._sketch.join.matching import distinct, identify
from .._sketch.keys import tuples

_TABLED_TYPES = (pa.int64(), pa.date32())
_FIRST_ROWS = 1 << 16
_UNKNOWN = 2**32 - 1


class GroupValues:
    def __init__(self) -> None:
        self._known = NO_KEYS  # tuples

    def extend(self, values: Column) -> None:
        self._known = pa.concat_arrays(aligned(self._known, values))

    def columns(self, groups: Indices) -> list[Column]:
        return list(self._known.take(as_column(groups)).flatten())

    def numbers(self, columns: Sequence[Column], look_up: Callable[[Column], None]) -> Indices:
        """Each row's group. `look_up` may `extend` by unknown ones, and the rest then join."""
        self._known, named = aligned(self._known, tuples(columns))
        if not len(self._known) and len(named) > 2 * _FIRST_ROWS:
            self._hashed(named[:_FIRST_ROWS], look_up)  # which may give the rest a table
            self._known, named = aligned(self._known, named)
        numbers = self._tabled(named)
        if numbers is None:
            return self._hashed(named, look_up)
        if numbers.max() == _UNKNOWN:
            rest = np.flatnonzero(numbers == _UNKNOWN)
            numbers[rest] = self._hashed(named.take(as_column(rest)), look_up)
        return numbers

    def _tabled(self, named: Column) -> Indices | None:
        """For one column of numbers that lie close together, a table is quicker than hashing."""
        if named.type.num_fields > 1 or named.type[0].type not in _TABLED_TYPES:
            return None
        known, rows = self._known.field(0), named.field(0)
        if known.null_count or rows.null_count or not 0 < len(known) <= len(rows):
            return None
        known, rows = (fixed_width_values(c, f"i{c.type.byte_width}") for c in (known, rows))
        least, most = int(min(known.min(), rows.min())), int(max(known.max(), rows.max()))
        least = 0 if 0 <= least <= most <= len(rows) else least
        if most - least > len(rows):
            return None
        table = np.full(most - least + 1, _UNKNOWN, np.uint32)
        table[known - least] = np.arange(len(known))
        numbers: Indices = table.take(rows - least if least else rows, mode="wrap")
        return numbers

    def _hashed(self, named: Column, look_up: Callable[[Column], None]) -> Indices:
        named, codes = distinct(named)
        numbers, count = self._codes(named), len(self._known)
        if (numbers >= count).any():
            look_up(named.filter(as_column(numbers >= count)))
            if len(self._known) > count:
                numbers = self._codes(named)
            self.extend(named.filter(as_column(numbers >= len(self._known))))
        return numbers.astype(np.uint32).take(codes)

    def _codes(self, named: Column) -> Indices:
        known, named = aligned(self._known, named)
        return identify(pa.concat_arrays([known, named]))[0][len(known) :]
