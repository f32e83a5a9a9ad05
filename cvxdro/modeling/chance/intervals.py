"""Where an event of one column holds: as intervals, or cell by cell."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxdro.costs.numeric import NumericVector
from cvxdro.costs.ranges import Ranges
from cvxdro.inputs import Array
from cvxdro.numerics.regions import Polyhedron

ROUNDS, CUTS = 8, 16  # an end is then found to the last few bits
MOST_IN_DOUBT = 2000  # cells
MOST_PARTS = 100  # of one cell that are in doubt


def intervals_on(line: Array, excess: cp.Expression, holds: bool) -> list[Polyhedron]:
    """Return the intervals on which no entry of `excess` is positive, or else on which one is.

    The cells of the line are cut wherever the event may start or end. Each inequality is followed
    on its own, so that an event which is narrower than a cell is still found.
    """
    for number in range(ROUNDS + 1):
        seen, possible = _ends_in_cells(line, excess)
        in_doubt = _in_doubt(possible)
        if len(in_doubt) > MOST_IN_DOUBT:  # the formula's bounds are too wide to tell anything
            possible = seen
            in_doubt = _in_doubt(seen)
        if number == ROUNDS or not 0 < len(in_doubt) <= MOST_IN_DOUBT:
            break
        line = np.union1d(line, np.linspace(line[in_doubt], line[in_doubt + 1], CUTS + 1))
    # A cell at a pole stays in doubt however thin it is, and the pole itself is no outcome.
    at_a_pole = np.isfinite(seen).any(axis=0) & ~np.isfinite(possible).all(axis=0)
    finite = np.where(np.isfinite(seen), seen, seen[::-1])
    seen, possible = (np.where(at_a_pole, finite, each) for each in (seen, possible))
    inside = (possible[0] <= 0).all(axis=1) if holds else (seen[1] > 0).any(axis=1)
    ends = np.flatnonzero(np.diff(np.r_[False, inside, False])).reshape(-1, 2)
    # An interval that reaches an end of the line goes on past it, and so has that end inside.
    beyond = np.r_[2 * line[0] - line[-1], line[1:-1], 2 * line[-1] - line[0]]
    return [Polyhedron(np.array([[-1.0], [1.0]]), beyond[pair] * [-1, 1]) for pair in ends]


def in_cells(
    places: Array, excess: cp.Expression, happens: Callable[[Array], Array]
) -> tuple[Array, Array, bool]:
    """Return in which cells an event may hold, in which it may fail, and if that is proved.

    `places` has a row each for the cells' points, low ends and high ends. The formula's bounds are
    too wide where it has the outcome twice. So a cell is cut until they agree with what was seen.
    """
    count = places.shape[1]
    (may_hold, may_fail, unproved), cell = np.zeros((3, count), dtype=bool), np.arange(count)
    for number in range(ROUNDS + 1):
        seen = happens(places.ravel()).reshape(places.shape) > 0
        may_hold[cell[seen.any(axis=0)]] = may_fail[cell[~seen.all(axis=0)]] = True
        low, high = places[1:]
        least, most = Ranges(low, high)(excess)
        unsettled = ((least <= 0).all(axis=1) & ~may_hold[cell]) | (
            (most > 0).any(axis=1) & ~may_fail[cell]
        )
        unsettled &= low < high
        # The formula says nothing beside a pole, in a function that cannot be seen into, or
        # along a stretch on which the two sides are equal.
        unproved[cell[unsettled & ~np.isfinite([least, most]).all(axis=(0, 2))]] = True
        unproved |= np.bincount(cell[unsettled], minlength=count) > MOST_PARTS
        unsettled &= ~unproved[cell]
        if number == ROUNDS or not unsettled.any():
            break
        edges = np.linspace(low[unsettled], high[unsettled], CUTS + 1, axis=1)
        low, high = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        places, cell = np.array([(low + high) / 2, low, high]), np.repeat(cell[unsettled], CUTS)
    may_hold[cell[unsettled]] = may_fail[cell[unsettled]] = True
    return may_hold, may_fail, not unproved.any()


def _in_doubt(ends: Array) -> Array:
    """Return the cells in which the event may hold and may fail."""
    return np.flatnonzero((ends[0] <= 0).all(axis=1) & (ends[1] > 0).any(axis=1))


def _ends_in_cells(line: Array, excess: cp.Expression) -> tuple[Array, Array]:
    """Return each entry's least and most in each cell: at its edges, and by the formula."""
    values = NumericVector(excess, [], line).values(np.zeros(0))
    values = np.where(np.isnan(values), np.inf, values)  # where it is undefined, the event fails
    seen = np.sort([values[:-1], values[1:]], axis=0)
    ranges = np.array(Ranges(line[:-1], line[1:])(excess))
    has_a_formula = np.isfinite(ranges).any(axis=(0, 1))
    return seen, np.where(has_a_formula & np.isfinite(seen[0]), ranges, seen)
