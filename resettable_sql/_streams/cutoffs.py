"""The tests `time < c` of a DELETE, each computed once and apart from any sample."""

from dataclasses import dataclass
from typing import NamedTuple

from .._engines.engine import Engine
from .._sql.conditions import Condition, Junction, Plain, Test, outside_cases, unwrapped
from .._sql.expressions import is_operand
from .._sql.lexer import fold_case, scan, text_of
from .._sql.parameters import Values
from .._views.targets import Target
from .clock import cutoff, explained
from .syntax import Deletion


@dataclass(frozen=True)
class Cutoff(Test):
    """True for the rows whose ticks are below `before`."""

    before: int


class Bound(NamedTuple):
    text: str
    inclusive: bool


def upper_bound(test: Test, column: str, alias: str, dialect: str) -> Bound | None:
    """What the test holds the column below, if that is all that it does."""
    lexemes = list(scan(test.text, dialect)) if isinstance(test, Plain) else []
    for at, sign in outside_cases(lexemes):
        if sign.key in ("<", "<=", ">", ">="):
            sides = lexemes[:at], lexemes[at + 1 :]
            less, more = sides if sign.key[0] == "<" else reversed(sides)
            name = [lexeme.folded for lexeme in unwrapped(less)]
            if name in ([column], [fold_case(alias), ".", column]) and is_operand(more):
                return Bound(text_of(more), sign.key.endswith("="))
    return None


def with_cutoffs(
    engine: Engine, target: Target, deletion: Deletion, values: Values, condition: Condition
) -> Condition:
    """None is looked for under NOT, where it would take a key's newest rows."""
    if isinstance(condition, Junction):
        if condition.operator == "NOT":
            return condition
        parts = (with_cutoffs(engine, target, deletion, values, part) for part in condition.parts)
        return Junction(condition.operator, tuple(parts))
    time = target.time
    if not time or condition.columns != {time.column}:
        return condition
    bound = upper_bound(condition, time.column, deletion.alias, engine.sql.name)
    if not bound or engine.schema.bind_error(f"{deletion.prefix} SELECT {bound.text}", values):
        return condition  # both sides read the time
    query = f"{deletion.prefix} SELECT ({bound.text}) AS _rs_value"
    with explained(f"A DELETE on {target.subject} cannot use {condition.shown}"):
        before = cutoff(engine, target.stream, query, values, bound.inclusive)
    return Cutoff(condition.text, frozenset(), before)
