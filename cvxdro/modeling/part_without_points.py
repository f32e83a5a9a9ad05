"""A part whose set has no points, and takes the cost through its affine pieces."""

from collections.abc import Collection
from typing import Any

import numpy as np

from cvxdro.ambiguity.base import Distribution, Step
from cvxdro.ambiguity.piecewise import PiecewiseAmbiguity
from cvxdro.costs.affine_pieces import Structure, structure_of
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.maxima import NotPiecewise
from cvxdro.costs.numeric import NumericCost, stacked_values
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.part import NOTHING, Epigraph, Finding, Part
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.pieces import Pieces


class PartWithoutPoints(Part):
    ambiguity: PiecewiseAmbiguity
    _found: tuple[Array, Structure] | None = None

    @property
    def points(self) -> Array:
        return self.ambiguity.anchors

    def check(self) -> None:
        if self.recourse:
            raise ModelError(
                f"{self.owner} has no fixed points at which to choose {self.recourse[0].name()}. "
                'Give that Recourse rule="affine", or use a set that has points, such as '
                "DivergenceAmbiguity."
            )
        self.ambiguity.check()
        self.structure()

    def structure(self) -> Structure:
        """Which pieces there are may depend on the signs of parameters."""
        at, own = trees.pack([p for p in self.parameters if p.value is not None]), self.ambiguity
        found = self._found
        if found is None or (found[1].by_present_signs and not np.array_equal(found[0], at)):
            try:
                new = structure_of(
                    self.cost, own.moving, separable=own.separable, smooth=own.smooth
                )
            except NotPiecewise as reason:
                raise self._refusal(str(reason)) from None
            found = self._found = at, new
        return found[1]

    def _refusal(self, reason: str) -> ModelError:
        return ModelError(
            f"{self.owner} needs a cost that is {self.ambiguity.takes}, but {reason}. "
            + self.ambiguity.instead
        )

    def _numbers(self) -> Pieces | None:
        pieces = self.structure().pieces(self.points, stacked_values)
        return pieces if np.isfinite(np.r_[pieces.values, pieces.slopes]).all() else None

    def worst_value(self, found: Finding = NOTHING, ambiguity: Any = None) -> float:
        self.ambiguity.check()
        pieces = self._numbers()
        return np.inf if pieces is None else self.ambiguity.worst_value(pieces, self.level)

    def distribution(self, found: Finding) -> Distribution:
        pieces, value = self._numbers(), self.worst_value()
        if pieces is None or value == np.inf:
            raise ModelError(
                f"The worst case of {shorten(self.cost)} is infinite at the variables' present "
                "values, so no distribution attains it."
            )

        def costs_at(points: Array) -> Array:
            return NumericCost(self.cost, [], points).costs(np.zeros(0))

        worst = self.ambiguity.worst_distribution(pieces, self.level, costs_at)
        costs, plain = costs_at(worst.points), costs_at(self.points)
        weights = tail_weights(costs, worst.probabilities, self.level or 0.0)
        size = max(abs(value - plain.mean()), np.ptp(plain), 1e-4 * abs(value))
        if value - weights @ costs > 1e-4 * size:
            raise ModelError(
                "No distribution attains this worst case: it is the limit of ever less mass sent "
                f"ever further. Under {self.owner} with a bounded support, one does."
            )
        return worst

    def derivation(self) -> list[Step]:
        pieces = self.structure().pieces(self.points, Lifter(self.points, self.variables).at_points)
        return self.ambiguity.derivation() + self.ambiguity.remarks(pieces)

    def epigraph(self, lifter: Lifter, cases: Collection[int]) -> Epigraph:
        structure = self.structure()
        if (factor := structure.nonlinear_factor) is not None:
            raise self._refusal(f"its slope {shorten(factor)} is not affine in the variables")
        lifter.require_lasting(structure.by_present_signs, self.cost)
        pieces = structure.pieces(self.points, lifter.at_points)
        dual = self.ambiguity.dual(pieces, self.level)
        return Epigraph(dual.value, dual.constraints, [], [pieces.values], None, dual.multiplier)
