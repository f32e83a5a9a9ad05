"""The worst case of a cost in one random variable: its value, and its convex reformulation."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.anywhere import OnSupport
from cvxdro.ambiguity.base import Ambiguity, Majorant, Step
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.costs import second_stage
from cvxdro.costs.domains import atom_domains
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import NumericCost
from cvxdro.costs.tape import Tape
from cvxdro.cvxpy_internals import assign, restoring
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import FactMultiplier, RandomVariable, Recourse
from cvxdro.expressions.memo import Memo
from cvxdro.inputs import Array
from cvxdro.modeling.multipliers import at_the_optimum


class Epigraph(NamedTuple):
    """A part in the finite program. Its worst case is the least `value` under `constraints`."""

    value: cp.Expression
    constraints: list[cp.Constraint]
    pieces: list[cp.Expression]  # their maximum is the cost at each point
    multiplier: cp.Expression | None
    links: Sequence[cp.Constraint] = ()  # cost <= epigraph variable, at each point
    threshold: cp.Expression | None = None  # CVaR's value at risk

    def solved_costs(self) -> Array:
        return np.max([piece.value for piece in self.pieces], axis=0)

    def total_multiplier(self) -> float:
        """Return how much the optimal value rises if the cost rises by 1 at every point."""
        return float(sum(np.sum(k.dual_value) for k in self.links if k.dual_value is not None))

    def probabilities(self) -> Array | None:
        """Return the worst-case probabilities that the duals of the links show, if they do."""
        duals = [link.dual_value for link in self.links]
        if any(dual is None for dual in duals):
            return None
        masses = np.maximum(np.sum(duals, axis=0), 0.0)
        return masses / masses.sum() if masses.sum() > 0 else None


class PartSolution(NamedTuple):
    """What a solve learned about one part, beyond the decision."""

    multiplier: float | None = None
    costs: Array | None = None  # under the recourse that it shares with other terms
    probabilities: Any = None  # the saddle point: an array, or a function that makes it
    tolerance: float = 0.0
    shared_constraints: Sequence[cp.Constraint] = ()


UNSOLVED = PartSolution()
FAINT = 0.03  # of the costs' plain deviation: the least spread of a worst case on equal costs
WINDFALLS = 0.1  # of the outcomes


class Measure(NamedTuple):
    """A worst case, and how much the cost varies with the outcome. Errors are judged by that."""

    value: float
    spread: float


def mean_deviation(costs: Array, probabilities: Array) -> float:
    return float(probabilities @ np.abs(costs - probabilities @ costs))


def without_windfalls(costs: Array, level: float | None) -> Array:
    """Return costs with the lowest raised. They have no say in a CVaR, nor in its tolerances."""
    if not level:
        return costs
    rank = int(min(level, WINDFALLS) * len(costs))
    return np.maximum(costs, np.partition(costs, rank)[rank])


def spread_of(
    costs: Array, probabilities: Array, ambiguity: Any, level: float | None = None
) -> float:
    """Return how much some costs vary, given their worst case and the level of any CVaR.

    A worst case may sit on equal costs, so the others count a little too. But they count only as
    far as the set can put mass on them, and a support may reach far beyond that.
    """
    costs = without_windfalls(costs, level)
    spread = mean_deviation(costs, probabilities)
    if (least := FAINT * float(costs[:: 1 + len(costs) // 1000].std())) <= spread:
        return spread
    distances = np.abs(costs - probabilities @ costs)
    return max(spread, min(least, float(ambiguity.worst_case(distances) @ distances)))


def with_costs(
    worst: Distribution, points: Array, costs: Array, at: Callable[[Array], Array]
) -> Distribution:
    """Return a worst case with the costs at a set's points, and `at` any rows of weight 0.

    Such a row is none of the points, and its cost is NaN if it has no finite one.
    """
    is_other = (worst.points != points).reshape(len(points), -1).any(axis=1)
    if (rows := np.flatnonzero(is_other & (worst.probabilities == 0))).size:
        costs = costs.copy()
        costs[rows] = np.nan
        with suppress(ModelError):
            found = at(worst.points[rows])
            costs[rows] = np.where(np.isfinite(found), found, np.nan)
    return replace(worst, _costs=costs)


class Part(ABC):
    """A cost in one random variable, under the mean or, given a `level`, under CVaR."""

    def __init__(
        self,
        random: RandomVariable,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        level: float | None,
        ambiguity: Ambiguity | None = None,
    ) -> None:
        """`ambiguity`, if given, replaces the random variable's own set."""
        self.random, self.cost, self.level = random, cost, level
        self.constraints, self.ambiguity = list(constraints), ambiguity or random.base_set
        self.owner = type(random.base_set).__name__
        if isinstance(ambiguity, OnSupport):
            self.owner = "max_over_support"
        everything = dict.fromkeys(
            v for expression in [cost, *constraints] for v in expression.variables()
        )
        everything |= dict.fromkeys(self.ambiguity.variables)
        self.recourse = trees.find(Recourse, cost, *constraints)
        self.variables = [v for v in everything if not isinstance(v, Recourse)]
        bounds = [bound for recourse in self.recourse for bound in recourse.bound_constraints]
        of_the_set = self.ambiguity.parameters
        self.parameters = trees.find(cp.Parameter, cost, *constraints, *bounds, *of_the_set)
        self.memo = Memo([cost, *constraints])

    @property
    def tape(self) -> Tape:
        """That of its cost in its `variables`. It is built again if a parameter in it changes."""
        return self.memo.get("tape", [], partial(Tape, [self.cost], self.variables))

    def numeric(self, points: Array) -> NumericCost:
        return NumericCost(self.tape, self.variables, points)

    def costs_at(self, points: Array) -> Array:
        """Return the cost at the variables' present values. It must have no recourse."""
        return self.numeric(points).costs(trees.pack(self.variables))

    @property
    def whole_set(self) -> Ambiguity:
        """Its set, with any facts that its cost has priced."""
        return self.random.ambiguity if self.ambiguity is self.random.base_set else self.ambiguity

    @property
    @abstractmethod
    def points(self) -> Array:
        """Where the finite program evaluates the cost."""

    @abstractmethod
    def check(self) -> None:
        """Refuse a cost that the set cannot take, at the parameters' present values."""

    @abstractmethod
    def measure(
        self, found: PartSolution = UNSOLVED, ambiguity: Ambiguity | None = None
    ) -> Measure:
        """Return the worst case at the present decision, over its own set or over `ambiguity`."""

    def measure_to_judge_by(self, found: PartSolution, ambiguity: Ambiguity) -> Measure:
        """Return `measure`, with no more spread than the cost has before any fact is priced.

        The price of a fact that is only just met can grow without end, and would excuse any error.
        """
        measured = self.measure(found, ambiguity)
        if not (prices := [each for each in self.variables if isinstance(each, FactMultiplier)]):
            return measured
        plain = Measure(np.inf, 0.0)  # as it is if only the facts make the worst case finite
        with restoring(prices), suppress(cp.SolverError):
            for each in prices:
                assign(each, np.zeros(each.shape))
            plain = self.measure(
                PartSolution(shared_constraints=found.shared_constraints), ambiguity
            )
        return (
            Measure(measured.value, min(measured.spread, plain.spread))
            if plain.value < np.inf
            else measured
        )

    def worst_value(
        self, found: PartSolution = UNSOLVED, ambiguity: Ambiguity | None = None
    ) -> float:
        return self.measure(found, ambiguity).value

    @abstractmethod
    def distribution(self, found: PartSolution) -> Distribution: ...

    @property
    def staged_constraints(self) -> list[cp.Constraint]:
        """Those of its constraints that its epigraph does not hold."""
        return self.constraints

    @property
    def domains(self) -> list[cp.Constraint]:
        """What the atoms in its cost and its constraints ask of the decision at each outcome.

        The cost is infinite outside them, so they must hold wherever its constraints must.
        """
        rows = atom_domains([self.cost, *self.constraints])
        return [row for row in rows if trees.find((RandomVariable, Recourse), row) and row.is_dcp()]

    def derivation(self) -> list[Step]:
        return self.ambiguity.derivation()

    def multiplier(self, found: PartSolution) -> float | None:
        return found.multiplier

    def dual_variables_at_best(self, found: PartSolution) -> dict[str, Any]:
        """Return the variables of its set's dual at the present decision, by name."""
        fixed = self.epigraph(Lifter(self.points, []))
        return self.ambiguity.as_explained(at_the_optimum(fixed.value, fixed.constraints))

    def audit(self, found: PartSolution = UNSOLVED) -> None:
        """Warn or refuse if the value at this decision rests on something other than the data."""
        return

    def gradient(self) -> Array | None:
        return None

    def second_stage_constraints(self, found: PartSolution) -> list[cp.Constraint]:
        """Return its own constraints, and those that other terms put on the same recourse."""
        if found.shared_constraints or self.constraints or not self.recourse:
            return [*self.constraints, *found.shared_constraints]
        return list(second_stage.declared_constraints(self.cost))

    @abstractmethod
    def epigraph(self, lifter: Lifter, majorant: Majorant | None = None) -> Epigraph:
        """Return its piece of the finite program. A `majorant` replaces the set's exact dual."""
