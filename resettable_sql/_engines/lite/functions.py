"""Registering the SQL functions on SQLite."""

import sqlite3
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

from ..._functions import AGGREGATES, BUILD, FUNCTIONS, Function, aggregate_name, new_sampler
from ..._sketch import blob
from ..._sketch.batch import Rows
from ..._sketch.keys import tuples
from ..._sketch.sampler import Sampler
from ..._sketch.statistics import Statistic
from ..._sql.lexer import literal
from ...errors import InputError
from ..model import Row
from .values import json_keys, json_list, key_column, number_column, packed, unpacked

T = TypeVar("T")
CHUNK_ROWS = 1 << 17
LISTEN = "_rs_listen"
# Before version 3.48 a function takes 127 arguments, and a file that passes more does not open.
_MAX_ARGUMENTS = 127
# Stored views on wider tuples call these: the aggregate takes the members in packs.
_BUILD_PACKED, _PACK = "_rs_packed_sketch", "_rs_pack"
# sqlite3 drops the error that a function raises, so it waits here for the wrapper.
_last = threading.local()


def take_last_error() -> BaseException | None:
    return vars(_last).pop("error", None)  # type: ignore[no-any-return]


def _remembering(call: Callable[..., T], *arguments: object) -> T:
    try:
        return call(*arguments)
    except BaseException as error:
        _last.error = error
        raise


def register(raw: Any) -> None:  # sqlite3's own types allow an aggregate only integers
    try:
        raw.execute("SELECT robust_stderr(NULL)").close()
        return  # SQLite refuses to replace a function while a query is running
    except sqlite3.OperationalError:
        pass
    for function in FUNCTIONS:
        call = partial(_remembering, _call, function)
        raw.create_function(function.name, -1, call, deterministic=not function.updates)
    for kind, parameters in AGGREGATES.items():
        for count in (len(parameters), len(parameters) + 1):
            raw.create_aggregate(aggregate_name(kind), count, partial(_PublicAggregate, kind))
    raw.create_aggregate(BUILD, -1, _Aggregate)
    raw.create_aggregate(_BUILD_PACKED, -1, _PackedAggregate)
    raw.create_function(_PACK, -1, packed, deterministic=True)
    listener = _listener()
    next(listener)
    raw.create_function(LISTEN, 0, partial(next, listener))


def build_call(
    statistic: str, options: str, keys: Sequence[str], weight: str | None, only: str
) -> str:
    """The aggregate that a stored view calls."""
    settings = Statistic.parse(statistic).kind, statistic, options
    name, leading = BUILD, [*map(literal, settings), weight or "NULL"]
    if len(leading) + len(keys) > _MAX_ARGUMENTS:
        packs = (keys[i : i + _MAX_ARGUMENTS] for i in range(0, len(keys), _MAX_ARGUMENTS))
        name, keys = _BUILD_PACKED, [f"{_PACK}({', '.join(pack)})" for pack in packs]
    call = f"{name}({', '.join([*leading, *keys])}){only}"
    return f"coalesce({call}, X'{blob.encode(new_sampler(*settings)).hex()}')"


def _listener() -> Iterator[bool]:
    """Lets Python hear Ctrl-C. A function would hear it on entry, outside any `try`."""
    while True:
        try:
            while True:
                yield True
        except KeyboardInterrupt as error:
            _last.error = error
            yield NotImplemented  # no SQL value, so the statement fails


def _call(function: Function, *arguments: object) -> object:
    converted = list(arguments)
    for place, name in enumerate(function.parameters[: len(arguments)]):
        if name in ("keys", "weights"):
            values = json_list(arguments[place], name)
            converted[place] = json_keys(values) if name == "keys" else number_column(values)
    return function(*converted)


class _Aggregate:
    """Takes (kind, f, options, weight, key members...), and keeps one chunk of rows at most."""

    _chunk_rows = CHUNK_ROWS

    def __init__(self) -> None:
        self._rows: list[Row] = []
        self._settings: Row = ()
        self._sampler: Sampler | None = None
        self._failed = False

    def step(self, *row: object) -> None:
        self._rows.append(row)
        if len(self._rows) == self._chunk_rows:
            self._failed = True
            _remembering(self._flush)
            self._failed = False

    def finalize(self) -> bytes | None:
        # SQLite also finalizes after a failed step.
        return None if self._failed else _remembering(lambda: blob.encode(self._flush()))

    def _columns(self) -> list[Row]:
        return list(zip(*self._rows, strict=True))

    def _flush(self) -> Sampler:
        if self._rows:
            kinds, functions, options, weights, *members = self._columns()
            self._rows = []
            settings = set(zip(kinds, functions, options, strict=True))
            if self._sampler is None:
                self._settings = kinds[0], functions[0], options[0]
                self._sampler = new_sampler(*self._settings)
            if settings != {self._settings}:
                raise InputError("A sketch's f or options differ between rows. Use constants.")
            keys = [key_column(member) for member in members]
            statistic = self._sampler.statistic
            numbers = number_column(weights) if statistic.weighted else None
            key = keys[0] if len(keys) == 1 else tuples(keys)
            self._sampler.add(Rows.checked(statistic, key, numbers))
        assert self._sampler is not None
        return self._sampler


class _PackedAggregate(_Aggregate):
    _chunk_rows = CHUNK_ROWS // 32

    def _columns(self) -> list[Row]:
        return list(zip(*((*row[:4], *unpacked(row[4:])) for row in self._rows), strict=True))


class _PublicAggregate(_Aggregate):
    def __init__(self, kind: str) -> None:
        super().__init__()
        self._kind = kind

    def _columns(self) -> list[Row]:
        given = dict(zip((*AGGREGATES[self._kind], "options"), super()._columns(), strict=False))
        absent = (None,) * len(self._rows)
        named = (given.get(name, absent) for name in ("f", "options", "weight", "key"))
        return [(self._kind,) * len(self._rows), *named]
