"""A view's state table, and the groups of it that one write works on."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa

from .._engines.engine import Engine
from .._engines.model import Chunk, Routine, Sketches
from .._engines.projection import SET
from .._sketch.arrays import Column, Indices, Mask, as_column, as_numpy
from .._sketch.batch import Rows, weight_values
from .._sketch.bulk.bank import Bank
from .._sketch.bulk.partition import Partition, order_by_group
from .._sketch.keys import tuples
from .._sketch.times import Times
from .backlog import Backlog, Parts, TimedBacklog
from .definition import View
from .group_values import GroupValues
from .rollup import Rollup

FIGURES = ("estimate", "lower", "upper", "epsilon")
_IDS_PER_QUERY = 1000
# Beyond this many groups, and one in this many, a scan of columns is quicker than the index.
_FEW_IDS = 64
_NEW = 0  # the id of a group that is not stored yet


def sketch_columns(view: View) -> dict[str, str]:
    """The state table's columns after the groups. BLOBs come last, where SQLite can skip them."""
    sketches = [f"s{i}" for i in range(len(view.definition.measures))]
    figures = {f"{sketch}_{figure}": "DOUBLE" for sketch in sketches for figure in FIGURES}
    return figures | dict.fromkeys(sketches, "BLOB")


def ids_test(ids: Sequence[int]) -> str:
    return f"id IN ({', '.join(map(str, ids))})" if len(ids) != 1 else f"id = {ids[0]}"


def batched(ids: Sequence[int], size: int = _IDS_PER_QUERY) -> Iterator[Sequence[int]]:
    return (ids[start : start + size] for start in range(0, len(ids), size))


def key_of(members: Sequence[Column]) -> Column:
    return members[0] if len(members) == 1 else tuples(members)


def delete_groups(engine: Engine, view: View, ids: Sequence[int]) -> None:
    for some in batched(ids):
        table = engine.sql.qualified(view.state)
        engine.session.rows(f"DELETE FROM {table} WHERE {ids_test(some)}")


