"""Relations whose rows, read later, raise the package's errors as the wrapper does."""

from collections.abc import Callable
from functools import wraps
from typing import Any

import duckdb

from ..messages import recovered

_READERS = (
    "__repr__ __str__ df fetchall fetchdf fetchnumpy materialize pl show "
    "to_arrow_table to_df to_dicts"
)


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


_BASE = duckdb.DuckDBPyRelation
_Relation = type(
    _BASE.__name__,
    (_BASE,),
    {"__slots__": ()}
    | {
        name: _translating(getattr(_BASE, name))
        for name in _READERS.split()
        if hasattr(_BASE, name)
    },
)


def with_translated_errors(relation: Any) -> Any:
    if type(relation) is _BASE:
        relation.__class__ = _Relation
    return relation
