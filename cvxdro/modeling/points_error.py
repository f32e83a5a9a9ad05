"""A band's points stand for an integral, and other points show how far off they are."""

from collections.abc import Iterator
from itertools import chain
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cvxdro.ambiguity import abilities
from cvxdro.costs.domains import fixed_on
from cvxdro.costs.ranges import Ranges
from cvxdro.errors import shorten, warn
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.modeling.parts.base import Measure, Part, PartSolution
from cvxdro.tolerances import NUDGE, ROUNDING

TOLERATED = 0.01  # of the cost's spread
TO_CHECK = 2  # times the default number of points
CUTS, NEW_CELLS = 5, 200  # rounds of cutting cells, and the cells that each adds
MORE_POINTS = (
    "Raise n_points tenfold, and check the result with Result.on_fresh_points. In several columns "
    "a narrower support helps too."
)
AT_A_SPIKE = (
    "The cost has a spike there, which certify counts in full. Raise n_points until the value is "
    "near that of certify, or keep the support away from the spike."
)


def agree(first: Measure, second: Measure) -> bool:
    """Return whether two values of one worst case, on different points, are as good as equal."""
    allowed = TOLERATED * max(first.spread, second.spread) + ROUNDING * abs(first.value)
    return bool(abs(first.value - second.value) <= allowed)


def warn_if_large(part: Part, found: PartSolution) -> None:
    """Warn of the error of points that we chose. That of a user's own is the user's to study."""
    if not abilities.has_default_points(part.ambiguity) or part.ambiguity.only_at_points:
        return
    try:
        _compare_with_other_points(part, found)
    except cp.SolverError:  # the linear program of a set can fail on very thin cells
        warn(
            f"{shorten(part.cost, 60)} may have a spike between the set's points, which could not "
            "be measured. Check the decision on held-out rows."
        )


def warn_if_not_fine(part: Part, found: PartSolution, fine: Any) -> None:
    """Warn of the error of the fine points, on which a method that solves the integral is judged.

    On a line they are cells, several times as many as the default. In more columns they are a draw.
    """
    if fine is part.ambiguity or not fine.shape:
        return
    here = part.measure(found, fine)
    there = part.measure(found, abilities.on_other_points(part.ambiguity, 2 * TO_CHECK))
    if not agree(here, Measure(there.value, 0.0)):
        warn(
            f"The decision was judged on {len(fine.points):,} points, which are too few for "
            f"{shorten(part.cost, 60)}: on others its worst case moves by "
            f'{abs(there.value - here.value):.3g}. Use points="auto" with a larger n_points.'
        )


def _compare_with_other_points(part: Part, found: PartSolution) -> None:
    ambiguity: Any = part.ambiguity
    may_hide = _may_hide_a_spike(part)
    staggered = abilities.on_other_points(ambiguity, TO_CHECK, tight=False)
    others = [] if staggered is ambiguity else [staggered]
    if not (others or may_hide) or not np.isfinite((here := part.measure(found)).value):
        return
    for other in chain(others, _cut_at_spikes(part, here) if may_hide else ()):
        if (there := part.measure(found, other)).value == np.inf:
            return warn(
                f"{shorten(part.cost, 60)} is finite at the set's points, but not on all its "
                "support, so its worst case is infinite. Keep the decision further inside the "
                "cost's domain."
            )
        moved = abs(there.value - here.value)
        if not agree(here, Measure(there.value, 0.0)) and moved > found.tolerance:
            return warn(
                f"The set's {len(ambiguity.points):,} points are too few for "
                f"{shorten(part.cost, 60)}: on {len(other.points):,} others its worst case moves "
                f"by {moved:.3g}, where the cost's own spread is {here.spread:.3g}. "
                + (MORE_POINTS if other is staggered else AT_A_SPIKE)
            )


def _may_hide_a_spike(part: Part) -> bool:
    """Return whether its cost has a formula on a line that may leave its values at the points."""
    ambiguity: Any = part.ambiguity
    if part.recourse or not ambiguity.cells:
        return False
    in_the_outcome = whole_support.in_the_outcome(part.cost, part.random)
    if in_the_outcome.is_convex() or in_the_outcome.is_concave():
        return not in_the_outcome.is_pwl() and _bends_at_an_end(part)
    return True


def _bends_at_an_end(part: Any) -> bool:
    """Return whether a cost leaves the line through the last two points, on its way to an end.

    That is the only place where a convex or a concave one can have a spike.
    """
    points, (low, high) = part.points, _inside_the_ends(part.ambiguity.cells)
    if len(points) < 2:
        return True
    costs = part.costs(np.r_[low[0], points, high[-1]])
    for end, last, rows in (
        (low[0], points[:2], [0, 1, 2]),
        (high[-1], points[:-3:-1], [-1, -2, -3]),
    ):
        at_end, first, second = costs[rows]
        with np.errstate(all="ignore"):
            onward = np.nan_to_num((end - last[0]) / (last[0] - last[1]))
            bend = at_end - first - onward * (first - second)
            if not abs(bend) <= TOLERATED * np.abs(costs - np.median(costs))[1:-1].mean():
                return True
    return False


def _inside_the_ends(cells: Any) -> tuple[Array, Array]:
    """Return the cells' ends, with the outermost just inside, since a pole there has no size."""
    low, high, insets = cells.low.copy(), cells.high.copy(), NUDGE * (cells.high - cells.low)
    low[0], high[-1] = low[0] + insets[0], high[-1] - insets[-1]
    return low, high


def _cut_at_spikes(part: Part, here: Measure) -> Iterator[Any]:
    """Yield the set with its cells cut ever finer, for as long as they may hide much."""
    ambiguity: Any = part.ambiguity
    cost = fixed_on(part.cost, ambiguity.region)
    for _ in range(CUTS):
        hidden = _hidden_in_cells(part, cost, ambiguity)
        if not hidden.sum() > TOLERATED * here.spread + ROUNDING * abs(here.value):
            return
        shares = np.sqrt(hidden)
        yield (ambiguity := ambiguity.split(1 + (NEW_CELLS * shares / shares.sum()).astype(int)))


def _hidden_in_cells(part: Any, cost: cp.Expression, ambiguity: Any) -> Array:
    """Return what each cell may add, where the cost's formula goes beyond the points nearby."""
    costs, cells = part.costs(ambiguity.points), ambiguity.cells
    if not np.isfinite(costs).all():
        return np.zeros(len(costs))
    low, high = (end[:, 0] for end in Ranges(*_inside_the_ends(cells))(cost))
    nearby = sliding_window_view(np.pad(costs, 1, mode="edge"), 3)
    beyond = np.array([high - nearby.max(axis=1), nearby.min(axis=1) - low])
    above, below = np.where(np.isfinite(beyond), np.maximum(beyond, 0.0), 0.0)
    if not (above.any() or below.any()):
        return above
    # A cell that holds a peak draws mass by that peak, however low its own point is.
    return (above + below) * part.worst(np.where(above > 0, high, costs), ambiguity)[1]
