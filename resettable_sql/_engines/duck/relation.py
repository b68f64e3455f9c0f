"""Relations that raise the package's errors as the wrapper does, and print no sample."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import duckdb

from ..messages import recovered
from .functions import SUMMARY
from .types import quoted

_PRINTERS = "__repr__ __str__ show"
_READERS = "df fetchall fetchdf fetchnumpy materialize pl to_arrow_table to_df to_dicts"


def _translating(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def read(*arguments: Any, **options: Any) -> Any:
        try:
            return method(*arguments, **options)
        except duckdb.Error as error:
            if (ours := recovered(str(error))) is None:
                raise
            raise ours from None

    return read


def _summarising(method: Callable[..., Any]) -> Callable[..., Any]:
    @wraps(method)
    def show(relation: Any, *arguments: Any, **options: Any) -> Any:
        if "BLOB" in relation.types:
            items = (
                (f"{SUMMARY}(#{place})" if kind == "BLOB" else f"#{place}") + f" AS {quoted(name)}"
                for place, (name, kind) in enumerate(
                    zip(relation.columns, relation.types, strict=True), 1
                )
            )
            relation = relation.project(", ".join(items))
        return method(relation, *arguments, **options)

    return show


_BASE = duckdb.DuckDBPyRelation
_Relation = type(
    _BASE.__name__,
    (_BASE,),
    {"__slots__": ()}
    | {
        name: _translating(getattr(_BASE, name))
        for name in _READERS.split()
        if hasattr(_BASE, name)
    }
    | {name: _translating(_summarising(getattr(_BASE, name))) for name in _PRINTERS.split()},
)


def with_translated_errors(relation: Any) -> Any:
    if type(relation) is _BASE:
        relation.__class__ = _Relation
    return relation
