"""Registering the SQL functions on DuckDB.

Python cannot define an aggregate, and Arrow does not carry a key's SQL type or collation. So the
functions that take keys are temporary macros, which pass those facts to a private function.

DuckDB keeps a volatile function out of window orders and aliases, and may call any other more than
once. So an aggregate draws a random bit for each row while it gathers them, and its function takes
its coins from those bits and a secret: a group is drawn once, however often it is asked for.
"""

import hashlib
import re
import secrets
import threading
from collections.abc import Callable, Iterable
from dataclasses import replace
from decimal import Decimal
from functools import cache, partial

import duckdb
import numpy as np
import pyarrow as pa
from duckdb.sqltypes import BIGINT, BLOB, DuckDBPyType

from ..._functions import AGGREGATES, BUILD, FUNCTIONS, Function, aggregate_name, new_sampler
from ..._sketch import blob
from ..._sketch.arrays import Column, as_mask
from ..._sketch.batch import Rows
from ..._sketch.keys import contiguous
from ..._sketch.sampler import Sampler
from ..._sql.lexer import literal
from ...errors import Error, InputError
from ..messages import tagged
from .parcels import PARCEL, collect
from .types import COLLATED, as_keys, unfit_key_type

# Gives a BLOB back, or for a sketch the text that shows it.
SUMMARY = "_rs_summary"
# Never called. Its return type holds the identity of the database.
_IDENTITY = "_rs_identity"
# What the aggregates call. Stored views call BUILD, which draws afresh each time.
_BUILD_ONCE = f"{BUILD}_once"
# setseed() repeats random(), and one hash() mixes its arguments too little.
_BIT = "hash(hash(random(), now(), current_query_id())) % 2 = 0"
_SECRET = secrets.token_bytes(32)
_registering = threading.Lock()


def register(raw: duckdb.DuckDBPyConnection) -> str:
    """Gives a text that tells this database from any other in the process."""
    # A transaction of our own: functions that are rolled back cannot be registered again.
    with _registering, raw.cursor() as session:
        probe = session.execute(f"SELECT json_serialize_plan('SELECT {_IDENTITY}()')").fetchall()
        if found := re.search(r"_rs_id_\w+", probe[0][0]):
            identity = found[0]
        else:
            identity = f"_rs_id_{secrets.token_hex(8)}"
            marker = _IDENTITY, _udfs()[0][1], f"STRUCT({identity} BOOLEAN)", False
            for name, call, returns, updates in [*_udfs(), marker]:
                session.create_function(  # type: ignore[call-overload]
                    name, call, None, returns, type="arrow" if updates else "native",
                    null_handling="special", side_effects=updates and name != _BUILD_ONCE,
                )  # fmt: skip
            session.create_function(PARCEL, collect, [BIGINT], BLOB, side_effects=True)
    create_macros(raw)
    return identity


def create_macros(raw: duckdb.DuckDBPyConnection) -> None:
    raw.execute(_macros()).fetchall()


def build_call(rows: str, key_type: str, collated: str, kind: str, f: str, options: str) -> str:
    """`rows` is a list of {key, weight}; the other arguments are SQL too."""
    return f"{BUILD}({rows}, {key_type}, {collated}, {literal(kind)}, {f}, {options})"


def has_collation(text: str) -> str:
    """SQL that tells it from the value's type, even for NULL."""
    blank = f"coalesce(left(({text})::VARCHAR, 0), '')"
    return f"{blank} || 'a' IN ('A', chr(225)) OR {blank} || chr(233) = 'e' || chr(769)"


def _facts(first: str, present: str) -> str:
    """SQL for the keys' type, and for whether a collation could make two of them equal.

    Tuples with text in them are sorted, to see whether one does.
    """
    neighbours = (
        "len(list_filter(list_zip(_rs_s[:-2], _rs_s[2:]), lambda _rs_p: _rs_p[1] = _rs_p[2]))"
    )
    merged = _let(
        "_rs_s", f"list_sort({present})", f"{neighbours} > len(_rs_s) - len(list_distinct(_rs_s))"
    )
    return (
        f"typeof({first}), CASE WHEN typeof({first}) = 'VARCHAR' THEN {has_collation(first)} "
        f"WHEN typeof({first}) LIKE '%(%VARCHAR%' THEN {merged} END"
    )


def _let(name: str, value: str, body: str) -> str:
    return f"invoke(lambda {name}: {body}, {value})"


