"""The densities that fit the samples, stated once as CVXPY constraints.

The band's programs, the unimodal set and the sets with no shape are all built from these.
`unimodal_densities` is the paper's (15). It leaves open how masses are added up: `band.program`
uses the plain sums of `bands/shape/one_program.py`, and `polytope.py` a CDF, which is quicker.
"""

from typing import NamedTuple, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking

RISES, TOTAL = "the heights rise", "the total mass is 1"

Rows = dict[str, cp.Constraint]  # each constraint under its meaning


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

    def tail_cells(self) -> tuple[Array, Array]:
        """Return the cells in which the lower tail must thin out, and those of the upper."""
        down, up = self.decays or np.ones((2, 0))
        return np.flatnonzero(down < 1), np.flatnonzero(up < 1)


class Masses(Protocol):
    """A distribution's masses as CVXPY expressions. A `name` is how their coefficients print."""

    unknowns: cp.Expression  # one for each cell: its mass, or its height
    total: cp.Expression

    def between(self, starts: Array, ends: Array, name: str) -> cp.Expression:
        """Return the mass between each pair of edges."""

    def above(self, edges: Array, name: str) -> cp.Expression:
        """Return the mass above each edge."""


def unimodal_densities(
    beta: cp.Expression, masses: Masses, limits: MassLimits, peak: Peak, cap: float
) -> Rows:
    """Return the constraints (15) of Chen, Lin and Xu, on cells of heights β and widths w:

    β rises up to the mode and falls after it,    β ≤ U,    and, from `distributions`,
    0 ≤ β,    Σ w β = 1,    c⁻ ≤ Σ w β over each interval ≤ c⁺.
    """
    top, fall, n = peak.rise_until, peak.fall_from, beta.size
    rows = {}
    if top > 1:
        rows[RISES] = beta[: top - 1] <= beta[1:top]
    if fall < n - 1:
        rows["the heights fall"] = beta[fall : n - 1] >= beta[fall + 1 :]
    if cap < np.inf:
        rows["no height is above the cap"] = beta <= cp.Constant(cap, "max_density")
    return rows | distributions(masses, limits)


def distributions(masses: Masses, limits: MassLimits) -> Rows:
    """Return the part of (15) that holds for any shape, with our budget and tails, if any."""
    rows = {"no mass is negative": masses.unknowns >= 0, TOTAL: masses.total == 1}
    if len(limits.spans):
        inside = masses.between(limits.spans[:, 0], limits.spans[:, 1], "intervals")
        if limits.budget is None:
            rows |= interval_bounds(inside, limits.bounds)
        else:
            rows |= within_budget(inside, limits.bounds, limits.budget)
    return rows | light_tails(masses, limits)


def interval_bounds(inside: cp.Expression, bounds: Array) -> Rows:
    """Return c⁻ ≤ the mass inside each interval ≤ c⁺."""
    c_minus, c_plus = cp.Constant(bounds[:, 0], "c_minus"), cp.Constant(bounds[:, 1], "c_plus")
    return {
        "each interval has its least mass": c_minus <= inside,
        "no interval has more than its most": inside <= c_plus,
    }


def within_budget(inside: cp.Expression, bounds: Array, budget: Budget) -> Rows:
    """Return constraints under which a mass leaves its free range only by pieces that are paid for.

    All its pieces together take it just to its bounds, so those hold too.
    """
    pieces = np.nonzero(budget.lengths)
    interval, side = pieces[0], pieces[1]
    signed_lengths = sp.diags_array((2 * side - 1) * budget.lengths[pieces])
    moves = cp.Constant(picking(interval, len(bounds)).T @ signed_lengths, "moves")
    prices = cp.Constant(budget.prices[pieces], "prices")
    used = cp.Variable(len(side), name="used")  # the share of each piece
    return {
        "no piece of a deviation is negative": used >= 0,
        "no piece is used more than once": used <= 1,
        "the deviations are within their budget": prices @ used <= 1,
        **interval_bounds(inside - moves @ used, budget.free(bounds)),
    }


def light_tails(masses: Masses, limits: MassLimits) -> Rows:
    """Return constraints under which only a share of the mass that reaches a cell lies past it."""
    if limits.decays is None:
        return {}
    (down, up), (lower, upper) = limits.decays, limits.tail_cells()
    rows = {}
    if lower.size:
        past = masses.between(np.zeros_like(lower), lower, "below_cell")
        reaching = masses.between(np.zeros_like(lower), lower + 1, "up_to_cell")
        decay = cp.Constant(down[lower], "lower_decay")
        rows["the lower tail thins out"] = past <= cp.multiply(decay, reaching)
    if upper.size:
        past, reaching = masses.above(upper + 1, "above_cell"), masses.above(upper, "from_cell")
        decay = cp.Constant(up[upper], "upper_decay")
        rows["the upper tail thins out"] = past <= cp.multiply(decay, reaching)
    return rows
