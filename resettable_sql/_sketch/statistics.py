"""The functions f whose sum over the keys a sketch estimates."""

import re
from dataclasses import dataclass

import numpy as np

from ..errors import InputError
from .arrays import Floats, Indices

# A name's position is its code in the BLOB.
NAMES = ("card", "sum", "sqrt", "pow", "log1p", "softcap", "cap")
_CAP_RANGE = (1e-100, 1e100)
_CALL = re.compile(r"\s*(\w+)\s*(?:\(([^()]*)\)\s*)?")


@dataclass(frozen=True)
class Statistic:
    name: str
    parameter: float = 0.0

    def __post_init__(self) -> None:
        if self.name == "pow":
            if not 0 < self.parameter < 1:
                raise InputError(
                    f"The exponent in {self} must lie strictly between 0 and 1. "
                    "Use a card sketch for 0 and a sum sketch for 1."
                )
        elif self.name in ("softcap", "cap"):
            if not _CAP_RANGE[0] <= self.parameter <= _CAP_RANGE[1]:
                raise InputError(f"The cap in {self} is out of range. Use 1e-100 to 1e100.")
        elif self.parameter != 0:
            raise InputError(f"{self.name} takes no parameter, found {self.parameter}. Remove it.")

    @classmethod
    def parse(cls, text: object) -> "Statistic":
        found = _CALL.fullmatch(text) if isinstance(text, str) and len(text) < 200 else None
        name, argument = (found[1].lower(), found[2]) if found else ("", None)
        if name in NAMES and (argument is not None) == takes_parameter(name):
            try:
                parameter = float(argument) if argument is not None else 0.0
            except ValueError:
                pass
            else:
                return cls(name, parameter)
        raise InputError(
            f"Unknown statistic {text!r:.80}. Use 'card', 'sum', 'sqrt', 'pow(0.3)', 'log1p', "
            "'softcap(5)' or 'cap(5)', with your own number."
        )

    def __str__(self) -> str:
        if takes_parameter(self.name):
            return f"{self.name}({repr(self.parameter).removesuffix('.0')})"
        return self.name

    @property
    def kind(self) -> str:
        """The family that names its SQL functions: card, sum or concave."""
        return self.name if self.name in ("card", "sum") else "concave"

    @property
    def weighted(self) -> bool:
        return self.name != "card"

    def __call__(self, values: Floats) -> Floats:
        match self.name:
            case "card":
                return (values > 0).astype(np.float64)
            case "sum":
                return values
            case "sqrt":
                return np.sqrt(values)
            case "pow":
                return values**self.parameter
            case "log1p":
                return np.log1p(values)
            case "softcap":
                return self._scaled(np.expm1, values)
            case _:
                return np.minimum(values, self.parameter)

    def totals(self, values: Floats, offsets: Indices) -> Floats:
        """The statistic of each run of values. A run gives the same bits alone as among others."""
        totals, filled = np.zeros(len(offsets) - 1), offsets[:-1] < offsets[1:]
        totals[filled] = np.add.reduceat(self(values[: offsets[-1]]), offsets[:-1][filled])
        return totals

    def inverse(self, levels: Floats) -> Floats:
        """The age at which f first reaches each level."""
        match self.name:
            case "card":
                return np.zeros_like(levels)
            case "sum" | "cap":
                return levels
            case "sqrt":
                return levels * levels
            case "pow":
                return levels ** (1 / self.parameter)
            case "log1p":
                return np.expm1(levels)
            case _:
                return self._scaled(np.log1p, levels)

    def _scaled(self, curve: np.ufunc, values: Floats) -> Floats:
        """-C curve(-value / C), which is the value itself where value / C would underflow."""
        scaled: Floats = -self.parameter * curve(-values / self.parameter)
        if self.parameter > 1e10:  # Under a smaller C, only values below 1e-297 underflow.
            return np.where(values < self.parameter * 1e-20, values, scaled)
        return scaled

    def survival(self, ages: Floats, gains: Floats) -> Floats:
        """f'(age + gain) / f'(age) for gains above 0, in closed form as the slopes underflow."""
        match self.name:
            case "card":
                return np.zeros_like(ages)
            case "sum":
                return np.ones_like(ages)
            case "sqrt":
                return np.sqrt(ages / (ages + gains))
            case "pow":
                return (ages / (ages + gains)) ** (1 - self.parameter)
            case "log1p":
                return (1 + ages) / (1 + ages + gains)
            case "softcap":
                return np.exp(-gains / self.parameter)
            case _:
                return (ages + gains < self.parameter).astype(np.float64)


def takes_parameter(name: str) -> bool:
    return name in ("pow", "softcap", "cap")


def statistic_of(kind: str, function: object = None) -> Statistic:
    """The statistic that robust_<kind>_sketch builds; `function` is the concave one's f."""
    statistic = Statistic.parse(function if kind == "concave" else kind)
    if statistic.kind != kind:
        raise InputError(
            f"robust_concave_sketch takes a concave function, found '{statistic}'. "
            f"Use robust_{statistic.kind}_sketch."
        )
    return statistic
