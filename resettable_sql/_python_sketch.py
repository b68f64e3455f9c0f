"""`Sketch`, the Python face of the sampler."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Self

from ._inputs import checked_column, one_time, times_column, weights_column
from ._predicates import matcher
from ._sketch import blob
from ._sketch.batch import Rows
from ._sketch.guarantee import DEFAULT_DELTA
from ._sketch.options import DEFAULT_CAPACITY, Options
from ._sketch.sampler import Sampler
from ._sketch.statistics import Statistic
from ._sketch.times import Times
from .errors import InputError


class Sketch:
    """A robust sketch of one statistic: 'card', 'sum', 'sqrt', 'pow(p)', 'log1p', 'softcap(C)'
    or 'cap(C)'.

    It is exact up to `capacity` keys. An update that fails changes nothing. `seed` is for tests
    and demos: it gives up robustness against whoever knows it.
    """

    def __init__(
        self,
        statistic: str = "card",
        *,
        capacity: int = DEFAULT_CAPACITY,
        noise: str = "toeplitz",
        seed: int | None = None,
    ) -> None:
        self._sampler = Sampler.empty(Statistic.parse(statistic), Options(capacity, noise, seed))

    def add(self, keys: object, weights: object = None, *, times: object = None) -> None:
        """Raise each key's value by its weight, 1 by default. Rows with a NULL are skipped.

        `times` gives each row a time, or all of them one, for `expire`. They may come in any
        order, but none may be NULL, or behind those of an earlier call.
        """
        with self._updating() as sampler:
            sampler.add(self._rows(keys, weights, times))

    def expire(self, before: object) -> None:
        """Drop the rows whose time is less than `before`."""
        with self._updating() as sampler:
            if sampler.time_type:
                sampler.expire(sampler.time_type.cutoff(one_time(before)))
            elif not sampler.known_empty:
                raise InputError(
                    "This sketch's rows have no times, so none can expire. "
                    "Start a new sketch, and give times from its first add."
                )

    def reset(self, keys: object) -> None:
        """Set the keys' values to 0."""
        with self._updating() as sampler:
            sampler.reset(self._rows(keys, None).keys)

    def reset_where(self, sql: str) -> None:
        """Reset the keys that satisfy a DuckDB expression over `key`, such as "key % 2 = 0"."""
        with self._updating() as sampler:
            sampler.reset_where(matcher(sql))

    def subtract(self, keys: object, weights: object) -> None:
        """Lower each key's value by its weight, stopping at 0. For 'sum' only."""
        with self._updating() as sampler:
            sampler.subtract(self._rows(keys, weights))

    def estimate(self) -> float:
        return self._sampler.release.estimate

    def bounds(self, delta: float = DEFAULT_DELTA) -> tuple[float, float]:
        """An interval that holds the truth at every step, but for probability `delta`."""
        return self._sampler.release.bounds(delta)

    def stderr(self) -> float:
        """The typical error of the estimate."""
        return self._sampler.release.stderr

    def to_bytes(self) -> bytes:
        """The BLOB that the SQL functions use. It holds raw keys: keep it from readers."""
        return blob.encode(self._sampler)

    @classmethod
    def from_bytes(cls, b: bytes) -> Self:
        sketch = cls.__new__(cls)
        sketch._sampler = blob.decode(b)
        return sketch

    def __repr__(self) -> str:
        return repr(self._sampler.release)

    def _rows(self, keys: object, weights: object, times: object = None) -> Rows:
        column, sampler = checked_column(keys, "keys"), self._sampler
        given = times_column(times, len(column))
        ticks = None if given is None else Times.of(given, sampler.time_type)
        return Rows.checked(sampler.statistic, column, weights_column(weights, len(column)), ticks)

    @contextmanager
    def _updating(self) -> Iterator[Sampler]:
        draft = self._sampler.copy()
        yield draft
        self._sampler = draft
