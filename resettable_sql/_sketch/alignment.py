"""Bringing new keys and held keys to one type, without merging or splitting any.

The choice rests on the held keys' type and never on their values, which are secret.
"""

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from ..errors import InputError
from . import mixed
from .arrays import Column, ColumnType
from .keys import is_tuple, with_members

NO_KEYS = pa.nulls(0)
_INTEGER_DIGITS = 20
_WHOLE_RANGE = {pa.float32(): 2.0**24, pa.float64(): 2.0**53}


def aligned(held: Column, new: Column) -> tuple[Column, Column]:
    """Both canonical columns, in one type."""
    loose = new.type == mixed.MIXED
    if loose:
        new = mixed.narrowed(new)
    if is_tuple(new.type) and (is_tuple(held.type) or types.is_null(held.type)):
        return _aligned_tuples(held, new)
    if held.type == new.type:
        return held, new
    if new.null_count == len(new) and not types.is_null(held.type):
        return held, pa.nulls(len(new), held.type)
    if types.is_null(held.type):
        return pa.nulls(len(held), new.type), new
    if held.type == mixed.MIXED and _is_number(new.type) and not mixed.holds(new.type):
        new = exactly(new, pa.int64()) or exactly(new, pa.float64()) or new
    if (loose or held.type == mixed.MIXED) and mixed.holds(held.type) and mixed.holds(new.type):
        return mixed.widened(held), mixed.widened(new)
    if _comparable(held.type, new.type):
        if (converted := exactly(new, held.type)) is not None:
            return held, converted
        wider = _wider(held.type, new.type)
        if wider is not None and (converted := exactly(new, wider)) is not None:
            # Unchecked, since the type has room and an error could quote a held key.
            return held.cast(wider, safe=False), converted
    raise _mismatch(held.type, new.type)


def _aligned_tuples(held: Column, new: Column) -> tuple[Column, Column]:
    members = new.flatten()
    if types.is_null(held.type):
        names, held_members = new.type, [pa.nulls(len(held)) for _ in members]
    elif held.type.num_fields == len(members):
        names, held_members = held.type, held.flatten()
        wanted, given = ([name.lower() for name in t.names] for t in (held.type, new.type))
        if len(set(wanted)) < len(wanted):
            wanted, given = held.type.names, new.type.names
        if len(set(wanted)) == len(wanted) and set(wanted) == set(given):
            members = [members[given.index(name)] for name in wanted]
    else:
        raise _mismatch(held.type, new.type)
    left, right = zip(*map(aligned, held_members, members), strict=True)
    return with_members(held, left, names), with_members(new, right, names)


def _is_number(key_type: ColumnType) -> bool:
    return any(test(key_type) for test in (types.is_integer, types.is_floating, types.is_decimal))


def _comparable(held: ColumnType, new: ColumnType) -> bool:
    if not types.is_temporal(held):
        return _is_number(held) and _is_number(new)
    if types.is_temporal(new):
        same_zone = getattr(held, "tz", None) == getattr(new, "tz", None)
        return same_zone and types.is_time(held) == types.is_time(new)
    return bool(new == pa.large_string())


def exactly(column: Column, target: ColumnType) -> Column | None:
    """The column in the target type, or None if that would change a value."""
    try:
        converted = _cast(column, target)
        if column.type == pa.large_string():
            return converted
        restored = _cast(converted, column.type)
    except (pa.ArrowInvalid, pa.ArrowNotImplementedError):
        if types.is_integer(column.type) and types.is_decimal(target):
            # Arrow refuses by type where the values may still fit.
            return exactly(column.cast(pa.decimal128(_INTEGER_DIGITS, 0)), target)
        return None
    same = pc.equal(restored, column)
    if types.is_floating(column.type):
        same = pc.or_(same, pc.is_nan(column))
    return converted if pc.all(same, min_count=0).as_py() else None


def _cast(column: Column, target: ColumnType) -> Column:
    """A float stands for the decimal that it prints as, so that 0.1 is one key in both types."""
    if types.is_floating(column.type) and types.is_decimal(target):
        floats, converted = column, column.cast(pa.string()).cast(target)
    elif types.is_decimal(column.type) and types.is_floating(target):
        floats = converted = column.cast(pa.string()).cast(target)
    else:
        return column.cast(target)
    if pc.any(pc.greater(pc.abs(floats), _WHOLE_RANGE[floats.type])).as_py():
        raise pa.ArrowInvalid("a float this large prints as another whole number")
    return converted


def _wider(held: ColumnType, new: ColumnType) -> ColumnType | None:
    """A type that holds every value of the held type, and may hold the new keys."""
    if held == pa.float32():
        # The decimal 0.1 would be one key before the widening, and another after it.
        return None if types.is_decimal(new) else pa.float64()
    if not _is_number(held) or types.is_floating(held) or types.is_floating(new):
        return None
    shapes = [
        (t.precision - t.scale, t.scale) if types.is_decimal(t) else (_INTEGER_DIGITS, 0)
        for t in (held, new)
    ]
    digits, scale = map(max, zip(*shapes, strict=True))
    return pa.decimal128(digits + scale, scale) if digits + scale <= 38 else None


def _mismatch(held: ColumnType, new: ColumnType) -> InputError:
    held_name, new_name = (str(t).replace("large_", "") for t in (held, new))
    return InputError(
        f"The sketch holds keys of type {held_name}, and these keys of type {new_name} "
        "do not all fit it. Cast them to the type that the sketch was built from."
    )
