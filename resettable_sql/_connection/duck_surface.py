"""The methods of a DuckDB connection that views and streams bear on. Its cursors are the same."""

import sys
from collections.abc import Mapping, Sequence
from functools import partial
from types import FrameType
from typing import Any, Self, cast

import duckdb

from .._engines.duck.engine import DuckEngine
from .._engines.duck.frames import call_from
from .._engines.duck.types import quoted
from .._engines.session import Call, Query
from .._sql.parameters import Parameters
from .duck_appender import Appender
from .duck_relation import Relation, unwrapped, wrapped
from .router import Router
from .surface import Cursor, Row, Surface, raise_translated

# These make a relation from a name or an expression, which can mean a view or a data frame.
_NAMING = ("table", "view", "table_function", "values")


class DuckSurface(Surface, Cursor):
    _raw: duckdb.DuckDBPyConnection
    # The last statement's row count, where the engine does not have it.
    _rowcount: int | None = None

    def sql(self, query: Query, *, params: Parameters = None, alias: str = "") -> Relation | None:
        relation = self._route("sql", query, params, sys._getframe(1))
        if relation is None:
            return None
        return Relation(relation.set_alias(alias) if alias else relation, self)

    query = from_query = sql

    def cursor(self) -> Self:
        session = cast(DuckEngine, self._router.engine).cursor()
        return type(self)(Router(session, self._router.watcher), is_cursor=True)

    def _run(self, method: str, query: Query, parameters: object, caller: FrameType) -> Self:
        self._route(method.removesuffix("script"), query, parameters, caller)
        return self

    def _route(self, method: str, query: Query, parameters: object, caller: FrameType) -> Any:
        # Every statement passes here, so `_guarded` is written out.
        state, router = vars(self), self._router
        engine, call = router.engine, Call(self._raw, method, query, parameters, caller)
        try:
            with engine.session.mutex:
                state["_rowcount"] = None
                result, state["_rowcount"] = router.run(call)
        except engine.session.Error as error:
            raise_translated(engine, error)
        return result

    def _call(
        self, name: str, arguments: Sequence[object], options: dict[str, object], caller: FrameType
    ) -> object:
        plain = {keyword: unwrapped(value) for keyword, value in options.items()}
        call = partial(getattr(self._raw, name), *map(unwrapped, arguments), **plain)
        if name not in _NAMING:
            return wrapped(self._guarded(call), self)
        relation = self._guarded(call_from, caller, call)
        self._guarded(self._router.before_reading, relation.sql_query())
        return wrapped(relation, self)

    def fetchone(self) -> Row:
        return self._guarded(self._raw.fetchone)

    def fetchall(self) -> list[Row]:
        return self._guarded(self._raw.fetchall)

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Row:
        if (row := self.fetchone()) is None:
            raise StopIteration
        return row

    @property
    def rowcount(self) -> int:
        return self._raw.rowcount if self._rowcount is None else self._rowcount

    def register(self, view_name: str, python_object: object) -> Self:
        self._guarded(self._raw.register, view_name, unwrapped(python_object))
        if isinstance(python_object, Relation) and self._router.mentions(python_object.sql_query()):
            self._router.engine.schema.note_change()
        return self

    def append(self, table_name: str, df: Any, *, by_name: bool = False) -> Self:
        """DuckDB's `append`, which here also feeds a stream."""
        target = quoted(table_name) if isinstance(table_name, str) else ""
        self._guarded(self._router.before_reading, target)
        mentions = self._router.mentions(target)
        is_pandas = any(kind.__module__.startswith("pandas") for kind in type(df).__mro__)
        if not (mentions.any_stream or (mentions and is_pandas)):
            vars(self)["_rowcount"] = None
            self._guarded(self._raw.append, table_name, df, by_name=by_name)
            return self
        rows = self._guarded(self._raw.from_df if is_pandas else self._raw.from_arrow, df)
        insert = f"INSERT INTO {target} {'BY NAME' if by_name else ''} {rows.sql_query()}"
        return self._run("execute", insert, None, sys._getframe(1))

    def appender(self, table: str, **options: Any) -> Appender:
        make = partial(self._raw.appender, table, **options)
        removes = options.get("action", "insert") != "insert"
        return Appender(self, make, str(table), removes, sys._getframe(1))

    def query_appender(self, dml: str, columns: Mapping[str, Any], **options: Any) -> Appender:
        make = partial(self._raw.query_appender, dml, columns, **options)
        text = f"{dml} {options.get('source') or ''}".strip()
        return Appender(self, make, text, removes=True, caller=sys._getframe(1))
