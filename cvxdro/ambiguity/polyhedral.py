"""Sets whose worst case is a linear program."""

from collections.abc import Collection, Sequence

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Majorant, PointAmbiguity, tail_weights
from cvxdro.inputs import Array
from cvxdro.numerics.polytope import MassPolytope

MAX_CELLS = 20_000


class PolyhedralAmbiguity(PointAmbiguity):
    """The convex hull of one polytope for each case."""

    polytope: MassPolytope
    all_cases: Sequence[int] = (0,)
    first_cases: Collection[int] = (0,)
    _latest: tuple[Array, tuple[int, Array]] | None = None

    def _dearest(self, costs: Array) -> tuple[int, Array]:
        # A solver asks for the case and then for the value, at the same costs.
        latest = self._latest
        if latest is None or not np.array_equal(latest[0], costs):
            latest = self._latest = costs.copy(), self.polytope.maximise(costs, self.all_cases)
        return latest[1]

    def worst_case(self, costs: Array) -> Array:
        probabilities = self._dearest(costs)[1]
        return probabilities / probabilities.sum()

    def dearest_cases(self, costs: Array) -> set[int]:
        return {self._dearest(costs)[0]}

    def majorant(self, cases: Collection[int]) -> Majorant:
        ceiling, value = cp.Variable(len(self.points)), cp.Variable()
        constraints = []
        for case in sorted(cases):
            bound, rows = self.polytope.dual(ceiling, case)
            constraints += [*rows, bound <= value]
        return Majorant(ceiling, value, constraints)

    def worst_tail(self, costs: Array, level: float) -> tuple[Array, Array]:
        """Minimise beta + max E(f - beta)+ / (1 - level) by intersecting tangents.

        The function is convex and piecewise linear in beta, so this ends after a few steps.
        """
        excess = costs - costs.min()
        top = excess.max()

        def tangent(beta: float) -> tuple[float, float, Array]:
            probabilities = self.worst_case(np.maximum(excess - beta, 0.0))
            weights = probabilities * ((excess > beta) | (beta == 0)) / (1 - level)
            return weights @ excess, 1 - weights.sum(), probabilities

        left = tangent(0.0)
        right = (0.0, 1.0, left[2])
        for _ in range(200):
            beta = float(np.clip((left[0] - right[0]) / (right[1] - left[1]), 0.0, top))
            middle = tangent(beta)
            if middle[0] + middle[1] * beta <= left[0] + left[1] * beta + 1e-11 * top:
                break
            left, right = (middle, right) if middle[1] <= 0 else (left, middle)
        # The mixture in which the two slopes cancel is the saddle point.
        share = min(right[1] / (right[1] - left[1]), 1.0)
        probabilities = share * left[2] + (1 - share) * right[2]
        return probabilities, tail_weights(costs, probabilities, level)
