"""What the paper's sketches need for a given guarantee, with the constants filled in.

The paper gives orders of growth only. docs/paper.md derives the formulas here from its lemmas.
"""

import math
from dataclasses import dataclass
from typing import Any

from resettable_sql.errors import InputError
from resettable_sql.reference import _checks, _functions
from resettable_sql.reference._count import MOST_HALVINGS
from resettable_sql.reference._levels import levels
from resettable_sql.reference._sum import switching_scales
from resettable_sql.reference._tree import TreeCounter

# Half of the error allowed goes to adaptive bias, and half to the terms that do not grow with F.
_BIAS_SHARE = 0.5


@dataclass(frozen=True)
class Parameters:
    """The keyword `arguments` of a robust sketch, and about the most `keys` that it then holds."""

    keys: int
    arguments: dict[str, Any]


def paper_parameters(
    statistic: str,
    *,
    epsilon: float,
    delta: float = 0.01,
    steps: int = 2**20,
    min_weight: float = 1.0,
    max_weight: float = 1.0,
) -> Parameters:
    """Parameters for an error of `epsilon` times the prefix max, with probability 1 - `delta`.

    They are for `RobustCount` if `statistic` is 'card', for `PrefixMaxSum` if it is 'sum', and for
    `RobustBernstein` if it names a Bernstein function.
    """
    epsilon, delta = _checks.fraction("epsilon", epsilon), _checks.fraction("delta", delta)
    steps = _checks.whole("steps", steps)
    weights = _checks.weight_range(min_weight, max_weight)
    if statistic == "card":
        return _for_count(epsilon, delta, steps, _privacy(epsilon))
    if statistic == "sum":
        delta = _sum_delta(epsilon, delta, steps, weights)
        return _for_sum(epsilon, delta, steps, weights, _privacy(epsilon, delta / steps))
    try:
        function = _functions.parse(statistic)
    except InputError as error:
        raise InputError(f"{error}; or give 'card' or 'sum'") from None
    return _for_bernstein(statistic, function, epsilon, delta, steps, weights)


def _privacy(epsilon: float, chance_above_split: float = 0.0) -> float:
    """The privacy at which feedback, and conditioning on entry thresholds, use the bias share."""
    return (math.log1p(_BIAS_SHARE * epsilon) + math.log1p(-chance_above_split)) / 2


def _sampling_slack(privacy: float, delta: float, queries: int) -> float:
    """The additive term of the DP generalization theorem, over both sides of every query."""
    return 4 / privacy * math.log1p(2 * queries / delta)


def _for_count(epsilon: float, delta: float, steps: int, privacy: float) -> Parameters:
    tree_steps = steps + MOST_HALVINGS
    margin = TreeCounter(steps=tree_steps, privacy=privacy).noise_bound(delta / 2)
    slack = _sampling_slack(privacy, delta / 2, tree_steps * (MOST_HALVINGS + 1))
    least_expected_size = (margin + slack) / ((1 - _BIAS_SHARE) * epsilon)
    capacity = math.ceil(2 * math.exp(2 * privacy) * least_expected_size + 2 * margin + slack)
    return Parameters(
        capacity, {"capacity": capacity, "steps": steps, "privacy": privacy, "margin": margin}
    )


def _sum_delta(epsilon: float, delta: float, steps: int, weights: tuple[float, float]) -> float:
    """Each scale can fail in three ways. Staying below epsilon keeps `_privacy` positive."""
    return min(delta, epsilon) / (3 * len(switching_scales(steps, *weights)))


def _for_sum(
    epsilon: float, delta: float, steps: int, weights: tuple[float, float], privacy: float
) -> Parameters:
    noise = TreeCounter(steps=steps, privacy=privacy).noise_bound(delta)
    thresholds_in_a_unit = 1 + math.log(steps / delta)
    error_in_thresholds = thresholds_in_a_unit * (noise + _sampling_slack(privacy, delta, steps))
    capacity = math.ceil(error_in_thresholds * (1 + epsilon) / ((1 - _BIAS_SHARE) * epsilon))
    arguments = {"capacity": capacity, "steps": steps, "privacy": privacy, "delta": delta}
    # The total can reach twice the active scale, and each larger scale holds half as many keys.
    return Parameters(
        4 * capacity, arguments | {"min_weight": weights[0], "max_weight": weights[1]}
    )


def _for_bernstein(
    statistic: str,
    f: _functions.Function,
    epsilon: float,
    delta: float,
    steps: int,
    weights: tuple[float, float],
) -> Parameters:
    # An eighth each for the levels' bias, the map's coins and the noise of levels still at rate 1.
    eighth = epsilon / 8
    reduction = levels(f, eighth, steps, *weights)
    parts = len(reduction.weights) + 1
    part_epsilon, part_delta = epsilon / (2 * parts), delta / (2 * parts)
    sum_delta = _sum_delta(part_epsilon, part_delta, steps, weights)
    privacy = _privacy(part_epsilon, sum_delta / steps)
    total = _for_sum(part_epsilon, sum_delta, steps, weights, privacy)
    count = _for_count(part_epsilon, part_delta, steps, privacy)

    least_error = eighth * f(weights[0])
    chernoff_factor = 3 * (1 + eighth) * math.log(4 * steps / delta) / eighth
    copies_for_coins = chernoff_factor * max(reduction.weights, default=0.0) / least_error
    copies_for_noise = count.arguments["margin"] * sum(reduction.weights) / least_error
    return Parameters(
        (total.keys if reduction.head else 0) + len(reduction.weights) * count.keys,
        total.arguments
        | count.arguments
        | {
            "statistic": statistic,
            "copies": math.ceil(max(copies_for_coins, copies_for_noise, 1)),
            "epsilon": eighth,
            "sum_capacity": total.arguments["capacity"],
        },
    )
