"""Sets whose nearest point has a closed form: a box, with simplices and balls on separate entries.

Distance is Σ (x_i − point_i)² / steps_i, so an entry with a long step moves the more freely.
"""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvxdro.costs.numeric import NumericVector
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.solvers.cuts.feasible_set import FeasibleSet
from cvxdro.tolerances import FLOAT_NOISE

MOST_NEWTON_STEPS = 100


class Simplex(NamedTuple):
    """weights @ (x - low) == total, or <= total, over some entries with x >= low."""

    entries: Array
    weights: Array
    low: Array
    total: float
    equality: bool

    def project(self, point: Array, steps: Array) -> Array:
        """Return the nearest point of the simplex.

        Each entry falls at its own rate until it reaches its bound or the sum is right.
        """
        heights, rates = self.weights * (point - self.low), self.weights**2 * steps
        order = np.argsort(heights / rates)[::-1]
        fall = ((heights[order].cumsum() - self.total) / rates[order].cumsum()).max()
        if fall < 0 and not self.equality:
            return np.maximum(point, self.low)
        kept = np.maximum(heights - fall * rates, 0.0)
        # Rescaling removes the rounding error of a long step.
        return self.low + kept * (self.total / (kept.sum() or 1.0)) / self.weights


class Ball(NamedTuple):
    """‖weights * (x - centre)‖ <= radius, over some entries."""

    entries: Array
    weights: Array
    centre: Array
    radius: float

    def project(self, point: Array, steps: Array) -> Array:
        """Return the nearest point of the ball.

        Each entry's offset from the centre shrinks by 1 + μ rate. With equal rates that is plain
        scaling. With others, Newton's method on 1 / length finds μ, from below.
        """
        offsets, rates = self.weights * (point - self.centre), self.weights**2 * steps
        shrunk, length, mu = offsets, np.linalg.norm(offsets), 0.0
        if length <= self.radius:
            return point
        for _ in range(MOST_NEWTON_STEPS if np.ptp(rates) else 0):
            mu += (length / self.radius - 1) / ((shrunk / length) ** 2 @ (rates / (1 + mu * rates)))
            shrunk = offsets / (1 + mu * rates)
            if (length := np.linalg.norm(shrunk)) <= self.radius * (1 + FLOAT_NOISE):
                break
        return self.centre + shrunk * (self.radius / length) / self.weights

    def suits(self, low: Array, high: Array) -> bool:
        """Return whether each bound is a sign, which passes through the centre, or is idle."""
        room = np.array([self.centre - low[self.entries], high[self.entries] - self.centre])
        return bool(np.all((room == 0) | (room * np.abs(self.weights) >= self.radius)))


class SimpleSet(NamedTuple):
    low: Array
    high: Array
    simplices: list[Simplex]
    balls: list[Ball]

    def project(self, point: Array, steps: Array) -> Array:
        nearest = np.minimum(np.maximum(point, self.low), self.high)
        for simplex in self.simplices:
            entries = simplex.entries
            nearest[entries] = simplex.project(point[entries], steps[entries])
        for ball in self.balls:  # shrinking towards the centre keeps every sign
            nearest[ball.entries] = ball.project(nearest[ball.entries], steps[ball.entries])
        return nearest


def simple_set(
    variables: Sequence[cp.Variable], constraints: list[cp.Constraint]
) -> SimpleSet | None:
    """Return the set of these constraints, or None if it has no closed form."""
    found = [_as_a_ball(row, variables) for row in constraints]
    balls = [ball for ball in found if ball]
    rest = FeasibleSet(variables, [row for row, ball in zip(constraints, found) if not ball])
    if (linear := _as_bounds_and_simplices(rest)) is None:
        return None
    low, high, simplices = linear
    taken = np.concatenate([[], *(s.entries for s in simplices), *(b.entries for b in balls)])
    if len(np.unique(taken)) < len(taken) or not all(ball.suits(low, high) for ball in balls):
        return None
    for ball in balls:  # clipping to an idle bound first would lead to another point
        for bound, none in ((low, -np.inf), (high, np.inf)):
            bound[ball.entries[bound[ball.entries] != ball.centre]] = none
    return SimpleSet(low, high, simplices, balls)


def _as_a_ball(row: cp.Constraint, variables: Sequence[cp.Variable]) -> Ball | None:
    """Read a bound on the norm of entries that are each scaled and shifted."""
    if not isinstance(row, Inequality) or trees.kind(row.args[0]) != "pnorm":
        return None
    norm, limit = row.args
    inside = norm.args[0]
    if norm.p != 2 or row.size > 1 or not limit.is_constant() or not inside.is_affine():
        return None
    if not set(inside.variables()) <= set(variables):
        return None
    vector, origin = NumericVector(inside, variables), np.zeros(sum(v.size for v in variables))
    rows = np.arange(inside.size)
    slopes = vector.slopes(origin, 0 * rows, vector.picking(rows))[0]
    used, entries = np.nonzero(slopes)
    radius = trees.dense(limit.value).item()
    if not np.array_equal(used, rows) or not radius > 0:
        return None
    weights = slopes[rows, entries]
    return Ball(entries, weights, -vector.values(origin)[0] / weights, radius)


def _as_bounds_and_simplices(region: FeasibleSet) -> tuple[Array, Array, list[Simplex]] | None:
    n, limits = len(region.columns), region.limits
    if region.matrix.shape != (region.dims.zero + region.dims.nonneg, n):
        return None
    rows = region.matrix[:, region.columns].tocsr()
    rows.eliminate_zeros()
    counts, equality = np.diff(rows.indptr), np.arange(len(limits)) < region.dims.zero

    low, high, single = np.full(n, -np.inf), np.full(n, np.inf), np.flatnonzero(counts == 1)
    entry, factor = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
    bound = limits[single] / factor
    below, above = (factor < 0) | equality[single], (factor > 0) | equality[single]
    np.maximum.at(low, entry[below], bound[below])
    np.minimum.at(high, entry[above], bound[above])

    simplices = []
    for row in np.flatnonzero(counts > 1):
        span = slice(rows.indptr[row], rows.indptr[row + 1])
        sign = np.sign(rows.data[span][0]) if equality[row] else 1.0
        entries, weights = rows.indices[span], sign * rows.data[span]
        if np.any(weights < 0) or not np.isfinite(low[entries]).all():
            return None
        total = sign * limits[row] - weights @ low[entries]
        if np.any(high[entries] < low[entries] + total / weights):
            return None
        simplices.append(Simplex(entries, weights, low[entries], total, bool(equality[row])))
    return low, high, simplices
