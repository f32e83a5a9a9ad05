"""Some outcomes of a set, at which to see the size of an expression in them."""

from typing import Any

import numpy as np

from cvxdro.inputs import Array
from cvxdro.numerics.regions import Box

FEW_COLUMNS, MADE_UP = 4, 12


def typical_outcomes(ambiguity: Any) -> Array:
    """Return its samples, or else its points, or else some outcomes near its anchor."""
    if (samples := ambiguity.data.outcomes) is not None:
        return samples
    if not ambiguity.has_points and any(each.value is None for each in ambiguity.parameters):
        return np.zeros((1, *ambiguity.shape))  # a term asks again once they have values
    points = ambiguity.points if ambiguity.has_points else ambiguity.anchors
    return points if len(points) > 1 else outcomes_around(points[0], ambiguity)


def outcomes_around(anchor: Array, ambiguity: Any) -> Array:
    """Return a few outcomes for a set that has no samples, about a deviation from its anchor."""
    # The ends of a support that is given by constraints take two solves for each column.
    is_quick = isinstance(ambiguity.region, Box) or anchor.size <= FEW_COLUMNS
    low, high = ambiguity.support if is_quick else (anchor, anchor)
    deviations = np.nan_to_num(np.subtract(high, low) / 4, posinf=0.0)
    if (covariance := getattr(ambiguity.at_present_values(), "covariance", None)) is not None:
        deviations = np.sqrt(np.diag(np.atleast_2d(covariance))).reshape(anchor.shape)
    steps = np.random.default_rng(0).uniform(-2, 2, (MADE_UP, *anchor.shape))
    return np.clip(anchor + steps * deviations, low, high)
