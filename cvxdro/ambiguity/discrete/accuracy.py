"""Judge worst-case probabilities that a conic solver has found."""

import numpy as np

from cvxdro.ambiguity.base import PointAmbiguity
from cvxdro.inputs import Array
from cvxdro.tolerances import FEASIBLE, PRECISION, SOLVER_NOISE

TIED = 1e-8  # of the costs' range


def centred(costs: Array) -> Array:
    """Return the costs about their median, in units of their range."""
    return (costs - np.median(costs)) / (np.ptp(costs) or 1.0)


def is_small(error: float, weights: Array, costs: Array) -> bool:
    """Return whether an error in a mean of `centred` costs is small beside the costs that count.

    Their range would be too lenient: a solver's noise on one enormous cost could decide the value.
    """
    distances = np.abs(centred(costs))
    typical = max(weights @ distances, np.median(distances))
    if typical < TIED:  # the costs that count are equal, but for noise
        return error <= PRECISION
    return error <= FEASIBLE * typical or error * np.ptp(costs) <= PRECISION * abs(weights @ costs)


def idle_points(ambiguity: PointAmbiguity) -> Array:
    """Return the points on which no distribution of a set has more mass than a solver's noise."""
    idle = np.ones(len(ambiguity.points), dtype=bool)
    while (
        idle.any() and (reached := idle & (ambiguity.worst_case(1.0 * idle) > SOLVER_NOISE)).any()
    ):
        idle &= ~reached
    return ambiguity.points[idle]
