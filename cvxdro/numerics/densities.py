"""The densities that fit the samples, stated once as CVXPY constraints.

The band's programs, the unimodal set and the sets with no shape are all built from these.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking

RISES, TOTAL = "the heights rise", "the total mass is 1"


class Peak(NamedTuple):
    """The heights rise up to one edge, and fall from another. For a known mode these are one."""

    rise_until: int
    fall_from: int


class Budget(NamedTuple):
    """Going near the intervals' bounds has a price, and all the prices may add up to 1.

    The way from an interval's usual mass to each bound is cut into pieces, and each piece costs
    more per unit of mass than the one before. Both arrays have the shape (intervals, 2, pieces),
    for the way down and the way up.
    """

    lengths: Array
    prices: Array  # of a whole piece

    def free(self, bounds: Array) -> Array:
        """Return the range of each interval's mass that costs nothing."""
        return bounds + self.lengths.sum(axis=-1) * [1, -1]

    def spent(self, masses: Array, bounds: Array) -> Array:
        """Return the price of each column of masses, which is infinite beyond the bounds."""
        total = np.zeros(masses.shape[1])
        for mass, free, lengths, prices in zip(
            masses, self.free(bounds), self.lengths, self.prices
        ):
            (down, up), (for_down, for_up) = (
                np.cumsum(np.c_[[0, 0], each], axis=1) for each in (lengths, prices)
            )
            kinks, price = np.r_[free[0] - down[::-1], free[1] + up], np.r_[for_down[::-1], for_up]
            total += np.interp(mass, np.maximum.accumulate(kinks), price)
        beyond = np.any((masses < bounds[:, :1]) | (masses > bounds[:, 1:]), axis=0)
        return np.where(beyond, np.inf, total)

    def of(self, intervals: Array, sides: Array | bool = True) -> "Budget":
        """Return the budget of some intervals, on the sides that are still bounded."""
        kept = np.broadcast_to(sides, self.lengths[intervals].shape[:2])[..., None]
        return Budget(self.lengths[intervals] * kept, self.prices[intervals] * kept)


class MassLimits(NamedTuple):
    """What the samples say of the masses of a line of cells.

    Each row of `spans` is an interval, as a pair of edges. A fraction is a share of a cell.
    `decays` has, for the lower and the upper tail, the most of the mass that reaches each cell
    which may lie beyond it.
    """

    spans: Array
    bounds: Array
    decays: tuple[Array, Array] | None = None
    budget: Budget | None = None


def unimodal_densities(
    beta: cp.Expression, masses: cp.Expression, limits: MassLimits, peak: Peak, cap: float
) -> dict[str, cp.Constraint]:
    """Return the constraints (15) of Chen, Lin and Xu on a step density, each under its meaning.

    `beta` has the cells' heights, and `masses` their heights times their widths.
    """
    rows = {}
    if peak.rise_until > 1:
        rows[RISES] = cp.diff(beta[: peak.rise_until]) >= 0
    if peak.fall_from < beta.size - 1:
        rows["the heights fall"] = cp.diff(beta[peak.fall_from :]) <= 0
    if cap < np.inf:
        rows["no height is above the cap"] = beta <= cap
    return rows | distributions(masses, limits)


def distributions(masses: cp.Expression, limits: MassLimits) -> dict[str, cp.Constraint]:
    """Return the constraints on masses of any shape.

    They are written in the CDF F at the intervals' ends, so that an interval's row has two entries
    however many cells it spans.
    """
    count, (down, up) = masses.size, limits.decays or np.ones((2, masses.size))
    lower_tail, upper_tail = np.flatnonzero(down < 1), np.flatnonzero(up < 1)
    places = np.r_[limits.spans.ravel(), lower_tail, lower_tail + 1, upper_tail, upper_tail + 1]
    knots = np.unique(np.r_[0, count, np.floor(places), np.ceil(places)])
    cdf = cp.Variable(len(knots) - 1, name="F")
    stretches = picking(np.searchsorted(knots, np.arange(count), side="right") - 1, cdf.size)

    def mass_between(starts: Array, ends: Array) -> cp.Expression:
        return (_up_to(ends, knots) - _up_to(starts, knots)) @ cdf

    rows = {
        "no mass is negative": masses >= 0,
        "F adds up the masses": mass_between(knots[:-1], knots[1:]) == stretches.T @ masses,
        TOTAL: cdf[-1] == 1,
    }
    if len(limits.spans):
        inside, bounds = mass_between(*limits.spans.T), limits.bounds
        if limits.budget is not None:
            lengths, prices = limits.budget
            pieces = np.nonzero(lengths)
            interval, side = pieces[0], pieces[1]
            used = cp.Variable(len(side), name="used")  # the share of each piece
            moves = picking(interval, len(bounds)).T @ sp.diags_array(
                (2 * side - 1) * lengths[pieces]
            )
            inside, bounds = inside - moves @ used, limits.budget.free(bounds)
            rows["no piece of a deviation is negative"] = used >= 0
            rows["no piece is used more than once"] = used <= 1
            rows["the deviations are within their budget"] = prices[pieces] @ used <= 1
        rows["each interval has its least mass"] = inside >= bounds[:, 0]
        rows["no interval has more than its most"] = inside <= bounds[:, 1]
    if lower_tail.size:
        before, reaching = (_up_to(lower_tail + k, knots) @ cdf for k in (0, 1))
        rows["the lower tail thins out"] = before <= cp.multiply(down[lower_tail], reaching)
    if upper_tail.size:
        reaching, beyond = (1 - _up_to(upper_tail + k, knots) @ cdf for k in (0, 1))
        rows["the upper tail thins out"] = beyond <= cp.multiply(up[upper_tail], reaching)
    return rows


def _up_to(places: Array, knots: Array) -> sp.csr_array:
    """Return the matrix that gives the mass up to each place, from F at all knots but the first."""
    whole = np.floor(places)
    rows, share = np.tile(np.arange(len(places)), 2), places - whole
    columns = np.asarray(np.searchsorted(knots, np.r_[whole, np.ceil(places)])) - 1
    weights, kept = np.r_[1 - share, share], columns >= 0
    return sp.csr_array((weights[kept], (rows[kept], columns[kept])), (len(places), len(knots) - 1))
