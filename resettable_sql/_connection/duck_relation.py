"""DuckDB's relations, which here route their writes, read current views, and print no sample."""

import sys
from collections.abc import Callable, Iterator, Sequence
from functools import partial, wraps
from types import FrameType, FunctionType, GeneratorType
from typing import Any

import duckdb
from duckdb import DuckDBPyRelation

from .._engines.duck.frames import call_from
from .._engines.duck.relation import summarised
from .._engines.duck.types import quoted
from .._engines.session import Call
from .surface import Surface, raise_translated

# `describe` is here because it gives the least and greatest BLOB as text.
_PRINTERS = {"__repr__", "__str__", "_repr_mimebundle_", "show", "preview", "describe"}
_WRITERS = {"insert", "insert_into", "update", "query"}
_WRITERS |= {"create", "to_table", "create_view", "to_view"}
_SPECIAL = _PRINTERS | {"__arrow_c_stream__", "__getitem__", "__len__"}
# These run no query, so no view need be folded for them.
_LAZY = {"alias", "type", "columns", "types", "dtypes", "description", "sql_query"} | {
    name
    for name, member in vars(DuckDBPyRelation).items()
    if isinstance(member, FunctionType)
    and member.__annotations__.get("return") == "DuckDBPyRelation"
    and name not in ("materialize", "map")
}


class Relation(DuckDBPyRelation):
    """Passes for the engine's relation, and leaves the work to the one inside it."""

    __slots__ = ("_rs_connection", "_rs_plain")

    def __init__(self, plain: DuckDBPyRelation, connection: Surface) -> None:
        self._rs_plain, self._rs_connection = plain, connection

    def __getattr__(self, name: str) -> Any:
        """A column, or a field that the engine looks for in any relation."""
        if name in Relation.__slots__:
            raise AttributeError(name)
        found = getattr(self._rs_plain, name)
        return found if hasattr(DuckDBPyRelation, name) else wrapped(found, self._rs_connection)


class _Grouped:
    """What `group_by` gives."""

    def __init__(self, plain: Any, connection: Surface) -> None:
        self._plain, self._connection = plain, connection

    def agg(self, *aggregates: object) -> Any:
        found = call_from(sys._getframe(1), partial(self._plain.agg, *aggregates))
        return wrapped(found, self._connection)


def wrapped(value: object, connection: Surface) -> Any:
    return Relation(value, connection) if type(value) is DuckDBPyRelation else value


def unwrapped(value: object) -> Any:
    return value._rs_plain if isinstance(value, Relation) else value


class _Diversion:
    """Stands in for a relation's connection, so the router gets the SQL that the engine wrote.

    The relation API has no public way to give that SQL. Should these two private methods be
    renamed, writes would go round the router: a table's triggers see them, and a stream refuses.
    """

    def __init__(self, connection: Surface, caller: FrameType) -> None:
        self._connection, self._caller = connection, caller

    def _submit(self, sql: str, values: object, *form: object) -> object:
        return self._routed(sql, values)._submit(*form)

    def _create_view(self, name: str, sql: str, *, replace: bool, **options: object) -> None:
        connection = self._connection
        connection._router.before_reading(f"{name} {sql}")
        if replace and connection._router.mentions(name):
            # The router refuses this if it would replace one of ours.
            self._routed(f"CREATE OR REPLACE VIEW {quoted(name)} AS {sql}", None)
        connection.raw._create_view(name, sql, replace=replace, **options)
        if connection._router.mentions(sql):
            connection._router.engine.schema.note_change()

    def _routed(self, sql: str, values: object) -> Any:
        router = self._connection._router
        return router.run(Call(self._connection.raw, "sql", sql, values, self._caller))[0]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._connection.raw, name)


def _diverted(plain: Any, diversion: _Diversion, call: Callable[[], object]) -> object:
    raw, plain._con = plain._con, diversion
    try:
        result: Any = call()
    finally:
        plain._con = raw
    if isinstance(result, DuckDBPyRelation):
        result._con = raw
    return result


def _invoke(
    relation: Relation,
    method: Callable[..., object],
    name: str,
    arguments: Sequence[object],
    options: dict[str, object],
    caller: FrameType,
) -> object:
    plain, connection = relation._rs_plain, relation._rs_connection
    router = connection._router
    try:
        if name not in _LAZY:
            _fold_views_of(plain, connection)
        call = partial(
            method,
            summarised(plain, _may_cast_sketch(plain, connection)) if name in _PRINTERS else plain,
            *map(unwrapped, arguments),
            **{keyword: unwrapped(value) for keyword, value in options.items()},
        )
        if name in _WRITERS:
            with router.engine.session.mutex:
                diversion = _Diversion(connection, caller)
                result = _diverted(plain, diversion, partial(call_from, caller, call))
        else:
            result = call_from(caller, call)
    except duckdb.Error as error:
        raise_translated(router.engine, error)
    if isinstance(result, GeneratorType):
        return _translating(result, connection)
    if name == "group_by":
        return _Grouped(result, connection)
    return relation if result is plain else wrapped(result, connection)


def _fold_views_of(plain: DuckDBPyRelation, connection: Surface) -> None:
    """A relation runs its query each time it is read, which can be long after it was made."""
    router = connection._router
    if router.watcher.watchlist.catalog.views:
        mentions = connection._router.mentions(sql := plain.sql_query())
        if mentions.any_view:
            connection._guarded(router.before_reading, sql)


def _may_cast_sketch(plain: DuckDBPyRelation, connection: Surface) -> bool:
    sql = plain.sql_query().lower()
    return "summarize" in sql or "robust_" in sql or connection._router.mentions(sql).any_view


def _translating(rows: Iterator[object], connection: Surface) -> Iterator[object]:
    try:
        yield from rows
    except duckdb.Error as error:
        raise_translated(connection._router.engine, error)


def _delegating(name: str, method: Callable[..., object]) -> Callable[..., Any]:
    @wraps(method)
    def delegate(self: Relation, /, *arguments: object, **options: object) -> object:
        return _invoke(self, method, name, arguments, options, sys._getframe(1))

    return delegate


for _name, _member in vars(DuckDBPyRelation).items():
    if isinstance(_member, property) and _member.fget:
        setattr(Relation, _name, property(_delegating(_name, _member.fget)))
    elif isinstance(_member, FunctionType) and (_name in _SPECIAL or not _name.startswith("_")):
        setattr(Relation, _name, _delegating(_name, _member))
