"""Judge worst-case probabilities that a conic solver has found."""

from collections.abc import Callable

import numpy as np

from cvxdro.inputs import Array
from cvxdro.tolerances import FEASIBLE, PRECISION

NO_MASS = 1e-8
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


def idle_among(count: int, worst_case: Callable[[Array], Array]) -> Array:
    """Return on which points no distribution of a set has more mass than a solver's noise."""
    idle = np.ones(count, dtype=bool)
    while idle.any() and (reached := idle & (worst_case(1.0 * idle) > NO_MASS)).any():
        idle &= ~reached
    return idle


def levelled(costs: Array, idle: Array) -> Array:
    """Return the costs with a typical one at each idle point. Its own would only add noise."""
    return np.where(idle, np.median(costs[~idle]), costs)


def cleaned(masses: Array, idle: Array) -> Array:
    """Return a solver's masses as probabilities, with none at the idle points."""
    masses = np.where(idle, 0.0, np.maximum(masses, 0.0))
    return masses / masses.sum()
