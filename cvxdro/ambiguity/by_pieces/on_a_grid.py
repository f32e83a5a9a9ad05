"""A set of one bounded column, with its outcomes kept to a fine grid. It then takes any cost.

Its dual asks that a function of the multipliers lies above the cost at every outcome. On a grid
that is a linear program. The value is too low by about what the cost changes from one point to the
next, times the mass that would move there.
"""

from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Majorant, PointAmbiguity, Step, frozen
from cvxdro.bands.cells import graded
from cvxdro.inputs import Array
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import FLOAT_NOISE, OPTIMAL

POINTS = 4000
NEARBY = 20  # percent of the points: at least so many lie among the typical outcomes
NO_MASS = 1e-7


class OnAGrid(PointAmbiguity):
    """The `source` on these points."""

    only_at_points = needs_a_solver = True

    def __init__(self, source: Any, points: Array) -> None:
        self.source, self.points = source, frozen(points)
        self.data, self.support, self.parameters = source.data, source.support, source.parameters

    @cached_property
    def _typical(self) -> Array:
        """The places of the points at the source's mean or samples."""
        places = np.searchsorted(self.points, np.ravel(self.source.anchors))
        return np.minimum(places, len(self.points) - 1)

    def _centred(self, costs: Array) -> Array:
        """A solver's error is a share of the value, in which the far costs must have no part."""
        return (costs - np.median(costs[self._typical])) / (np.ptp(costs) or 1.0)

    def check(self) -> None:
        self.source.check()

    def derivation(self) -> list[Step]:
        on_a_grid = Step(
            f"This cost has no affine pieces, so that is asked at {len(self.points):,} outcomes",
            "f(x, ξ_s) ≤ the dual's function at ξ_s,  for each s",
            r"f(x, \xi_s) \le \text{the dual's function at } \xi_s \quad \forall s",
        )
        return [*self.source.derivation()[:2], on_a_grid]

    def __repr__(self) -> str:
        return repr(self.source)


class SolvedOnAGrid(OnAGrid):
    """`dual` returns the source's majorant on the points, from which a solver finds the masses."""

    def __init__(self, source: Any, points: Array, dual: Callable[[Array], Majorant]) -> None:
        super().__init__(source, points)
        self._dual = dual

    def majorant(self, cases: Collection[int]) -> Majorant:
        return self._dual(self.points)

    def worst_case(self, costs: Array) -> Array:
        dual, costs = self.majorant(()), self._centred(costs)
        masses, value = _masses(dual.value, dual.constraints, [costs <= dual.ceiling])
        self._require_attained(value, costs, masses)
        return masses

    def worst_tail(self, costs: Array, level: float) -> tuple[Array, Array]:
        dual, threshold, costs = self.majorant(()), cp.Variable(), self._centred(costs)
        links = [costs - threshold <= dual.ceiling, dual.ceiling >= 0]
        masses, value = _masses(threshold + dual.value / (1 - level), dual.constraints, links)
        self._require_attained(value, costs, weights := tail_weights(costs, masses, level))
        return masses, weights

    def _require_attained(self, value: float, costs: Array, weights: Array) -> None:
        """Refuse masses whose noise at far points has changed the value."""
        near = np.percentile(np.abs(costs), NEARBY)
        size = max(abs(value), float(weights @ np.abs(costs)), near)
        if abs(weights @ costs - value) > OPTIMAL * size + FLOAT_NOISE * bool(not near):
            raise cp.SolverError(
                f"The worst case under {self.source!r} could not be worked out, since its support "
                "reaches too far beyond its mass. Give it a narrower one."
            )


def line_through(typical: Array, support: tuple[float, float], more: Array) -> Array:
    """Return a grid that is finest among some typical outcomes, and has them and `more` on it."""
    return np.unique(np.clip(np.r_[graded(typical, support, POINTS), typical, more], *support))


def _masses(
    value: cp.Expression, rows: list[cp.Constraint], links: list[cp.Constraint]
) -> tuple[Array, float]:
    """Return the worst-case probabilities, which are the `links`' multipliers, and the value."""
    least = conic.optimum(cp.Problem(cp.Minimize(value), rows + links))
    masses = np.maximum(np.sum([link.dual_value for link in links], axis=0), 0.0)
    return masses / masses.sum(), least
