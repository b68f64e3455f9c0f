"""The one table of SQL functions, which both engines register."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ._predicates import matcher
from ._sketch import blob
from ._sketch.arrays import Column
from ._sketch.batch import Rows
from ._sketch.guarantee import DEFAULT_DELTA, capacity_for
from ._sketch.options import parse_options
from ._sketch.sampler import Sampler
from ._sketch.statistics import statistic_of
from .errors import InputError

# Stored views call this by name, so its arguments are part of the file format.
BUILD = "_rs_sketch"
# Each kind's aggregate, robust_<kind>_sketch, takes these and then optional options.
AGGREGATES = {"card": ("key",), "sum": ("key", "weight"), "concave": ("key", "weight", "f")}


@dataclass(frozen=True)
class Function:
    """A scalar function. `call` gets `keys` and `weights` as columns and the rest as values."""

    name: str
    parameters: tuple[str, ...]
    required: int
    returns: str
    call: Callable[..., object]

    @property
    def updates(self) -> bool:
        """Updates draw coins, so an engine must neither repeat nor merge their calls."""
        return self.returns == "BLOB"

    def __call__(self, *arguments: object) -> object:
        if not self.required <= len(arguments) <= len(self.parameters):
            optional = "".join(f" [, {name}]" for name in self.parameters[self.required :])
            raise InputError(
                f"{self.name} got {len(arguments)} arguments. "
                f"Call it as {self.name}({', '.join(self.parameters[: self.required])}{optional})."
            )
        if self.parameters[0] == "s" and arguments[0] is None:
            return None
        return self.call(*arguments)


def aggregate_name(kind: str) -> str:
    return f"robust_{kind}_sketch"


def new_sampler(kind: str, function: object, options: object) -> Sampler:
    return Sampler.empty(statistic_of(kind, function), parse_options(options))


def _update(change: Callable[..., None], sketch: object, *arguments: object) -> bytes:
    sampler = blob.decode(sketch)
    change(sampler, *arguments)
    return blob.encode(sampler)


def _add(sampler: Sampler, keys: Column, weights: Column | None = None) -> None:
    sampler.add(Rows.checked(sampler.statistic, keys, weights))


def _reset(sampler: Sampler, keys: Column) -> None:
    sampler.reset(Rows.checked(sampler.statistic, keys).keys)


def _reset_where(sampler: Sampler, predicate: object) -> None:
    sampler.reset_where(matcher(predicate))


def _subtract(sampler: Sampler, keys: Column, weights: Column) -> None:
    sampler.subtract(Rows.checked(sampler.statistic, keys, weights))


def _estimate(kind: str | None, sketch: object) -> float:
    release = blob.read_release(sketch)
    if kind not in (None, release.statistic.kind):
        raise InputError(
            f"robust_{kind}_estimate reads a {kind} sketch, found a {release.statistic} sketch. "
            f"Use robust_{release.statistic.kind}_estimate or robust_estimate."
        )
    return release.estimate


def _bound(side: int, sketch: object, delta: object = DEFAULT_DELTA) -> float:
    return blob.read_release(sketch).bounds(delta)[side]


def _stderr(sketch: object) -> float:
    return blob.read_release(sketch).stderr


def _describe(sketch: object) -> str:
    release = blob.read_release(sketch)
    return json.dumps(
        {
            "statistic": str(release.statistic),
            "capacity": release.options.capacity,
            "noise": release.options.noise,
            "exact": release.exact,
            "steps": release.step,
            "epsilon": release.epsilon,
            "format_version": blob.read_version(sketch),
        }
    )


FUNCTIONS = (
    Function("robust_add", ("s", "keys", "weights"), 2, "BLOB", partial(_update, _add)),
    Function("robust_reset", ("s", "keys"), 2, "BLOB", partial(_update, _reset)),
    Function("robust_reset_where", ("s", "predicate"), 2, "BLOB", partial(_update, _reset_where)),
    Function("robust_subtract", ("s", "keys", "weights"), 3, "BLOB", partial(_update, _subtract)),
    Function("robust_estimate", ("s",), 1, "DOUBLE", partial(_estimate, None)),
    *(
        Function(f"robust_{kind}_estimate", ("s",), 1, "DOUBLE", partial(_estimate, kind))
        for kind in AGGREGATES
    ),
    Function("robust_lower_bound", ("s", "delta"), 1, "DOUBLE", partial(_bound, 0)),
    Function("robust_upper_bound", ("s", "delta"), 1, "DOUBLE", partial(_bound, 1)),
    Function("robust_stderr", ("s",), 1, "DOUBLE", _stderr),
    Function("robust_describe", ("s",), 1, "VARCHAR", _describe),
    Function("robust_capacity", ("epsilon", "delta", "steps"), 1, "BIGINT", capacity_for),
)
