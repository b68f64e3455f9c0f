"""Columns of different keys, of each kind that is matched in its own way."""

from decimal import Decimal

import numpy as np
import pyarrow as pa

from resettable_sql._sketch import mixed
from resettable_sql._sketch.keys import tuples

COUNT = 6000


def texts():
    # Every length around a word's, with the differing bytes at the front, inside and at the end.
    return [("x" * (n % 7) + str(n) + "\0" * (n % 31)) if n else "" for n in range(COUNT)]


# COUNT different keys each.
UNIVERSES = {
    "integer": lambda: pa.array((np.arange(COUNT) - 9) << 40),
    "float": lambda: pa.array(np.arange(COUNT, dtype="f4") / 4),
    "date": lambda: pa.array(np.arange(COUNT, dtype="i4")).view(pa.date32()),
    "decimal": lambda: pa.array([Decimal((n // 2) + (n % 2 << 64)) for n in range(COUNT)]),
    "text": lambda: pa.array(texts()),
    "short text": lambda: pa.array([str(n // 3) + "\0" * (n % 3) for n in range(COUNT)]),
    "long text": lambda: pa.array(["x" * (n % 200) + str(n) for n in range(COUNT)]),
    "alike at both ends": lambda: pa.array(["x" * 64 + str(n) + "x" * 64 for n in range(COUNT)]),
    "tuple": lambda: tuples(
        [
            pa.array(np.arange(COUNT), mask=np.arange(COUNT) % 2 == 0),
            pa.array(texts(), mask=np.arange(COUNT) % 2 == 1),
            pa.nulls(COUNT),
            pa.array([{"a": None} if n % 3 else None for n in range(COUNT)]),
        ]
    ),
    "mixed": lambda: mixed.from_values(
        [(n, n + 0.5, str(n // 4), str(n // 4).encode())[n % 4] for n in range(COUNT)]
    ),
}
