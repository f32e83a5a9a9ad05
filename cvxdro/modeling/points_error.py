"""A band's points stand for an integral, and other points show how far off they are."""

from typing import Any

import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.errors import shorten, warn
from cvxdro.modeling.parts.base import Measure, Part, PartSolution
from cvxdro.tolerances import ROUNDING

TOLERATED = 0.01  # of the cost's spread
TO_CHECK = 2  # times the default number of points


def agree(first: Measure, second: Measure) -> bool:
    """Return whether two values of one worst case, on different points, are as good as equal."""
    allowed = TOLERATED * max(first.spread, second.spread) + ROUNDING * abs(first.value)
    return bool(abs(first.value - second.value) <= allowed)


def warn_if_large(part: Part, found: PartSolution) -> None:
    """Warn of the error of points that we chose. That of a user's own is the user's to study."""
    ambiguity: Any = part.ambiguity
    if not abilities.has_default_points(ambiguity) or ambiguity.only_at_points:
        return
    if not np.isfinite((here := part.measure(found)).value):
        return
    other = abilities.on_other_points(ambiguity, TO_CHECK, tight=False)
    if (there := part.measure(found, other)).value == np.inf:
        warn(
            f"{shorten(part.cost, 60)} is finite at the band's points, but not on all its support, "
            "so its worst case is infinite. Keep the decision further inside the cost's domain."
        )
    elif not agree(here, there) and abs(there.value - here.value) > found.tolerance:
        warn(
            f"The band's {len(ambiguity.points):,} points are too few for "
            f"{shorten(part.cost, 60)}: on {len(other.points):,} others its worst case moves "
            f"by {abs(there.value - here.value):.3g}, where the cost's own spread is "
            f"{max(here.spread, there.spread):.3g}. Raise n_points, and check the result with "
            "Result.on_fresh_points. In several columns a narrower support helps too."
        )
