"""The worst-case quantile: the least q for which every distribution has P(ξ ≤ q) ≥ level."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.costs.numeric import costs_at
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.chance.scores import direction_of
from cvxdro.modeling.parts.probability import ProbabilityPart
from cvxdro.tolerances import ROUNDING


def worst_quantile(
    part: ProbabilityPart, score: cp.Expression, way: int, level: float
) -> tuple[float, bool]:
    """Return the quantile of a score, and whether the score can equal it with some probability.

    If `way` is -1 the event needs a high score, and the quantile is counted from the top.
    """
    weights = (trees.dense(each.value).tobytes() for each in trees.find(cp.Constant, score))
    key = way, level, trees.pack(part.ambiguity.parameters).tobytes(), *weights
    if key not in part.quantiles:
        quantile, is_an_atom = _of_a_rising_score(part, score, way, 1 - level)
        part.quantiles[key] = way * quantile, is_an_atom
    return part.quantiles[key]


def _of_a_rising_score(
    part: ProbabilityPart, score: cp.Expression, way: int, risk: float
) -> tuple[float, bool]:
    ambiguity: Any = part.ambiguity
    if not ambiguity.has_points:
        direction = way * direction_of(score, part.random.size)
        return ambiguity.at_present_values().worst_quantile(direction, risk)
    ambiguity = part.on_points
    if ambiguity.only_at_points:
        scores = way * costs_at(score, ambiguity.points)
        return scores[first_that_is_enough(ambiguity, scores, risk)], True

    def tops(ambiguity: Any) -> Array:
        """Return each cell's far end. A cell is covered only if all of it is."""
        return ambiguity.cells.high if way > 0 else -ambiguity.cells.low

    cell = first_that_is_enough(ambiguity, tops(ambiguity), risk)
    if ambiguity.cells.low[cell] < ambiguity.cells.high[cell] and hasattr(ambiguity, "split"):
        start = ambiguity.cells.low[cell] if way > 0 else -ambiguity.cells.high[cell]
        ambiguity = part.cut(ambiguity, np.array([cell]))
        cell = first_that_is_enough(ambiguity, tops(ambiguity), risk, start)
    return tops(ambiguity)[cell], ambiguity.cells.lattice or ambiguity.cells.low[
        cell
    ] == ambiguity.cells.high[cell]


def first_that_is_enough(ambiguity: Any, scores: Array, risk: float, start: float = -np.inf) -> int:
    """Return the point with the least score above which no distribution puts more than `risk`."""
    values, places = np.unique(scores, return_inverse=True)

    def quantile_of(masses: Array) -> int:
        above = 1 - np.cumsum(np.bincount(places, masses))
        return min(int(np.sum(above > risk + ROUNDING)), len(values) - 1)

    # Any one distribution's quantile is a lower bound, and that of a worst case is a close one.
    low, high, stride = int(np.searchsorted(values, start)), len(values) - 1, 0
    if ambiguity.ranks_alone:
        low = high = quantile_of(ambiguity.worst_case(scores))
    elif start == -np.inf:
        low = quantile_of(ambiguity.worst_case(places / len(values)))
    while low < high:
        probe = min(low + stride, (low + high) // 2)
        needed = quantile_of(ambiguity.worst_case(1.0 * (places > probe)))
        low, high = (needed, high) if needed > probe else (low, probe)
        stride = 4 * stride + 1
    return int(np.argmax(places == min(low, high)))
