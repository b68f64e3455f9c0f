"""A stream's clock: the largest time that it has taken."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyarrow as pa

from .._engines.engine import Engine
from .._engines.messages import naming
from .._predicates import checked_lexemes
from .._sketch.arrays import Column, as_column
from .._sketch.times import END_OF_TIME, NO_TIME, Times
from .._sql.parameters import Values
from .._views.catalog import locked_views
from .._views.definition import Stream
from ..errors import InputError, StatementError
from .batches import ids_in, loaded, stored_sizes


@contextmanager
def explained(what: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (f"{what}. {error}",)
        raise


def cutoff(engine: Engine, stream: Stream, query: str, values: Values, inclusive: bool) -> int:
    """The tick below which times are less than a query's `_rs_value`, or at most it."""
    assert stream.time
    with naming("value", "_rs_value", engine.session.Error):
        value = engine.streams.as_time(query, values, stream.shape, stream.time.column)
    return stream.time.type.cutoff(value, inclusive)


def create_clock(engine: Engine, stream: Stream) -> None:
    table = engine.sql.qualified(stream.clock)
    engine.session.rows(f"CREATE TABLE {table} (tick BIGINT, shown TEXT)")
    engine.session.rows(f"INSERT INTO {table} VALUES (NULL, NULL)")


class Clock:
    """The caller holds the stream's lock."""

    def __init__(self, engine: Engine, stream: Stream) -> None:
        assert stream.time
        self._session, self._table = engine.session, engine.sql.qualified(stream.clock)
        self._name, self.type = stream.name.name, stream.time.type
        self.column, self._lateness = stream.time.column, stream.lateness
        [(tick,)] = self._session.rows(f"SELECT tick FROM {self._table}")
        self.start: int = NO_TIME if tick is None else tick
        self.now = self.start

    @property
    def _watermark(self) -> int:
        if self.type.kind != "float" or self.start == NO_TIME:
            return max(self.start - int(self._lateness), NO_TIME)
        value = self.type.value(self.start)
        assert isinstance(value, float)
        return self.type.cutoff(pa.array([value - self._lateness]))

    def admitted(self, times: Column) -> Column:
        """The ticks that rows count as of. One behind the watermark fails the statement."""
        with explained(f"The stream {self._name} cannot take a row's {self.column}"):
            ticks = Times.of(times, self.type).ticks
        if (oldest := int(ticks.min())) < self._watermark:
            text = self.type.text
            raise InputError(
                f"A row's {self.column} is {text(oldest)}, behind the watermark of the stream "
                f"{self._name}, which is {text(self._watermark)} while its clock is "
                f"{text(self.start)}. Filter such rows out, load overlapping files in one "
                f"statement, or lower the clock with ALTER STREAM {self._name} SET CLOCK = time."
            )
        self.now = max(self.now, int(ticks.max()))
        return as_column(np.maximum(ticks, self.start) if oldest < self.start else ticks)

    def save(self) -> None:
        if self.now != self.start:
            tick = None if self.now == NO_TIME else self.now
            values = {"tick": tick, "shown": None if tick is None else self.type.text(tick)}
            self._session.rows(f"UPDATE {self._table} SET tick = $tick, shown = $shown", values)


def set_clock(engine: Engine, stream: Stream, time: str, values: Values) -> None:
    """Lower the clock, and every stored time above it."""
    name, views = stream.name.name, locked_views(engine, stream)
    if not stream.time:
        raise StatementError(f"The stream {name} has no WATERMARK, and so no clock to set.")
    query, clock = f"SELECT ({time}) AS _rs_value", Clock(engine, stream)
    with explained(failure := f"Cannot set the clock of the stream {name}"):
        checked_lexemes(time, engine.sql.name)
        if problem := engine.schema.bind_error(query, values):
            raise StatementError(f"{failure}: {problem}.")
        after = cutoff(engine, stream, query, values, inclusive=True)
    if after in (NO_TIME, END_OF_TIME):
        raise InputError(f"{failure} to NULL or infinity. Give a time.")
    clock.now = after - 1
    if clock.now > clock.start:
        current = "not set" if clock.start == NO_TIME else clock.type.text(clock.start)
        raise InputError(
            f"Cannot raise the clock of the stream {name}, which is {current}, to "
            f"{clock.type.text(clock.now)}. Only rows move it forward."
        )
    for view in views:
        ids = ids_in(engine, engine.sql.qualified(view.state))
        for groups in loaded(engine, view, ids, stored_sizes(engine, view, ids)):
            for bank in groups.banks:
                groups.changed |= bank.lower_times(groups.all, clock.now)
            groups.save()
    clock.save()
