"""A part whose set lives on fixed points."""

from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.ambiguity.base import Majorant, PointAmbiguity
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.costs import poles, second_stage
from cvxdro.costs.lifting import Lifter
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.expressions import splitting, trees
from cvxdro.inputs import Array
from cvxdro.modeling import far_ends, points_error
from cvxdro.modeling.parts.base import (
    UNSOLVED,
    Epigraph,
    Measure,
    Part,
    PartSolution,
    spread_of,
    with_costs,
)
from cvxdro.modeling.parts.gridded import grid_for, multipliers_on_points, shaping_parameters
from cvxdro.numerics.filling import tail_weights

ATTAINED = 1e-5  # of the costs' range: a saddle point this close to the worst case attains it
MOST_GRIDS = 4  # that a part keeps, for results at earlier values of the parameters
MANY_POINTS = 20  # from here on, a long sum that all points share gets a variable of its own


class PartOnPoints(Part):
    ambiguity: PointAmbiguity

    @property
    def points(self) -> Array:
        return self.ambiguity.points

    def check(self) -> None:
        """Refuse a cost that is not finite at the points, or at the support's ends."""
        self.ambiguity.check()
        points = self.ambiguity.points
        poles.refuse_zero_divisors([self.cost, *self.constraints], points)
        poles.refuse_a_decision_times_zero(self.cost, points)
        if self.constraints or self.recourse or self.ambiguity is not self.random.base_set:
            abilities.warn_of_idle_points(self.random.base_set)
        points = points[:: max(1, len(points) // 2000)]
        if not self.ambiguity.only_at_points:
            cells = self.ambiguity.cells
            ends = self.ambiguity.support if cells is None else (cells.low[0], cells.high[-1])
            points = np.concatenate([points, np.array(ends)])
        if not self.random.base_set.only_at_points:
            poles.refuse_poles_between(self.cost, points)
        self.tape.bind(points)

    def costs(self, points: Array, found: PartSolution = UNSOLVED) -> Array:
        """Return the cost at each point, at the variables' present values."""
        if found.costs is not None and points is self.ambiguity.points:
            return found.costs
        if self.recourse:
            return second_stage.least_costs(self.cost, self.second_stage_constraints(found), points)
        return self.costs_at(points)

    def worst(self, costs: Array, ambiguity: PointAmbiguity) -> tuple[Array, Array]:
        """Return the worst-case probabilities, and the weights on the costs that give the value."""
        return worst_of(costs, ambiguity, self.level)

    def multipliers(self, costs: Array, ambiguity: PointAmbiguity) -> tuple[float | None, float]:
        """Return the best lambda, if the set has one, and CVaR's best threshold."""
        threshold = 0.0
        if self.level is not None:
            threshold = float(costs[self.worst(costs, ambiguity)[1] > 0].min())
            costs = np.maximum(costs - threshold, 0.0)
        return ambiguity.multiplier(costs), threshold

    def multiplier(self, found: PartSolution) -> float | None:
        costs = self.costs(self.points, found)
        return self.multipliers(costs, self.ambiguity)[0] if np.isfinite(costs).all() else None

    def dual_variables_at_best(self, found: PartSolution) -> dict[str, Any]:
        costs = self.costs(self.points, found)
        if not np.isfinite(costs).all():
            raise ModelError(f"{shorten(self.cost)} is not finite here, so it has no multipliers.")
        multiplier, threshold = self.multipliers(costs, self.ambiguity)
        if multiplier is not None and self.level is not None:
            return {"lambda": multiplier, "beta": threshold}
        return multipliers_on_points(self.ambiguity, costs, self.level)

    def solved_costs(self, epigraph: Epigraph) -> tuple[Array, float]:
        """Return what a solved program averages at each point, and the worst mean that it claims.

        That is the cost, or under CVaR its excess over the threshold.
        """
        costs = epigraph.solved_costs() if self.recourse else self.costs(self.points)
        claimed = float(epigraph.value.value)
        if epigraph.threshold is None:
            return costs, claimed
        threshold = float(epigraph.threshold.value)
        return np.maximum(costs - threshold, 0.0), (claimed - threshold) * (1 - (self.level or 0.0))

    def measure(self, found: PartSolution = UNSOLVED, ambiguity: Any = None) -> Measure:
        ambiguity = ambiguity or self.ambiguity
        costs = self.costs(ambiguity.points, found)
        if not np.isfinite(costs).all():
            # Outside its domain a convex function is infinite.
            return Measure(-np.inf if np.all(costs < np.inf) else np.inf, 0.0)
        probabilities, weights = self.worst(costs, ambiguity)
        return Measure(
            float(weights @ costs), spread_of(costs, probabilities, ambiguity, self.level)
        )

    def audit(self, found: PartSolution = UNSOLVED) -> None:
        ends = np.array(self.ambiguity.support) if self._may_have_a_pole else None
        if ends is not None and (pole := poles.pole_at_an_end(self.cost, ends)):
            return warn(pole)
        if far_ends.is_on_a_joint_kernel_band(self.ambiguity):
            far_ends.warn_if_mass_strays(self, self.costs(self.points, found))
        self.audit_far_ends(found)
        points_error.warn_if_large(self, found)

    @cached_property
    def _may_have_a_pole(self) -> bool:
        """Whether it divides by an outcome that goes on to the support's ends, past the points."""
        goes_on = not (self.ambiguity.only_at_points or self.recourse)
        return goes_on and poles.divides_by_the_outcome(self.cost)

    def audit_far_ends(self, found: PartSolution) -> None:
        if far_ends.at_risk(self.ambiguity):
            far_ends.judge(self, self.costs(self.points, found))

    def gradient(self) -> Array | None:
        if self.recourse:
            return None
        numeric = self.numeric(self.ambiguity.points)
        x = trees.pack(self.variables)
        costs = numeric.costs(x)
        if not np.isfinite(costs).all():
            return None
        return numeric.gradient(x, self.worst(costs, self.ambiguity)[1])

    def distribution(self, found: PartSolution) -> Distribution:
        costs = self.costs(self.ambiguity.points, found)
        if not np.isfinite(costs).all():
            raise ModelError(
                f"{shorten(self.cost)} is not finite at the variables' present values, so it has "
                "no worst-case distribution. Solve the problem first."
            )
        probabilities, weights = self.worst(costs, self.ambiguity)
        if found.probabilities is not None:
            saddle = found.probabilities() if callable(found.probabilities) else found.probabilities
            reached = saddle if self.level is None else tail_weights(costs, saddle, self.level)
            # The duals of a slack constraint are noise, and fall short of the worst case.
            if abs(
                (weights - reached) @ (costs - costs.mean())
            ) <= found.tolerance + ATTAINED * np.ptp(costs):
                probabilities = saddle
        multiplier = self.ambiguity.multiplier(costs) if self.level is None else None
        worst = replace(self.ambiguity.distribution(probabilities), _multiplier=multiplier)
        return with_costs(worst, self.points, costs, partial(self.costs, found=found))

    def epigraph(self, lifter: Lifter, majorant: Majorant | None = None) -> Epigraph:
        # What no outcome changes is added once, not at each point.
        deterministic, cost = splitting.deterministic_and_uncertain(self.cost)
        # The pieces of an outer maximum go under the epigraph variable one by one, which saves
        # S variables.
        pieces = splitting.outer_pieces(cost)
        ambiguity = self.ambiguity if lifter.symbolic else self.ambiguity.at_present_values()
        dual = majorant or ambiguity.majorant(abilities.all_cases(ambiguity))
        rows = list(dual.constraints)
        costs = lifter.expressions(pieces, rows if len(self.points) >= MANY_POINTS else None)
        if not self.level:  # at the level 0, any low enough β would do, and a solver's would drift
            value, threshold, links = dual.value, None, [cost <= dual.ceiling for cost in costs]
        else:  # CVaR is the least beta + E (f - beta)+ / (1 - level), a mean of one more piece
            threshold = cp.Variable(name="β")
            value = threshold + dual.value / (1 - self.level)
            links = [cost - threshold <= dual.ceiling for cost in costs] + [dual.ceiling >= 0]
        if deterministic is not None:
            value, costs = value + deterministic, [cost + deterministic for cost in costs]
            threshold = None if threshold is None else threshold + deterministic
        return Epigraph(value, rows + links, costs, dual.multiplier, links, threshold)


class PartOnAGrid(PartOnPoints):
    """A part whose set has no points of its own.

    Its grid follows a ball's radius, and the parameters that shape the cost in the outcome.
    """

    _grids: dict[Any, Any]

    @property
    def ambiguity(self) -> Any:
        if (key := self._key()) not in self._grids:
            self._grids = dict([*self._grids.items()][-MOST_GRIDS:])
            self._grids[key] = grid_for(self.random.base_set, self.cost)
        return self._grids[key]

    @ambiguity.setter
    def ambiguity(self, grid: Any) -> None:
        self._shaping = shaping_parameters(self.cost)
        self._grids = {self._key(): grid}

    def _key(self) -> tuple[Any, bytes]:
        radius = getattr(self.random.base_set, "radius", None)
        values = trees.pack([each for each in self._shaping if each.value is not None])
        return id(radius) if isinstance(radius, cp.Expression) else radius, values.tobytes()

    def audit_far_ends(self, found: PartSolution) -> None:
        """A radius or a moment says how much mass can reach a far end, so the user has set that."""


def worst_of(costs: Array, ambiguity: PointAmbiguity, level: float | None) -> tuple[Array, Array]:
    """Return the worst-case probabilities, and the weights that give the mean or the CVaR."""
    if level is None:
        probabilities = ambiguity.worst_case(costs)
        return probabilities, probabilities
    return ambiguity.worst_tail(costs, level)
