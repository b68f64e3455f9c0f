"""Times as int64 ticks in the same order: the one mapping, for Python and for SQL."""

import math
from dataclasses import dataclass
from datetime import UTC, date, datetime, timedelta
from decimal import Decimal
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from ..errors import InputError
from . import mixed
from .alignment import exactly
from .arrays import Column, ColumnType, Ticks, as_mask, fixed_width_values
from .keys import canonical

# No time is either of these. As cutoffs, the first drops nothing and the second everything.
NO_TIME, END_OF_TIME = -(2**63), 2**63 - 1
OLDEST_TIME = 1 - END_OF_TIME
# A kind's position is its code in the BLOB. Each has the digits after the point that it may have.
KINDS = {"number": range(39), "float": [0], "date": [0], "timestamp": [6, 9], "timestamptz": [6, 9]}
_INFINITE_DAY = 2**31 - 1
_ZONED = r"[T ]\d\d.*(Z|[+-]\d\d(:?\d\d)?)$"
_NOUNS = {
    "float": "floats",
    "date": "dates",
    "timestamp": "timestamps without a zone",
    "timestamptz": "timestamps with a zone",
}


@dataclass(frozen=True)
class TimeType:
    """What a tick stands for."""

    kind: str
    digits: int = 0

    def __post_init__(self) -> None:
        if self.digits not in KINDS[self.kind]:
            raise ValueError("digits")

    @classmethod
    def of(cls, found: ColumnType) -> "TimeType":
        if types.is_timestamp(found):
            return cls("timestamptz" if found.tz else "timestamp", 9 if found.unit == "ns" else 6)
        if types.is_integer(found) or (types.is_decimal(found) and 0 <= found.scale <= 38):
            return cls("number", getattr(found, "scale", 0))
        if types.is_floating(found):
            return cls("float")
        if types.is_date(found):
            return cls("date")
        if found in (pa.string(), pa.large_string(), pa.string_view()):
            return cls("timestamp", 6)
        raise InputError(
            f"Cannot use times of type {found!s:.200}. Use timestamps, dates, numbers or ISO text."
        )

    def __str__(self) -> str:
        if self.kind == "number":
            return f"decimals of scale {self.digits}" if self.digits else "integers"
        return _NOUNS[self.kind] + (", in nanoseconds" if self.digits == 9 else "")

    @property
    def arrow(self) -> ColumnType:
        if self.kind == "number":
            return pa.decimal128(38, self.digits) if self.digits else pa.int64()
        if self.digits:
            zone = "UTC" if self.kind == "timestamptz" else None
            return pa.timestamp("ns" if self.digits == 9 else "us", zone)
        return pa.float64() if self.kind == "float" else pa.date32()

    @property
    def _is_numeric(self) -> bool:
        return self.kind in ("number", "float")

    @property
    def _tick(self) -> Fraction:
        """In seconds, or in units for a number."""
        return Fraction(86400) if self.kind == "date" else Fraction(1, 10**self.digits)

    def _comparable(self, column: Column, what: str) -> Column:
        """The column with any text parsed, if it can be compared with times of this type."""
        found, text = TimeType.of(column.type), types.is_large_string(column.type)
        zones_agree = text or (found.kind == "timestamptz") == (self.kind == "timestamptz")
        if found._is_numeric != self._is_numeric or not zones_agree:
            raise InputError(
                f"The times are {self}, which do not compare with {'text' if text else found}. "
                f"Give {what} the same type."
            )
        if not text:
            return column
        return _parsed(column).view(
            pa.timestamp("us", "UTC" if self.kind == "timestamptz" else None)
        )

    def cutoff(self, bound: Column, inclusive: bool = False) -> int:
        """The tick below which the times are less than one value or, if `inclusive`, at most it."""
        bound = _plain(bound)
        if bound.null_count:
            return NO_TIME
        bound = self._comparable(bound, "the cutoff")
        found = TimeType.of(bound.type)
        if found._is_numeric:
            value = bound[0].as_py()
        else:
            [tick] = _ticks(bound).tolist()
            value = tick * (math.inf if abs(tick) >= _infinity(bound.type) else found._tick)
        if math.isnan(value):
            raise InputError("The cutoff is NaN. Give a time, or NULL to delete nothing.")
        if math.isinf(value):
            return END_OF_TIME if value > 0 else NO_TIME
        if self.kind == "float":
            return int(_float_ticks(np.array([float(value)]))[0]) + inclusive
        # A small float stands for the decimal that it prints as, as it does among keys.
        printed = isinstance(value, float) and abs(value) < 2**53
        ticks = Fraction(repr(value) if printed else value) / self._tick
        return min(
            max(math.floor(ticks) + 1 if inclusive else math.ceil(ticks), NO_TIME), END_OF_TIME
        )

    def value(self, tick: int) -> int | float | Decimal | date:
        """To the microsecond. Raises OverflowError outside the years 1 to 9999."""
        if self.kind == "number":
            return Decimal(f"{tick}e-{self.digits}") if self.digits else tick
        if self.kind == "float":
            return math.copysign(float(np.int64(abs(tick)).view(np.float64)), tick)
        if self.kind == "date":
            return date(1970, 1, 1) + timedelta(tick)
        start = datetime(1970, 1, 1, tzinfo=UTC if self.kind == "timestamptz" else None)
        return start + timedelta(microseconds=tick // 10 ** (self.digits - 6))

    def text(self, tick: int) -> str:
        if self._is_numeric:
            return format(self.value(tick), "f" if self.digits else "")
        unit = {0: "D", 6: "us", 9: "ns"}[self.digits]
        text = str(np.array(tick, f"M8[{unit}]")).replace("T", " ")
        text = text.rstrip("0").rstrip(".") if self.digits else text
        return text + ("+00:00" if self.kind == "timestamptz" else "")


class Times(NamedTuple):
    type: TimeType
    ticks: Ticks

    @classmethod
    def of(cls, column: Column, time_type: TimeType | None = None) -> "Times":
        """Convert exactly or not at all, to the type that suits the column unless one is given."""
        column = _plain(column)
        if not len(column):
            return cls(time_type or TimeType("number"), np.empty(0, np.int64))
        if column.null_count:
            raise _unusable("NULL")
        if column.type == mixed.MIXED:
            time_type, ticks = time_type or TimeType("float"), np.empty(len(column), np.int64)
            for field in column.flatten():
                ticks[as_mask(field.is_valid())] = cls.of(field.drop_null(), time_type).ticks
            return cls(time_type, ticks)
        time_type = time_type or TimeType.of(column.type)
        column = time_type._comparable(column, "the new times")
        if column.type != time_type.arrow:
            if types.is_temporal(column.type) or types.is_floating(column.type):
                _finite_ticks(column)
            if (converted := exactly(column, time_type.arrow)) is None:
                raise InputError(
                    f"The times are {time_type}, and these {TimeType.of(column.type)} do not all "
                    "fit that type. Round them to it, or start again with a type that holds them."
                )
            column = converted
        return cls(time_type, _finite_ticks(column))

    def at(self, rows: slice | np.ndarray) -> "Times":
        return Times(self.type, self.ticks[rows])


def _plain(column: Column) -> Column:
    try:
        column = canonical(column)
    except InputError:
        TimeType.of(column.type)
        raise _unusable("out of range") from None
    return mixed.narrowed(column) if column.type == mixed.MIXED else column


def _parsed(text: Column) -> Column:
    """To the microsecond, and in UTC unless it gives an offset, as SQLite reads it."""
    naive, zoned = pa.timestamp("us"), pa.timestamp("us", "UTC")
    try:
        return text.cast(naive)
    except pa.ArrowInvalid:
        text = pc.replace_substring_regex(text, r"(\.\d{6})\d+", r"\1")
        text = pc.replace_substring_regex(text, r"(:[\d.]+) ([Z+-])", r"\1\2")
    has_zone = pc.match_substring_regex(text, _ZONED)
    try:
        in_utc = pc.if_else(has_zone, text, None).cast(zoned).view(naive)
        return pc.coalesce(in_utc, pc.if_else(has_zone, None, text).cast(naive))
    except pa.ArrowInvalid as error:
        found = str(error).partition("string: ")[2].rpartition(" as a scalar")[0]
        raise InputError(
            f"Cannot read {found:.80} as a time. Use ISO text, such as '2025-01-31 23:59:59'."
        ) from None


def _infinity(column_type: ColumnType) -> int:
    """The least tick that is no time. DuckDB gives its infinities the largest values."""
    if types.is_floating(column_type):
        return int(np.float64(np.inf).view(np.int64))
    return _INFINITE_DAY if types.is_date(column_type) else END_OF_TIME


def _finite_ticks(column: Column) -> Ticks:
    ticks, infinity = _ticks(column), _infinity(column.type)
    if not -infinity < ticks.min() <= ticks.max() < infinity:
        numbers = types.is_integer(column.type) or types.is_decimal(column.type)
        raise _unusable("beyond 64 bits" if numbers else "infinite or NaN")
    return ticks


def _ticks(column: Column) -> Ticks:
    if types.is_floating(column.type):
        return _float_ticks(fixed_width_values(column, f"f{column.type.byte_width}"))
    if types.is_decimal(column.type):
        low, high = fixed_width_values(column, "V16").view(np.int64).reshape(-1, 2).T
        return np.where(high == low >> 63, low, END_OF_TIME)
    return fixed_width_values(column, f"i{column.type.byte_width}").astype(np.int64, copy=False)


def _float_ticks(values: np.ndarray) -> Ticks:
    bits = values.astype(np.float64, copy=False).view(np.int64)
    return np.where(bits < 0, -(bits & END_OF_TIME), bits)


def _unusable(fault: str) -> InputError:
    return InputError(f"Found a time that is {fault}. Filter out or correct such rows.")