class Groups:
    """Groups numbered from 0 as they join, and a bank of their sketches for each measure.

    Changes stay in memory until `save`. The caller holds the view's lock.

    A group that rows name and that was not loaded is taken to be new, unless `look_up` is set,
    which needs a session that is free to run queries while the rows arrive.
    """

    def __init__(self, engine: Engine, view: View, look_up: bool = False) -> None:
        self._engine, self._view, self._look_up = engine, view, look_up
        self._table = engine.sql.qualified(view.state)
        self._names = view.state_names
        self._time = view.definition.time
        self._values, self._backlog = GroupValues(), TimedBacklog() if self._time else Backlog()
        self._rollup = Rollup(view.sets, self._numbers)
        self._rolls_up = False  # whether the backlog has the rollup's numbers
        empty = (measure.empty_sampler() for measure in view.definition.measures)
        self.banks = [Bank(sampler.statistic, sampler.options) for sampler in empty]
        self.ids: Indices = np.empty(0, np.int64)
        self.changed: Mask = np.empty(0, np.bool_)
        self.dropped: Mask = np.empty(0, np.bool_)

    @property
    def all(self) -> Indices:
        return np.arange(len(self.ids))

    # Loading

    def load(self, where: str = "1 = 1") -> None:
        """Load the stored groups that pass a test on `s`."""
        if self._names:
            self._load(f"{self._table} AS s WHERE {where}")
        elif not len(self.ids):
            self._join(self._stored())
            self._join_new(1 - len(self.ids))

    def load_named_in(self, relation: str) -> None:
        """Load the groups that a relation of the view's `group_names` has rows for."""
        if not self._names:
            self.load()
        elif self._view.sets:
            named = f"SELECT DISTINCT {', '.join(self._view.group_names) or 1}"
            self._load_listed(self._view.in_each_set(f"({named} FROM {relation})"))
        else:
            self._load_listed(relation)

    def _load_listed(self, relation: str) -> None:
        equal = self._engine.sql.equal
        joined = " AND ".join(equal(f"s.{name}", f"r.{name}") for name in self._names)
        named = f"SELECT DISTINCT {', '.join(self._names)} FROM {relation}"
        self._load(f"({named}) AS r JOIN {self._table} AS s ON {joined}")

    def load_ids(self, ids: Sequence[int]) -> None:
        """Load stored groups in this order, but not their values, so no rows can be added."""
        session, span = self._engine.session, max(ids, default=0) - min(ids, default=0)
        if 0 < span < 2 * len(ids):
            stored = list(self._stored(f"id BETWEEN {min(ids)} AND {max(ids)}"))
        elif not session.uploads_by_row and len(ids) > _FEW_IDS + span / _FEW_IDS:
            with session.uploaded({"id": "BIGINT"}, [[as_column(np.array(ids))]]) as wanted:
                stored = list(self._stored(f"id IN (SELECT id FROM {wanted})"))
        else:
            stored = [row for some in batched(ids) for row in self._stored(ids_test(some))]
        by_id = {row[0]: row for row in stored}
        self._join(list(map(by_id.__getitem__, ids)))

    def _load(self, source: str) -> None:
        # The ids first, so that the engine fetches by its index and reads no other group's BLOB.
        columns = ", ".join(f"s.{name}" for name in self._names)
        query = f"SELECT {columns}, s.id FROM {source}"
        ids: list[int] = []
        for *values, column in self._engine.session.chunks(query, 1):
            found = weight_values(column).astype(np.int64)
            # Under a default collation, a lookup can find groups that are already here.
            new = ~np.isin(found, self.ids)
            self._values.extend(tuples(values).filter(as_column(new)))
            ids += found[new].tolist()
        self.load_ids(ids)

    def _stored(self, where: str = "") -> Sequence[Sequence[object]]:
        sketches = ", ".join(f"s{i}" for i in range(len(self.banks)))
        query = f"SELECT id, {sketches} FROM {self._table}{where and f' WHERE {where}'}"
        return self._engine.session.rows(query if self._names else Routine(query))

    def _join(self, stored: Sequence[Sequence[object]]) -> None:
        for place, bank in enumerate(self.banks, 1):
            bank.extend([row[place] for row in stored])
        self._extend(np.array([row[0] for row in stored], np.int64))

    def _join_new(self, count: int) -> None:
        if count > 0:
            for bank in self.banks:
                bank.extend_empty(count)
            self._extend(np.full(count, _NEW))

    def _extend(self, ids: Indices) -> None:
        self.ids = np.concatenate([self.ids, ids])
        self.changed = np.concatenate([self.changed, ids == _NEW])
        self.dropped = np.concatenate([self.dropped, np.zeros(len(ids), np.bool_)])

    # Updating

    def clear(self) -> None:
        """Empty every group, and drop it unless a row names it. A damaged sketch starts anew."""
        for bank in self.banks:
            bank.clear(self.all)
        self.changed[:] = self.dropped[:] = True

    def known_empty(self) -> Mask:
        empty: Mask = np.logical_and.reduce([bank.known_empty(self.all) for bank in self.banks])
        return empty

    def split(self, chunk: Chunk) -> Iterator[tuple[int, Chunk]]:
        """Each group in a chunk that starts with the `state_names`, and its other columns."""
        if not len(chunk[0]):
            return
        if not self._names:
            self._mark(self.all)
            yield 0, chunk
            return
        numbers, columns = self._numbers(chunk[: len(self._names)]), chunk[len(self._names) :]
        order, starts = order_by_group(numbers, len(self.ids))
        self._mark(present := np.flatnonzero(np.diff(starts)))
        for group in present.tolist():
            rows = as_column(order[starts[group] : starts[group + 1]])
            yield group, [column.take(rows) for column in columns]

    def _mark(self, groups: Indices) -> None:
        self.changed[groups], self.dropped[groups] = True, False

    def _numbers(self, columns: Chunk) -> Indices:
        """Each row's group, which joins if need be."""
        numbers = self._values.numbers(columns, self._load_values)
        self._join_new(int(numbers.max()) + 1 - len(self.ids))
        return numbers

    def _load_values(self, values: Column) -> None:
        if self._look_up:
            with self._engine.session.uploaded(self._view.group_types, [values.flatten()]) as named:
                self._load_listed(named)

    def add(self, chunk: Chunk, in_sets: bool = False) -> None:
        """Add rows whose columns are those of the view's `names`, at the latest in `save`.

        Rows that are `in_sets` already start with the `state_names`. Any ticks come last.
        """
        if self._time and not self._names and len(chunk[0]):
            self._backlog.append(np.zeros(len(chunk[0]), np.uint8), chunk)
        elif not self._names:
            for group, columns in self.split(chunk):
                for sketch, bank in enumerate(self.banks):
                    bank.sampler(group).add(self._rows(sketch, columns)[0])
        elif len(chunk[0]):
            self._rolls_up = bool(self._view.sets) and not in_sets
            width = len(self._names) - self._rolls_up
            if self._rolls_up:
                numbers = self._rollup.numbers(chunk[:width], len(chunk[0]))
            else:
                numbers = self._numbers(chunk[:width])
            self._backlog.append(numbers, chunk[width:])
            if self._backlog.is_due(len(self.ids)):
                self._add_backlog()

    def _rows(self, sketch: int, columns: Chunk) -> tuple[Rows, Mask | None]:
        times = Times(self._time.type, as_numpy(columns[-1])) if self._time else None
        names = self._view.measured_names
        by_name = dict(zip(names, columns[:-1] if times else columns, strict=True))
        keys = key_of([by_name[member] for member in self._view.key_names(sketch)])
        return Rows.counted(self.banks[sketch].statistic, keys, by_name.get(f"w{sketch}"), times)

    def _add_backlog(self) -> None:
        for parts in self._backlog.drained():
            (self._add_to_groups if self._names else self._add_to_only_group)(parts)

    def _add_to_only_group(self, parts: Parts) -> None:
        self._mark(self.all)
        for sketch, bank in enumerate(self.banks):
            bank.sampler(0).add(Rows.joined([self._rows(sketch, chunk)[0] for _, chunk in parts]))

    def _add_to_groups(self, parts: Parts) -> None:
        # A row that does not count still makes its group.
        named = np.zeros(self._rollup.size if self._rolls_up else len(self.ids), np.bool_)
        for numbers, _ in parts:
            named[numbers] = True
        for sketch, bank in enumerate(self.banks):
            counted = []
            for numbers, columns in parts:
                rows, kept = self._rows(sketch, columns)
                counted.append((numbers if kept is None else numbers[kept], rows))
            if self._rolls_up:
                each_set = self._rollup.partitions(counted, named, len(self.ids))
            else:
                each_set = iter([(np.flatnonzero(named), Partition.of(counted, len(self.ids)))])
            for groups, partition in each_set:
                self._mark(groups)
                bank.add(groups, partition)

    # Saving

    def create_totals(self) -> None:
        """For a new state table: store the groups that exist even without rows."""
        if not self._names:
            self.load()
        elif totals := self._view.grand_totals:
            blank = [pa.nulls(len(totals)) for _ in self._view.groups]
            self._numbers([*blank, as_column(np.array(totals, np.int64))])
        self.save()

    def save(self) -> None:
        """Store the changed groups. One that groups by nothing is never dropped."""
        self._add_backlog()
        session = self._engine.session
        gone, stored = self.dropped & bool(self._names), self.ids != _NEW
        if self._view.grand_totals and gone.any():
            totals = f"{SET} IN ({', '.join(map(str, self._view.grand_totals))})"
            kept = session.rows(f"SELECT id FROM {self._table} WHERE {totals}")
            gone &= ~np.isin(self.ids, kept)
        updating, new = self.changed & stored & ~gone, np.flatnonzero(~stored & ~gone)
        if len(new):
            [(first_id,)] = session.rows(f"SELECT coalesce(max(id), 0) + 1 FROM {self._table}")
            self.ids[new] = np.arange(first_id, first_id + len(new))
        # Encoding can fail, so it comes before any write.
        updated_rows, new_rows = map(self._stored_form, (np.flatnonzero(updating), new))
        self._note_steps(updating)
        delete_groups(self._engine, self._view, self.ids[gone & stored].tolist())
        if updated_rows:
            session.update_rows(self._view.state, updated_rows, is_whole=not self._names)
            self._engine.transactions.note_replaced(self._view.state, updated_rows)
        if new_rows:
            ids, *sketches = new_rows.as_chunk()
            chunk = [ids, *(self._values.columns(new) if self._names else []), *sketches]
            types = {"id": "BIGINT", **self._view.group_types, **new_rows.columns}
            with session.uploaded(types, [chunk]) as rows:
                session.rows(f"INSERT INTO {self._table} SELECT * FROM {rows}")
        self.changed[:] = False

    def _note_steps(self, updating: Mask) -> None:
        for place, bank in enumerate(self.banks):
            for group, first, sampler in bank.opened():
                if updating[group] and sampler.counter != first:
                    step = self._view.id, int(self.ids[group]), place, first
                    self._engine.transactions.steps[step] = sampler.counter
            bank.mark_counters()

    def _stored_form(self, groups: Indices) -> Sketches | None:
        if not len(groups):
            return None
        figures, blobs = zip(*(bank.stored(groups) for bank in self.banks), strict=True)
        columns = sketch_columns(self._view)
        return Sketches(columns, self.ids[groups], np.hstack(figures), list(blobs))
