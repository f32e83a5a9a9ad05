"""A part whose set has no points, and takes the cost through its affine pieces."""

import copy
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Majorant, Step
from cvxdro.ambiguity.by_pieces.wasserstein import WassersteinAmbiguity
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.ambiguity.piecewise import PiecewiseAmbiguity
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import costs_at, stacked_values
from cvxdro.costs.pieces.affine_pieces import Structure, structure_of
from cvxdro.costs.pieces.maxima import NotPiecewise
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse, has_integers
from cvxdro.inputs import Array
from cvxdro.modeling.parts.base import (
    UNSOLVED,
    Epigraph,
    Measure,
    Part,
    PartSolution,
    without_windfalls,
)
from cvxdro.modeling.whole_support import sign_of
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.pieces import Pieces
from cvxdro.tolerances import SOLVER_NOISE

ATTAINED = 1e-4  # of the costs' size: a distribution this close to the worst case attains it


NO_SPREAD = 1e-6  # of what the slopes add up to at the one anchor


class NotTaken(ModelError):
    """A set with no points has no exact dual for this cost."""


AS_A_FORMULA = (
    "If its best value has a formula, such as cp.minimum(stock, demand), write that in its place, "
    "which is exact."
)


class PartWithoutPoints(Part):
    ambiguity: PiecewiseAmbiguity

    @property
    def points(self) -> Array:
        return self.ambiguity.anchors

    def check(self) -> None:
        if self.recourse:
            raise ModelError(
                f"{self.owner} has no fixed points at which to choose {self.recourse[0].name()}. "
                + self._remedy_for(self.recourse[0])
            )
        self.ambiguity.check()
        self.structure()

    def _remedy_for(self, recourse: Recourse) -> str:
        with_points = "a set that has points, such as DivergenceAmbiguity"
        if has_integers([recourse]):
            return f"A whole number can follow no rule, so use {with_points}."
        if isinstance(self.ambiguity, WassersteinAmbiguity):
            return (
                f'{AS_A_FORMULA} Give that Recourse rule="per-sample" otherwise. That can cost '
                "more, above all if it is bounded on both sides. One rule for all samples, "
                f'rule="affine", solves faster and can cost far more. Or use {with_points}.'
            )
        return (
            f'{AS_A_FORMULA} Give that Recourse rule="affine" otherwise, which can cost far more, '
            f"and may be infeasible without a bounded support. Or use {with_points}."
        )

    def structure(self) -> Structure:
        """Return the cost's pieces. They are read afresh if they may depend on a parameter."""
        return self._read() if self.cost.parameters() else self._fixed_structure

    @cached_property
    def _fixed_structure(self) -> Structure:
        return self._read()

    def _read(self, cost: cp.Expression | None = None) -> Structure:
        ambiguity, cost = self.ambiguity, self.cost if cost is None else cost
        try:
            return structure_of(
                cost, ambiguity.moving, separable=ambiguity.separable, smooth=ambiguity.smooth
            )
        except NotPiecewise as reason:
            raise self._refusal(str(reason)) from None

    def _refusal(self, reason: str) -> ModelError:
        instead = self.ambiguity.instead
        if self.ambiguity.parameters and self.random.size == 1:
            instead += " For that, write numbers in the place of this set's parameters."
        return NotTaken(
            f"{self.owner} needs a cost that is {self.ambiguity.takes}, but {reason}. {instead}"
        )

    def _numbers(self, anchors: Array) -> Pieces | None:
        pieces = self.structure().pieces(anchors, stacked_values)
        return pieces if np.isfinite(np.r_[pieces.values, pieces.slopes]).all() else None

    def measure(self, found: PartSolution = UNSOLVED, ambiguity: Any = None) -> Measure:
        ambiguity = self.ambiguity.at_present_values()
        pieces = self._numbers(ambiguity.anchors)
        if pieces is None or (value := ambiguity.worst_value(pieces, self.level or None)) == np.inf:
            return Measure(np.inf, 0.0)
        costs = without_windfalls(self.costs_at(ambiguity.anchors), self.level)
        spread = float(np.abs(costs - value).mean())
        # A linear cost under a fixed mean shows no spread, only the noise of the solve above.
        sloped = np.abs(pieces.slopes).sum() * np.abs(ambiguity.anchors).max()
        return Measure(
            value, spread * bool(len(ambiguity.anchors) > 1 or spread > NO_SPREAD * sloped)
        )

    def distribution(self, found: PartSolution) -> Distribution:
        ambiguity = self.ambiguity.at_present_values()
        pieces, value = self._numbers(ambiguity.anchors), self.worst_value()
        if pieces is None or value == np.inf:
            raise ModelError(
                f"The worst case of {trees.as_written(self.cost)} is infinite at the variables' "
                "present values, so no distribution attains it."
            )

        worst = ambiguity.worst_distribution(pieces, self.level, partial(costs_at, self.cost))
        costs, plain = costs_at(self.cost, worst.points), costs_at(self.cost, ambiguity.anchors)
        weights = tail_weights(costs, worst.probabilities, self.level or 0.0)
        size = max(abs(value - plain.mean()), np.ptp(plain), ATTAINED * abs(value))
        # A cost that is flat near the anchors has no size but its slopes'.
        reach = np.ptp(ambiguity.anchors, axis=0).max()
        noise = SOLVER_NOISE * np.abs(pieces.slopes).max(initial=0.0) * reach
        if value - weights @ costs > ATTAINED * size + noise:
            raise ModelError(
                "No distribution attains this worst case: it is the limit of ever less mass sent "
                f"ever further. Under {self.owner} with a bounded support, one does."
            )
        return replace(worst, _costs=costs)

    def dual_variables_at_best(self, found: PartSolution) -> dict[str, Any]:
        full = copy.copy(self)
        if hasattr(self.ambiguity, "with_its_full_dual"):
            full.ambiguity = self.ambiguity.with_its_full_dual()
        return Part.dual_variables_at_best(full, found)

    def derivation(self) -> list[Step]:
        pieces = self.structure().pieces(self.points, Lifter(self.points, self.variables).at_points)
        return self.ambiguity.derivation() + self.ambiguity.remarks(pieces)

    def epigraph(self, lifter: Lifter, majorant: Majorant | None = None) -> Epigraph:
        structure, rows = self.structure(), []
        if structure.nonlinear_factor is not None:
            cost, bounds = _with_affine_factors(self.cost)
            for node, bound in bounds.items():
                excess = lifter.at_points([node], self.points[:1])[0] - trees.flat(bound)
                rows.append(excess <= 0 if node.is_convex() else excess >= 0)
            structure, lifter = self._read(cost), lifter.with_variables([*bounds.values()])
        if (factor := structure.nonlinear_factor) is not None:
            raise self._refusal(
                f"its slope {trees.as_written(factor)} is not affine in the variables"
            )
        lifter.require_lasting(structure.by_present_signs, self.cost)
        ambiguity = self.ambiguity if lifter.symbolic else self.ambiguity.at_present_values()
        pieces = structure.pieces(ambiguity.anchors, lifter.at_points)
        # At the level 0, any low enough β would do, and a solver's would drift.
        dual = ambiguity.dual(pieces, self.level or None)
        return Epigraph(dual.value, dual.constraints + rows, [pieces.values], dual.multiplier)


def _with_affine_factors(cost: cp.Expression) -> tuple[cp.Expression, dict[Any, cp.Variable]]:
    """Return the cost with a new variable for each curved part that has no outcome in it.

    The DCP rules make the cost rise with a convex part at every outcome, so a bound on it will do.
    """
    bounds: dict[Any, cp.Variable] = {}

    def visit(node: Any) -> None:
        if trees.find(RandomVariable, node):
            for child in node.args:
                visit(child)
        elif not node.is_affine():
            bounds[node] = cp.Variable(node.shape, **sign_of(node))

    visit(cost)
    return trees.substitute(cost, bounds), bounds
