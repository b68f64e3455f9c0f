"""A view's state table, and the groups of it that one write works on."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from .._engines.engine import Engine
from .._engines.model import Chunk
from .._sketch import blob
from .._sketch.alignment import NO_KEYS, aligned
from .._sketch.arrays import Column, Indices
from .._sketch.batch import Rows
from .._sketch.join.matching import distinct, identify
from .._sketch.keys import tuples
from .._sketch.sampler import Sampler
from ..errors import FormatError
from .backlog import Backlog, by_position
from .definition import View

FIGURES = ("estimate", "lower", "upper", "epsilon")
_IDS_PER_QUERY = 1000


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


@dataclass(eq=False)
class Group:
    id: int | None  # None until it is stored
    samplers: list[Sampler]
    changed: bool = False
    dropped: bool = False

    def __post_init__(self) -> None:
        self.first_counters = [sampler.counter for sampler in self.samplers]

    @property
    def known_empty(self) -> bool:
        return all(sampler.known_empty for sampler in self.samplers)

    def clear(self) -> None:
        self.samplers, self.changed = [sampler.cleared() for sampler in self.samplers], True


class Groups:
    """Changes stay in memory until `save`. The caller holds the view's lock.

    A group that rows name and that was not loaded is taken to be new, unless `look_up` is set,
    which needs a session that is free to run queries while the rows arrive.
    """

    def __init__(self, engine: Engine, view: View, look_up: bool = False) -> None:
        self._engine, self._view, self._look_up = engine, view, look_up
        self._table = engine.sql.qualified(view.state)
        self._names = view.group_names
        self._values = NO_KEYS  # each member's group, as a tuple
        self._backlog = Backlog()
        self.members: list[Group] = []

    def load(self, where: str = "1 = 1", lenient: bool = False) -> None:
        """Load the stored groups that pass a test on `s`. If lenient, damaged ones start anew."""
        self._load(f"{self._table} AS s WHERE {where}", lenient)

    def load_named_in(self, relation: str) -> None:
        if not self._names:
            self.load()
            return
        joined = " AND ".join(
            self._engine.sql.equal(f"s.{name}", f"r.{name}") for name in self._names
        )
        named = f"SELECT DISTINCT {', '.join(self._names)} FROM {relation}"
        self._load(f"({named}) AS r JOIN {self._table} AS s ON {joined}")

    def _load(self, source: str, lenient: bool = False) -> None:
        sketches = ", ".join(f"s{i}" for i in range(len(self._view.definition.measures)))
        if not self._names:
            stored = self._engine.session.rows(f"SELECT id, {sketches} FROM {self._table}")
            self.members = [self._decoded(row, lenient) for row in stored] or [self._new_group()]
            return
        # The ids first, so that the engine fetches by its index and reads no other group's BLOB.
        columns = ", ".join(f"s.{name}" for name in self._names)
        ids: list[int] = []
        loaded = {group.id for group in self.members}
        for *values, found in self._engine.session.chunks(
            f"SELECT {columns}, s.id FROM {source}", 1
        ):
            # Under a default collation, a lookup can find groups that are already here.
            new = [int(group_id) not in loaded for group_id in found.to_pylist()]
            self._values = pa.concat_arrays(aligned(self._values, tuples(values).filter(new)))
            ids += map(int, found.filter(new).to_pylist())
        for some in batched(ids):
            query = f"SELECT id, {sketches} FROM {self._table} WHERE {ids_test(some)}"
            by_id = {row[0]: row for row in self._engine.session.rows(query)}
            self.members += [self._decoded(by_id[group_id], lenient) for group_id in some]

    def _decoded(self, row: Sequence[Any], lenient: bool) -> Group:
        try:
            return Group(row[0], [blob.decode(sketch) for sketch in row[1:]])
        except FormatError:
            if not lenient:
                raise
            return Group(row[0], self._new_group().samplers)

    def _new_group(self) -> Group:
        measures = self._view.definition.measures
        return Group(None, [measure.empty_sampler() for measure in measures], changed=True)

    def split(self, chunk: Chunk) -> Iterator[tuple[Group, Chunk]]:
        """Each group in a chunk that starts with the group columns, and its other columns."""
        if len(chunk[0]):
            parts = by_position(*self._located(chunk)) if self._names else [(0, chunk)]
            yield from self._marked(parts)

    def _marked(self, parts: Iterable[tuple[int, Chunk]]) -> Iterator[tuple[Group, Chunk]]:
        for position, columns in parts:
            group = self.members[position]
            group.changed, group.dropped = True, False
            yield group, columns

    def _located(self, chunk: Chunk) -> tuple[Indices, Chunk]:
        """Where each row's group is among the members, and the columns after the groups."""
        self._values, named = aligned(self._values, tuples(chunk[: len(self._names)]))
        named, codes = distinct(named)
        # The narrowest type sorts fastest.
        positions = self._positions(named).astype(np.min_scalar_type(len(self.members)))
        return positions.take(codes), chunk[len(self._names) :]

    def _positions(self, named: Column) -> Indices:
        """Where the distinct groups are among the members, which they join if need be."""
        positions = self._codes(named)
        if self._look_up and (missing := positions >= len(self.members)).any():
            with self._engine.session.uploaded(
                self._view.group_types, [named.filter(missing).flatten()]
            ) as r:
                self.load_named_in(r)
            positions = self._codes(named)
        new = positions >= len(self.members)
        self._values = pa.concat_arrays(aligned(self._values, named.filter(new)))
        self.members += [self._new_group() for _ in range(new.sum())]
        return positions

    def _codes(self, named: Column) -> Indices:
        known, named = aligned(self._values, named)
        return identify(pa.concat_arrays([known, named]))[0][len(known) :]

    def add(self, chunk: Chunk) -> None:
        """Add rows whose columns are those of the view's `names`, at the latest in `save`."""
        if not self._names:
            self._add_now(self.split(chunk))
        elif len(chunk[0]):
            self._backlog.append(*self._located(chunk))
            if self._backlog.is_due(len(self.members)):
                self._add_backlog()

    def _add_backlog(self) -> None:
        self._add_now(self._marked(self._backlog.drained()))

    def _add_now(self, parts: Iterable[tuple[Group, Chunk]]) -> None:
        view = self._view
        names = view.names[len(self._names) :]
        layout = [(view.key_names(i), f"w{i}") for i in range(len(view.keys))]
        for group, columns in parts:
            by_name = dict(zip(names, columns, strict=True))
            for sampler, (members, weight) in zip(group.samplers, layout, strict=True):
                keys = key_of([by_name[member] for member in members])
                sampler.add(Rows.checked(sampler.statistic, keys, by_name.get(weight)))

    def save(self) -> None:
        """Store the changed groups. The one group of an ungrouped view is never dropped."""
        self._add_backlog()
        engine, columns = self._engine, sketch_columns(self._view)
        gone, updated, new, new_rows = [], [], [], []
        for position, group in enumerate(self.members):
            if group.dropped and self._names:
                gone += [] if group.id is None else [group.id]
            elif group.id is None:
                new.append(position)
                new_rows.append(_stored_form(group))
            elif group.changed:
                updated.append([group.id, *_stored_form(group)])
                for place, first in enumerate(group.first_counters):
                    if (last := group.samplers[place].counter) != first:
                        engine.transactions.steps[self._view.id, group.id, place, first] = last
        for some in batched(gone):
            engine.session.rows(f"DELETE FROM {self._table} WHERE {ids_test(some)}")
        engine.session.update_rows(self._view.state, columns, updated)
        if new:
            [(first,)] = engine.session.rows(f"SELECT coalesce(max(id), 0) + 1 FROM {self._table}")
            for offset, position in enumerate(new):
                self.members[position].id = first + offset
            chunk = [pa.array(range(first, first + len(new)))]
            chunk += self._values.take(new).flatten() if self._names else []
            chunk += [pa.array(values) for values in zip(*new_rows, strict=True)]
            with engine.session.uploaded(
                {"id": "BIGINT", **self._view.group_types, **columns}, [chunk]
            ) as rows:
                engine.session.rows(f"INSERT INTO {self._table} SELECT * FROM {rows}")


def _stored_form(group: Group) -> list[Any]:
    releases = [sampler.release for sampler in group.samplers]
    figures = [x for r in releases for x in (r.estimate, *r.bounds(), r.epsilon)]
    return figures + [blob.encode(sampler) for sampler in group.samplers]
