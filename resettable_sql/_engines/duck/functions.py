"""Registering the SQL functions on DuckDB.

Python cannot define an aggregate, and Arrow does not carry a key's SQL type or collation. So the
functions that take keys are temporary macros, which pass those facts to a private function.
"""

import re
import secrets
import threading
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import cache, partial

import duckdb
import pyarrow as pa
from duckdb.sqltypes import DuckDBPyType

from ..._functions import AGGREGATES, BUILD, FUNCTIONS, Function, aggregate_name, new_sampler
from ..._sketch import blob
from ..._sketch.arrays import Column
from ..._sketch.batch import Rows
from ..._sketch.keys import contiguous
from ..._sql.lexer import literal
from ...errors import Error, InputError
from ..messages import failing, tagged
from .types import COLLATED, as_keys, unfit_key_type

# Gives a BLOB back, or for a sketch the text that shows it.
SUMMARY = "_rs_summary"
# Never called. Its return type holds the identity of the database.
_IDENTITY = "_rs_identity"
# The key, if it has no collation. A constant takes that from CASE, so the test costs nothing a row.
_UNCOLLATED = (
    "CASE WHEN (CASE WHEN false THEN key ELSE 'a' END) IN ('A', chr(225)) "
    "OR (CASE WHEN false THEN key ELSE chr(233) END) = 'e' || chr(769) "
    f"THEN {failing(InputError(f'Cannot use this key: {COLLATED}.'.format('key')), 'duckdb')} "
    "ELSE key END"
)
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
                    null_handling="special", side_effects=updates,
                )  # fmt: skip
    create_macros(raw)
    return identity


def create_macros(raw: duckdb.DuckDBPyConnection) -> None:
    raw.execute(_macros()).fetchall()


def build_call(rows: str, key_type: str, collated: str, kind: str, f: str, options: str) -> str:
    """`rows` is a list of {key, weight}; the other arguments are SQL too."""
    return f"{BUILD}({rows}, {key_type}, {collated}, {literal(kind)}, {f}, {options})"


def _collated(keys: str) -> str:
    """SQL that tells whether a collation could make, or for tuples makes, two of the keys equal."""
    blank = f"left({keys}[1]::VARCHAR, 0)"
    probe = (
        f"coalesce({blank}, '') || 'a' IN ('A', chr(225)) OR {blank} || chr(233) = 'e' || chr(769)"
    )
    neighbours = (
        "len(list_filter(list_zip(_rs_s[:-2], _rs_s[2:]), lambda _rs_p: _rs_p[1] = _rs_p[2]))"
    )
    merged = _let(
        "_rs_s", f"list_sort({keys})", f"{neighbours} > len(_rs_s) - len(list_distinct(_rs_s))"
    )
    return (
        f"CASE WHEN typeof({keys}) = 'VARCHAR[]' THEN {probe} "
        f"WHEN typeof({keys}) LIKE '%(%VARCHAR%' THEN {merged} END"
    )


def _let(name: str, value: str, body: str) -> str:
    return f"list_transform([{value}], lambda {name}: {body})[1]"


@cache
def _macros() -> str:
    overloads: dict[str, list[str]] = {}
    for kind, parameters in AGGREGATES.items():
        weight, f = ", 'weight': weight" * ("weight" in parameters), "f" * ("f" in parameters)
        present = "[_rs_r.key FOR _rs_r IN _rs_rows IF _rs_r.key IS NOT NULL]"
        facts = "typeof(_rs_rows[1].key)", _let("_rs_k", present, _collated("_rs_k"))
        bodies = overloads[aggregate_name(kind)] = []
        for extra in ((), ("options",)):
            settings = kind, f or "NULL", extra[0] if extra else "NULL"
            rest = "".join(f", {name}" for name in (*parameters[1:], *extra))
            # A macro can serve as a window function only if it holds exactly one aggregate.
            call = build_call("_rs_rows", *facts, *settings)
            bodies.append(
                f"(key{rest}) AS " + _let("_rs_rows", f"list({{'key': key{weight}}})", call)
            )
            # That lambda copies the rows several times, and the usual types can do without it.
            for key_type, key in (("BIGINT", "key"), ("VARCHAR", _UNCOLLATED)):
                rows = f"list({{'key': {key}{weight}}})"
                call = build_call(rows, literal(key_type), "NULL", *settings)
                bodies.append(f"(key {key_type}{rest}) AS {call}")
    for function in filter(_takes_keys, FUNCTIONS):
        for count in range(function.required, len(function.parameters) + 1):
            signature = ", ".join(function.parameters[:count])
            present = "list_filter(keys, lambda _rs_e: _rs_e IS NOT NULL)"
            facts = "typeof(keys[1])", _let("_rs_k", present, _collated("_rs_k"))
            call = f"_rs_{function.name}({', '.join(facts)}, {signature})"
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
        keys, *weights = rows.flatten()
        sampler.add(Rows.checked(sampler.statistic, _keys(keys, key_type, collated), *weights))
    return blob.encode(sampler)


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