@cache
def _macros() -> str:
    overloads: dict[str, list[str]] = {}
    # HAVING takes _rs_r.key for a column.
    keys = "[_rs_r['key'] FOR _rs_r IN _rs_rows IF _rs_r['key'] IS NOT NULL]"
    facts = _facts("_rs_rows[1]['key']", keys)
    for kind, parameters in AGGREGATES.items():
        weight = ", 'weight': weight" * ("weight" in parameters)
        # A macro can serve as a window function only if it holds exactly one aggregate.
        rows = f"list({{'bit': {_BIT}, 'key': key{weight}}})"
        for names in (parameters, (*parameters, "options")):
            f, options = (name if name in names else "NULL" for name in ("f", "options"))
            call = f"{_BUILD_ONCE}(_rs_rows, {facts}, {literal(kind)}, {f}, {options})"
            body = f"({', '.join(names)}) AS {_let('_rs_rows', rows, call)}"
            overloads.setdefault(aggregate_name(kind), []).append(body)
    facts = _facts("keys[1]", "list_filter(keys, lambda _rs_k: _rs_k IS NOT NULL)")
    for function in filter(_takes_keys, FUNCTIONS):
        for count in range(function.required, len(function.parameters) + 1):
            signature = ", ".join(function.parameters[:count])
            call = f"_rs_{function.name}({facts}, {signature})"
            overloads.setdefault(function.name, []).append(f"({signature}) AS {call}")
    return ";".join(
        f"CREATE OR REPLACE TEMP MACRO {name}{', '.join(bodies)}"
        for name, bodies in overloads.items()
    )


def _takes_keys(function: Function) -> bool:
    return "keys" in function.parameters


@cache
def _udfs() -> list[tuple[str, Callable[..., object], str, bool]]:
    """Cached for the life of the process: DuckDB calls them after their connection is gone."""
    udfs = [(BUILD, _on_arrow(_build), "BLOB", True)]
    udfs.append((_BUILD_ONCE, _on_arrow(_build_once), "BLOB", True))
    udfs.append((SUMMARY, _on_values(_summary), "BLOB", False))
    for function in FUNCTIONS:
        name, call = function.name, partial(function)
        if _takes_keys(function):
            name, call = f"_rs_{name}", partial(_call_with_keys, function)
        # Arrow keeps lists as columns, but costs each query most of a millisecond.
        udf = _on_arrow(call) if function.updates else _on_values(call)
        udfs.append((name, udf, function.returns, function.updates))
    return udfs


def _on_values(call: Callable[..., object]) -> Callable[..., object]:
    def udf(*values: object) -> object:
        try:
            return call(*(float(v) if isinstance(v, Decimal) else v for v in values))
        except Error as error:
            raise tagged(error) from None

    return udf


def _on_arrow(call: Callable[..., object]) -> Callable[..., Column]:
    on_values = _on_values(call)

    def udf(*columns: Column) -> Column:
        rows = zip(*map(_cells, columns), strict=True) if columns else [()]
        return pa.array([on_values(*row) for row in rows], pa.large_binary())

    return udf


def _cells(column: Column) -> Iterable[object]:
    """Lists stay in Arrow, and the rest become Python values."""
    if hasattr(column.type, "value_field"):
        return (cell.values for cell in contiguous(column))
    values: list[object] = column.to_pylist()
    return values


def _summary(value: bytes | None) -> bytes | None:
    text = value and blob.summary(value)
    return text.encode() if text else value


def _build(
    rows: Column | None, key_type: str, collated: bool | None, kind: str, f: object, options: object
) -> bytes:
    sampler = new_sampler(kind, f, options)
    if rows is not None:
        _add(sampler, key_type, collated, *rows.flatten())
    return blob.encode(sampler)


def _build_once(
    rows: Column | None, key_type: str, collated: bool | None, kind: str, f: object, options: object
) -> bytes:
    sampler = new_sampler(kind, f, options)
    given = sampler.options
    if rows is not None:
        bits, *columns = rows.flatten()
        # Coins are drawn only beyond the capacity, and so from over a thousand bits.
        if given.seed is None and len(rows) > given.capacity:
            # Sketches that differ only in their arguments share one list.
            label = f"{sampler.statistic} {given} {len(rows)}".encode()
            drawn = label + np.packbits(as_mask(bits)).tobytes()
            seed = hashlib.blake2b(drawn, digest_size=8, key=_SECRET).digest()
            sampler.options = replace(given, seed=int.from_bytes(seed))
        _add(sampler, key_type, collated, *columns)
        sampler.options = given
    return blob.encode(sampler)


def _add(
    sampler: Sampler, key_type: str, collated: bool | None, keys: Column, *weights: Column
) -> None:
    sampler.add(Rows.checked(sampler.statistic, _keys(keys, key_type, collated), *weights))


def _call_with_keys(
    function: Function, key_type: str, collated: bool | None, sketch: object, *lists: Column
) -> object:
    columns = [pa.nulls(0) if cell is None else cell for cell in lists]
    for name, column in zip(function.parameters[1:], columns, strict=False):
        if not isinstance(column, pa.Array):
            raise InputError(f"{function.name} takes a list of {name}, found one value. Write [x].")
    return function(sketch, _keys(columns[0], key_type, collated), *columns[1:])


def _keys(column: Column, type_text: str, collated: bool | None) -> Column:
    if column.null_count == len(column):
        return pa.nulls(len(column))
    sql_type = _parsed_type(type_text)
    if reason := (COLLATED.format("key") if collated else unfit_key_type(sql_type, "key")):
        raise InputError(f"Cannot use this key: {reason}.")
    return as_keys(column, sql_type)


@cache
def _parsed_type(text: str) -> DuckDBPyType:
    # A function must not use the connection that called it.
    with duckdb.connect() as private:
        return private.sqltype(text)
