"""A part whose set lives on fixed points."""

from collections.abc import Collection
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Distribution, PointAmbiguity, tail_weights
from cvxdro.ambiguity.empirical import EmpiricalAmbiguity
from cvxdro.errors import ModelError, shorten
from cvxdro.inputs import Array
from cvxdro.modeling import second_stage, trees
from cvxdro.modeling.evaluator import Evaluator
from cvxdro.modeling.leaves import RandomVariable
from cvxdro.modeling.lifting import Lifter
from cvxdro.modeling.parts import Epigraph, Part
from cvxdro.modeling.program import Program


class PointPart(Part):
    ambiguity: PointAmbiguity

    @property
    def points(self) -> Array:
        return self.ambiguity.points

    def check(self) -> None:
        """Refuse a cost that is not finite at the points, or at the support's ends."""
        points = self.ambiguity.points
        points = points[:: max(1, len(points) // 2000)]
        if not isinstance(self.ambiguity, EmpiricalAmbiguity):
            points = np.concatenate([points, np.array(self.ambiguity.support)])
            self._refuse_poles(points)
        Program([self.cost], self.variables).bind(points)

    def _refuse_poles(self, points: Array) -> None:
        """A divisor that changes sign is zero somewhere between the points."""
        for node in trees.walk([self.cost]):
            if trees.kind(node) == "divexpression" and trees.find(RandomVariable, node.args[1]):
                program = Program(node.args[1:], self.variables)
                divisor = program.bind(points)[program.roots[0]]
                if divisor is not None and np.any(divisor.min(axis=0) * divisor.max(axis=0) < 0):
                    raise ModelError(
                        f"{shorten(node)} is NaN or infinite where its divisor crosses zero, "
                        "inside the support. Narrow the support, or clip the divisor."
                    )

    def second_stage_constraints(self) -> list[cp.Constraint]:
        """Its own, and those that other terms put on the same recourse."""
        if self.memory:
            return self.constraints + self.memory.shared_constraints
        if self.recourse and not self.constraints:
            return list(second_stage.declared_constraints(self.cost))
        return self.constraints

    def costs(self, points: Array) -> Array:
        """The cost at each point, at the variables' present values."""
        memory = self.recall()
        if memory and memory.costs is not None and points is self.ambiguity.points:
            return memory.costs
        if self.recourse:
            return second_stage.least_costs(self.cost, self.second_stage_constraints(), points)
        return Evaluator(self.cost, self.variables, points).costs(trees.pack(self.variables))

    def worst(self, costs: Array, ambiguity: PointAmbiguity) -> tuple[Array, Array]:
        """The worst-case probabilities, and the weights on the costs that give the value."""
        if self.level is None:
            probabilities = ambiguity.worst_case(costs)
            return probabilities, probabilities
        return ambiguity.worst_tail(costs, self.level)

    def multipliers(self, costs: Array, ambiguity: PointAmbiguity) -> tuple[float | None, float]:
        """The best lambda, if the set has one, and CVaR's best threshold."""
        threshold = 0.0
        if self.level is not None:
            threshold = float(costs[self.worst(costs, ambiguity)[1] > 0].min())
            costs = np.maximum(costs - threshold, 0.0)
        return ambiguity.multiplier(costs), threshold

    def worst_value(self, ambiguity: Any = None) -> float:
        ambiguity = ambiguity or self.ambiguity
        costs = self.costs(ambiguity.points)
        if not np.isfinite(costs).all():
            # Outside its domain a convex function is infinite.
            return -np.inf if np.all(costs < np.inf) else np.inf
        return float(self.worst(costs, ambiguity)[1] @ costs)

    def gradient(self) -> Array | None:
        if self.recourse:
            return None
        evaluator = Evaluator(self.cost, self.variables, self.ambiguity.points)
        x = trees.pack(self.variables)
        costs = evaluator.costs(x)
        if not np.isfinite(costs).all():
            return None
        return evaluator.gradient(x, self.worst(costs, self.ambiguity)[1])

    def distribution(self) -> Distribution:
        costs, memory = self.costs(self.ambiguity.points), self.recall()
        if not np.isfinite(costs).all():
            raise ModelError(
                f"{shorten(self.cost)} is not finite at the variables' present values, so it has "
                "no worst-case distribution. Solve the problem first."
            )
        probabilities, weights = self.worst(costs, self.ambiguity)
        if memory and memory.probabilities is not None:
            saddle = (
                memory.probabilities() if callable(memory.probabilities) else memory.probabilities
            )
            reached = saddle if self.level is None else tail_weights(costs, saddle, self.level)
            # The duals of a slack constraint are noise, and fall short of the worst case.
            if abs(
                (weights - reached) @ (costs - costs.mean())
            ) <= memory.tolerance + 1e-5 * np.ptp(costs):
                probabilities = saddle
        return self.ambiguity.distribution(probabilities)

    def epigraph(self, lifter: Lifter, cases: Collection[int]) -> Epigraph:
        # The pieces of an outer maximum go under the ceiling one by one, which saves S variables.
        pieces = self.cost.args if trees.kind(self.cost) == "maximum" else [self.cost]
        return self._epigraph(self.ambiguity.majorant(cases), lifter.expressions(pieces))
