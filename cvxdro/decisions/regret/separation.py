"""One block's separation problem: the comparator and distribution that beat a decision most."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import NumericCost
from cvxdro.decisions.regret.outcomes import Outcomes
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.numerics.solving import conic
from cvxdro.reformulation.blocks import Block
from cvxdro.solvers.cuts.feasible_set import FeasibleSet
from cvxdro.solvers.cuts.start import domains_of

SMALLEST_REGRET = 0.01  # of the costs' spread: `tol` is a share of the regret, or of this


class Cut(NamedTuple):
    """A distribution and a comparator. For every x, R(x) ≥ E f(x, ξ) − `comparator_cost`."""

    weights: list[Array]  # on the nodes of each random variable
    comparator: Array
    comparator_cost: float


class SeparationProblem:
    """A block's costs in NumPy. Terms on one random variable share its distribution.

    `penalty` is charged to a comparator alone, for each unit of each entry. It is μᵀA, where μ are
    the multipliers of the rows A that the blocks share.
    """

    def __init__(self, block: Block) -> None:
        self.block, self.size = block, len(block.entries)
        self.penalty = np.zeros(self.size)
        costs: dict[RandomVariable, cp.Expression] = {}
        for weight, part in block.parts:
            costs[part.random] = (
                costs[part.random] + weight * part.cost
                if part.random in costs
                else weight * part.cost
            )
        self.outcomes = [
            Outcomes(r, cost, block.variables, r.base_set) for r, cost in costs.items()
        ]
        self.constraints = block.constraints + domains_of([block.deterministic])
        for part in (part for _, part in block.parts):
            lifter = Lifter(part.points, block.variables)
            for row in domains_of([part.cost]):
                self.constraints += (
                    lifter.constraint(row) if trees.find(RandomVariable, row) else [row]
                )
        self._deterministic = NumericCost(block.deterministic, block.variables, np.zeros(1))

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        return FeasibleSet(self.block.variables, self.constraints)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the most that each entry can be."""
        rows = self.linear_rows
        if rows is not None and np.count_nonzero(rows[0], axis=1).max(initial=0) <= 1:
            return _box_of(*rows)
        entries = [self.block.flat[k] for k in range(self.size)]
        low, high = (
            np.array([sign * conic.least(sign * entry, self.constraints) for entry in entries])
            for sign in (1, -1)
        )
        return low, high

    @cached_property
    def linear_rows(self) -> tuple[Array, Array] | None:
        """The constraints as matrix @ y <= limits, or None unless they are all linear."""
        feasible = self.feasible_set
        if feasible.matrix.shape != (feasible.dims.zero + feasible.dims.nonneg, self.size):
            return None
        matrix, equal = feasible.matrix[:, feasible.columns].toarray(), slice(feasible.dims.zero)
        matrix, limits = (
            np.vstack([matrix, -matrix[equal]]),
            np.r_[feasible.limits, -feasible.limits[equal]],
        )
        return matrix[np.isfinite(limits)], limits[np.isfinite(limits)]

    def deterministic(self, x: Array) -> float:
        return self._deterministic.costs(x).item()

    def deterministic_slope(self, x: Array) -> Array:
        return self._deterministic.gradient(x, np.ones(1))

    def values(self, x: Array) -> list[Array]:
        return [each.values(x) for each in self.outcomes]

    def mean_cost(self, weights: Sequence[Array], x: Array) -> float:
        totals = (values.sum(axis=0).ravel() for values in self.values(x))
        return self.deterministic(x) + float(
            sum(w[w > 0] @ total[w > 0] for w, total in zip(weights, totals))
        )

    def cut(self, weights: list[Array], comparator: Array) -> Cut:
        return Cut(weights, comparator, self.mean_cost(weights, comparator))

    def regret(self, cut: Cut, x: Array) -> float:
        """Return what the cut's comparator saves under its distribution, less its penalty."""
        return (
            self.mean_cost(cut.weights, x)
            - cut.comparator_cost
            - float(self.penalty @ cut.comparator)
        )

    def worst_against(self, x: Array, comparator: Array) -> list[Array]:
        """Return the distribution under which the comparator saves most, as weights on nodes."""
        weights = []
        for each, at_x, at_y in zip(self.outcomes, self.values(x), self.values(comparator)):
            gains = np.nan_to_num((at_x - at_y).sum(axis=0), nan=0.0, posinf=0.0, neginf=0.0)
            [worst] = each.worst_cases(gains.max(axis=0, keepdims=True))
            weights.append(each.weights(gains, worst.probabilities))
        return weights

    def allowed_gap(self, tol: float, cut: Cut, x: Array) -> float:
        """Return the gap that `tol` allows at the cut's regret."""
        regret = self.mean_cost(cut.weights, x) - cut.comparator_cost
        return tol * max(regret, SMALLEST_REGRET * self.spread(cut.weights, x))

    def spread(self, weights: Sequence[Array], x: Array) -> float:
        """Return the costs' mean deviation, or their size if they have none."""
        totals = [np.nan_to_num(values.sum(axis=0).ravel()) for values in self.values(x)]
        spread = sum(w @ np.abs(total - w @ total) for w, total in zip(weights, totals))
        return (
            float(max(spread, SMALLEST_REGRET * max((t.std() for t in totals), default=0.0)))
            or abs(self.mean_cost(weights, x))
            or 1.0
        )


def _box_of(matrix: Array, limits: Array) -> tuple[Array, Array]:
    """Return the ends of each entry, under rows that have one entry each."""
    with np.errstate(all="ignore"):
        ends = limits[:, None] / matrix
    low = np.where(matrix < 0, ends, -np.inf).max(axis=0, initial=-np.inf)
    return low + 0.0, np.where(matrix > 0, ends, np.inf).min(axis=0, initial=np.inf)
