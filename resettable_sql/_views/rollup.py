"""Sending each row to its group in every grouping set."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from .._engines.model import Chunk
from .._sketch.arrays import Indices, Mask, as_column
from .._sketch.batch import Rows
from .._sketch.bulk.partition import Partition
from .group_values import GroupValues


class Rollup:
    """A *cell* is a combination of all the group columns, and lies in one group of each set.

    So a row is hashed once, however many sets there are.
    """

    def __init__(
        self, sets: Sequence[Sequence[int]], groups_of: Callable[[Chunk], Indices]
    ) -> None:
        """`groups_of` numbers rows of the state table's group columns."""
        self._sets, self._groups_of, self._cells = sets, groups_of, GroupValues()
        self._groups = np.empty((len(sets), 0), np.uint32)  # by set and cell

    @property
    def size(self) -> int:
        return int(self._groups.shape[1])

    def numbers(self, columns: Chunk, rows: int) -> Indices:
        """Each row's cell."""
        cells = (
            self._cells.numbers(columns, lambda _: None) if columns else np.zeros(rows, np.uint32)
        )
        if len(new := np.arange(self.size, int(cells.max()) + 1)):
            self._extend(new, bool(columns))
        return cells

    def _extend(self, cells: Indices, has_columns: bool) -> None:
        values = self._cells.columns(cells) if has_columns else []
        columns = [
            pa.concat_arrays(
                [
                    value if place in each else pa.nulls(len(value), value.type)
                    for each in self._sets
                ]
            )
            for place, value in enumerate(values)
        ]
        sets = as_column(np.arange(len(self._sets)).repeat(len(cells)))
        groups = self._groups_of([*columns, sets]).reshape(len(self._sets), len(cells))
        self._groups = np.hstack([self._groups, groups.astype(np.uint32)])

    def partitions(
        self, parts: Sequence[tuple[Indices, Rows]], named: Mask, groups: int
    ) -> Iterator[tuple[Indices, Partition]]:
        """For each set: the groups of the `named` cells, and the rows of `parts` by group."""
        for by_cell in self._groups:
            moved = [(by_cell.take(cells), rows) for cells, rows in parts]
            yield np.unique(by_cell[named]).astype(np.int64), Partition.of(moved, groups)
