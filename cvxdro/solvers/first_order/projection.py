"""The nearest feasible point, in the metric of per-coordinate step sizes."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.inputs import Array
from cvxdro.solvers.cuts.feasible_set import FeasibleSet
from cvxdro.tolerances import FLOAT_NOISE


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


class Projection:
    """Closed forms for boxes and simplices; the compiled constraints go to Clarabel otherwise.

    `relaxed` is a subset of the constraints that is cheaper to project on, and usually enough.
    """

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        constraints: list[cp.Constraint],
        relaxed: list[cp.Constraint] | None = None,
    ) -> None:
        self._feasible = region = FeasibleSet(variables, constraints)
        n, dims = len(region.columns), region.dims
        self._low, self._high = np.full(n, -np.inf), np.full(n, np.inf)
        self._simplices: list[Simplex] = []
        self._linear = region.matrix.shape == (dims.zero + dims.nonneg, n)
        self._rows = region.matrix[:, region.columns].tocsr()
        self._rows.eliminate_zeros()
        self.closed_form = self._linear and self._read_rows(region.limits, dims.zero)
        self._relaxed = None if relaxed is None else Projection(variables, relaxed)

    def _read_rows(self, limits: Array, n_equalities: int) -> bool:
        rows = self._rows
        counts, equality = np.diff(rows.indptr), np.arange(len(limits)) < n_equalities
        single = np.flatnonzero(counts == 1)
        entry, factor = rows.indices[rows.indptr[single]], rows.data[rows.indptr[single]]
        bound = limits[single] / factor
        below, above = (factor < 0) | equality[single], (factor > 0) | equality[single]
        np.maximum.at(self._low, entry[below], bound[below])
        np.minimum.at(self._high, entry[above], bound[above])

        taken = np.zeros(len(self._low), dtype=bool)
        for row in np.flatnonzero(counts > 1):
            span = slice(rows.indptr[row], rows.indptr[row + 1])
            sign = np.sign(rows.data[span][0]) if equality[row] else 1.0
            entries, weights = rows.indices[span], sign * rows.data[span]
            low = self._low[entries]
            if taken[entries].any() or np.any(weights < 0) or not np.isfinite(low).all():
                return False
            total = sign * limits[row] - weights @ low
            if np.any(self._high[entries] < low + total / weights):
                return False
            taken[entries] = True
            self._simplices.append(Simplex(entries, weights, low, total, bool(equality[row])))
        return True

    def _contains(self, point: Array) -> bool:
        limits, equalities = self._feasible.limits, self._feasible.dims.zero
        excess = self._rows @ point - limits
        excess[:equalities] = np.abs(excess[:equalities])
        return bool(np.all(excess <= FLOAT_NOISE * np.abs(limits)))

    def __call__(self, point: Array, steps: Array, scale: Array) -> Array | None:
        """Return the nearest feasible point, or None if the solver fails.

        `scale` is a typical move.
        """
        if self.closed_form:
            nearest = np.minimum(np.maximum(point, self._low), self._high)
            for simplex in self._simplices:
                nearest[simplex.entries] = simplex.project(
                    point[simplex.entries], steps[simplex.entries]
                )
            return nearest
        if self._linear:
            candidate = self._relaxed(point, steps, scale) if self._relaxed else point
            if candidate is not None and self._contains(candidate):
                return candidate
        squares = scale**2 / steps
        answer = self._feasible.minimise(point, scale, squares=squares / squares.max())
        return answer.point if answer.feasible else None
