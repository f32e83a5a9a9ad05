"""One item's decision against its rivals."""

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
from cvxdro.reformulation.items import Item
from cvxdro.solvers.cuts.feasible_set import FeasibleSet
from cvxdro.solvers.cuts.start import domains_of

SMALLEST_REGRET = 0.01  # of the costs' spread: `tol` is a share of the regret, or of this


class Cut(NamedTuple):
    """A distribution and a rival. For every x, R(x) ≥ E f(x, ξ) − `rival_cost`."""

    weights: list[Array]  # on the nodes of each random variable
    rival: Array
    rival_cost: float


class Contest:
    """An item's costs in NumPy. Terms on one random variable share its distribution.

    `price` is charged to a rival alone, for each unit of each entry. It stands for the constraints
    that the items share.
    """

    def __init__(self, item: Item) -> None:
        self.item, self.size = item, len(item.entries)
        self.price = np.zeros(self.size)
        costs: dict[RandomVariable, cp.Expression] = {}
        for weight, part in item.parts:
            costs[part.random] = (
                costs[part.random] + weight * part.cost
                if part.random in costs
                else weight * part.cost
            )
        self.outcomes = [
            Outcomes(r, cost, item.variables, r.ambiguity) for r, cost in costs.items()
        ]
        self.constraints = item.constraints + domains_of([item.sure])
        for part in (part for _, part in item.parts):
            lifter = Lifter(part.points, item.variables)
            for row in domains_of([part.cost]):
                self.constraints += (
                    lifter.constraint(row) if trees.find(RandomVariable, row) else [row]
                )
        self._sure = NumericCost(item.sure, item.variables, np.zeros(1))

    @cached_property
    def feasible_set(self) -> FeasibleSet:
        return FeasibleSet(self.item.variables, self.constraints)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the most that each entry can be."""
        rows = self.linear_rows
        if rows is not None and np.count_nonzero(rows[0], axis=1).max(initial=0) <= 1:
            return _box_of(*rows)
        entries = [self.item.flat[k] for k in range(self.size)]
        low, high = (
            np.array([sign * conic.least(sign * entry, self.constraints) for entry in entries])
            for sign in (1, -1)
        )
        return low, high

    @cached_property
    def linear_rows(self) -> tuple[Array, Array] | None:
        """The constraints as matrix @ y <= limits, or None unless they are all linear."""
        own = self.feasible_set
        if own.matrix.shape != (own.dims.zero + own.dims.nonneg, self.size):
            return None
        matrix, equal = own.matrix[:, own.columns].toarray(), slice(own.dims.zero)
        matrix, limits = np.vstack([matrix, -matrix[equal]]), np.r_[own.limits, -own.limits[equal]]
        return matrix[np.isfinite(limits)], limits[np.isfinite(limits)]

    def sure(self, x: Array) -> float:
        return self._sure.costs(x).item()

    def sure_slope(self, x: Array) -> Array:
        return self._sure.gradient(x, np.ones(1))

    def values(self, x: Array) -> list[Array]:
        return [each.values(x) for each in self.outcomes]

    def mean_cost(self, weights: Sequence[Array], x: Array) -> float:
        totals = (values.sum(axis=0).ravel() for values in self.values(x))
        return self.sure(x) + float(
            sum(w[w > 0] @ total[w > 0] for w, total in zip(weights, totals))
        )

    def cut(self, weights: list[Array], rival: Array) -> Cut:
        return Cut(weights, rival, self.mean_cost(weights, rival))

    def regret(self, cut: Cut, x: Array) -> float:
        """Return what the cut's rival saves under its distribution, less the rival's price."""
        return self.mean_cost(cut.weights, x) - cut.rival_cost - float(self.price @ cut.rival)

    def worst_against(self, x: Array, rival: Array) -> list[Array]:
        """Return the distribution under which the rival saves most, as weights on the nodes."""
        weights = []
        for each, own, theirs in zip(self.outcomes, self.values(x), self.values(rival)):
            gains = np.nan_to_num((own - theirs).sum(axis=0), nan=0.0, posinf=0.0, neginf=0.0)
            [worst] = each.worst_cases(gains.max(axis=0, keepdims=True))
            weights.append(each.weights(gains, worst.probabilities))
        return weights

    def allowed_gap(self, tol: float, cut: Cut, x: Array) -> float:
        """Return the gap that `tol` allows at the cut's regret."""
        regret = self.mean_cost(cut.weights, x) - cut.rival_cost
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
