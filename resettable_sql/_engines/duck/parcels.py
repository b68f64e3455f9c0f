"""Handing BLOBs to a statement through a function.

DuckDB prints each parameter while it plans, which for a sketch takes as long as all the rest.
"""

import secrets
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from operator import getitem

PARCEL = "_rs_parcel"
_waiting: dict[int, bytes] = {}
# It runs no Python code, in which DuckDB would take a Ctrl-C for the function's error.
collect = partial(getitem, _waiting)


@contextmanager
def parcels(blobs: Sequence[bytes]) -> Iterator[list[int]]:
    """Gives a ticket for each. They are random, since any query can call the function."""
    issued = {secrets.randbits(63): blob for blob in blobs}
    try:
        _waiting.update(issued)
        yield list(issued)
    finally:
        for ticket in issued:
            _waiting.pop(ticket, None)
