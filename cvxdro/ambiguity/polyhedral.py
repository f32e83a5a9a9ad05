"""Sets whose worst case is a linear program."""

import copy
from collections.abc import Collection, Sequence
from functools import cached_property

import numpy as np

from cvxdro.ambiguity.abilities import WorstCaseFound, WorstCaseSearch
from cvxdro.ambiguity.base import Majorant, PointAmbiguity, Step, joined_majorants
from cvxdro.inputs import Array
from cvxdro.numerics.polytope import MassPolytope, MassSearch

DEFAULT_CELLS, MAX_CELLS = 200, 20_000
SAME_COSTS = 5e-8  # of the costs' mean deviation; the value can fall short by no more
LINEAR_DUAL = Step(
    "Its dual, with λ the price of Σ p = 1, is in DCP form; prices ν sum Aᵀy along the cells",
    "min λ + cᵀy  subject to  f ≤ λ + Aᵀy,  y ≥ 0",
    r"\min\ \lambda + c^\top y \quad \text{s.t.} \quad f \le \lambda + A^\top y,\ y \ge 0",
)


class PolyhedralAmbiguity(PointAmbiguity):
    """The convex hull of one polytope for each case."""

    polytope: MassPolytope
    all_cases: Sequence[int] = (0,)
    first_cases: Collection[int] = (0,)

    @cached_property
    def _latest(self) -> list[tuple[Array, int, Array]]:
        return []

    def _argmax(self, costs: Array) -> tuple[int, Array]:
        # A solver asks again and again at costs that differ by its own rounding at most.
        for known, case, masses in self._latest:
            if np.ptp(costs - known) <= SAME_COSTS * (masses @ np.abs(known - masses @ known)):
                return case, masses
        self._latest[:] = [(costs.copy(), *self.polytope.maximise(costs, self.all_cases))]
        return self._latest[0][1:]

    def linear_program(self) -> Step:
        return Step(
            f"On {len(self.points):,} points it is a linear program",
            "max { fᵀp  :  A p ≤ c,  Σ p = 1,  p ≥ 0 }",
            r"\max \{ f^\top p : A p \le c,\ \mathbf{1}^\top p = 1,\ p \ge 0 \}",
        )

    def worst_case(self, costs: Array) -> Array:
        probabilities = self._argmax(costs)[1]
        return probabilities / probabilities.sum()

    def dearest_cases(self, costs: Array) -> set[int]:
        return {self._argmax(costs)[0]}

    def among(self, cases: Collection[int]) -> "PolyhedralAmbiguity":
        fewer = copy.copy(self)
        fewer.polytope, fewer.all_cases, fewer._latest = copy.copy(self.polytope), sorted(cases), []
        return fewer

    def worst_case_search(self) -> WorstCaseSearch:
        search = MassSearch(self.polytope)

        def worst(costs: Array, cases: Collection[int], level: float) -> WorstCaseFound:
            best = search.maximise(costs, sorted(cases), level)
            return WorstCaseFound(best.masses / best.masses.sum(), best.above.tolist())

        return worst

    def majorant(self, cases: Collection[int]) -> Majorant:
        """Return the dual of the worst case over these cases k, each a linear program.

        min t   subject to  t ≥ λ_k + cᵀy_k,  f ≤ λ_k + A_kᵀ y_k,  y_k ≥ 0
        """
        duals = [Majorant(*self.polytope.dual(case)) for case in sorted(cases)]
        return joined_majorants(duals, len(self.points))
