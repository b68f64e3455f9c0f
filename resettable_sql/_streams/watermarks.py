"""Reading a stream's WATERMARK clause."""

import math
from contextlib import closing
from fractions import Fraction

from .._engines.engine import Engine
from .._engines.model import Name
from .._predicates import Sandbox
from .._sql.conditions import unwrapped
from .._sql.lexer import Lexemes, is_bracketed, keys_at, split, text_of
from .._views.definition import Time
from ..errors import StatementError

_DAY = 86_400


def is_watermark(item: Lexemes) -> bool:
    return keys_at(item, 0, "watermark", "for")


def clause_for(column: str, kind: str) -> str:
    lateness = {"number": "60", "float": "60", "date": "INTERVAL 1 DAY"}.get(
        kind, "INTERVAL 1 HOUR"
    )
    return f"WATERMARK FOR {column} AS {column} - {lateness}"


def read_watermark(engine: Engine, shape: Name, item: Lexemes) -> tuple[Time, float]:
    """The time column and the lateness."""

    def refusal(reason: str) -> StatementError:
        return StatementError(f"Cannot use {text_of(item):.120}: {reason}.")

    if len(item) < 5 or not item[2].is_identifier or item[3].key != "as":
        raise refusal(f"write {clause_for('ts', 'timestamp')}, or AS ts for no lateness")
    column = item[2]
    if not (time_type := engine.streams.time_type(shape, column.value)):
        raise refusal(
            f"{column.text} must be a column that is declared a timestamp, date or number"
        )
    time, expression = Time(column.folded, time_type.kind, time_type.digits), unwrapped(item[4:])
    example = f"Write {clause_for(column.text, time.kind)}, or AS {column.text} for no lateness"
    if (change := _change_to(time.column, expression)) is None:
        raise refusal(f"it must subtract a constant from the column. {example}")
    lateness = _lateness(change, time.kind) if change else Fraction(0)
    if lateness is None or lateness < 0:
        raise refusal(
            f"the lateness must suit {time_type}, and be neither negative nor in months or years. "
            f"{example}"
        )
    ticks = float(lateness) if time.kind == "float" else math.floor(lateness * 10**time.digits)
    return time, ticks


def _change_to(column: str, expression: Lexemes) -> str | None:
    """What follows the column, such as `- 60`."""
    if expression and expression[0].folded == column:
        rest = expression[1:]
        if not rest or rest[0].key == "-":
            return text_of(rest)
    if is_bracketed(expression[1:]) and expression[0].key in ("date", "datetime"):  # as on SQLite
        match split(expression[2:-1]):
            case [[name], [modifier]] if name.folded == column and modifier.kind == "string":
                return f"+ INTERVAL {modifier.text}"
    return None


def _lateness(change: str, kind: str) -> Fraction | None:
    """In seconds for timestamps, and in days for dates. DuckDB reads it for both engines."""
    number = f"SELECT CAST(0 - (0 {change}) AS DECIMAL(38, 18))"
    span = f"(INTERVAL 0 DAY {change})"
    interval = f"SELECT -epoch_us({span}) WHERE year({span}) = 0 AND month({span}) = 0"
    units = {number: 1} if kind in ("number", "float") else {interval: 10**6}
    units = {number: 1, interval: _DAY * 10**6} if kind == "date" else units
    with closing(Sandbox()) as sandbox:
        for query, unit in units.items():
            for (value,) in [] if sandbox.failure(query) else sandbox.rows(query):
                return None if value is None else Fraction(value) / unit
    return None
