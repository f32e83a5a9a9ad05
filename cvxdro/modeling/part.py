"""The worst case of a cost in one random variable: its value, and its convex reformulation."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Ambiguity, Distribution, Majorant
from cvxdro.costs import second_stage
from cvxdro.costs.lifting import Lifter
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array


class Epigraph(NamedTuple):
    """The worst case is the least `value` under `constraints`."""

    value: cp.Expression
    constraints: list[cp.Constraint]
    links: list[cp.Constraint]  # cost <= ceiling; their duals are the worst-case probabilities
    pieces: list[cp.Expression]  # their maximum is the cost at each point
    threshold: cp.Variable | None  # CVaR's value at risk
    multiplier: cp.Expression | None

    def solved_costs(self) -> Array:
        return np.max([piece.value for piece in self.pieces], axis=0)


class Finding(NamedTuple):
    """What a solve learned about one part, beyond the decision."""

    multiplier: float | None = None
    costs: Array | None = None  # under the recourse that it shares with other terms
    probabilities: Any = None  # the saddle point: an array, or a function that makes it
    tolerance: float = 0.0
    shared_constraints: Sequence[cp.Constraint] = ()


NOTHING = Finding()


class Part(ABC):
    """A cost in one random variable, under the mean or, given a `level`, under CVaR."""

    def __init__(
        self,
        random: RandomVariable,
        cost: cp.Expression,
        constraints: Sequence[cp.Constraint],
        level: float | None,
    ) -> None:
        self.random, self.cost, self.constraints, self.level = (
            random,
            cost,
            list(constraints),
            level,
        )
        self.ambiguity = random.ambiguity
        everything = dict.fromkeys(v for item in [cost, *constraints] for v in item.variables())
        self.recourse = trees.find(Recourse, cost, *constraints)
        self.variables = [v for v in everything if not isinstance(v, Recourse)]
        bounds = [bound for recourse in self.recourse for bound in recourse.bound_constraints]
        self.parameters = trees.find(cp.Parameter, cost, *constraints, *bounds)

    @property
    @abstractmethod
    def points(self) -> Array:
        """Where the finite program evaluates the cost."""

    @abstractmethod
    def check(self) -> None:
        """Refuse a cost that the set cannot take, at the parameters' present values."""

    @abstractmethod
    def worst_value(self, found: Finding = NOTHING, ambiguity: Ambiguity | None = None) -> float:
        """At the variables' present values, over the variable's own set or a stand-in."""

    @abstractmethod
    def distribution(self, found: Finding) -> Distribution: ...

    def multiplier(self, found: Finding) -> float | None:
        return found.multiplier

    def gradient(self) -> Array | None:
        return None

    def missing_cases(self, epigraph: Epigraph) -> set[int]:
        """The cases of its set under which a solved epigraph falls short of the worst case."""
        return set()

    def second_stage_constraints(self, found: Finding) -> list[cp.Constraint]:
        """Its own, and those that other terms put on the same recourse."""
        if found.shared_constraints or self.constraints or not self.recourse:
            return [*self.constraints, *found.shared_constraints]
        return list(second_stage.declared_constraints(self.cost))

    @abstractmethod
    def epigraph(self, lifter: Lifter, cases: Collection[int]) -> Epigraph: ...

    def _epigraph(
        self, dual: Majorant, pieces: list[cp.Expression], gains: Sequence[Any] = ()
    ) -> Epigraph:
        """CVaR is the least beta + E (f - beta)+ / (1 - level), a mean of one more piece."""
        raised = [p if gain is None else p + gain for p, gain in zip_longest(pieces, gains)]
        if self.level is None:
            value, threshold, links = dual.value, None, [p <= dual.ceiling for p in raised]
        else:
            threshold = cp.Variable()
            value = threshold + dual.value / (1 - self.level)
            links = [piece - threshold <= dual.ceiling for piece in raised] + [dual.ceiling >= 0]
        return Epigraph(value, dual.constraints + links, links, pieces, threshold, dual.multiplier)
