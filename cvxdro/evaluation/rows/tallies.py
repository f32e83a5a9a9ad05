"""All that one decision's objective and constraints need to know of some rows."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.evaluation.decision import Decision, Rows, outcomes_of
from cvxdro.evaluation.feasibility.listing import OF_AN_ATOM
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.evaluation.rows.each_outcome import excesses_at
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.terms import WorstCase

OF_A_SECOND_STAGE = ", whose second stage must be feasible,"


class Linear(NamedTuple):
    """g(t) = weights @ t + constant, for the parts' losses t."""

    weights: Array
    constant: Array

    def __call__(self, losses: Array) -> Array:
        infinite = np.any(losses == np.inf, axis=-1, keepdims=True)
        values = np.where(infinite, 0.0, losses) @ self.weights.T + self.constant
        return np.where(infinite, np.inf, values)

    @property
    def size(self) -> int:
        return len(self.constant)

    @property
    def linear(self) -> "Linear":
        return self


class OfParts:
    """g(x, t) at one decision, as a function of the losses of its terms' parts."""

    def __init__(self, outer: OuterFunction, layout: Layout) -> None:
        self._outer, self._layout, self.size = outer, layout, outer.expression.size
        self._counts = [len(term.row_parts) for term in outer.terms]

    def __call__(self, losses: Array) -> Array:
        if losses.shape[-1] > len(self._counts):
            losses = np.add.reduceat(losses, np.cumsum([0, *self._counts[:-1]]), axis=-1)
        # With no term, the function has one value for all rows.
        return np.broadcast_to(self._outer.entries(losses), (*losses.shape[:-1], self.size))

    @cached_property
    def linear(self) -> Linear | None:
        """The same function in numbers, if each entry is a weighted sum of the terms."""
        outer, zero = self._outer, np.zeros(len(self._counts))
        total = outer if self.size == 1 else OuterFunction(cp.sum(outer.expression), self._layout)
        if total.weights is None:
            return None
        weights = outer.slopes(zero, entries=np.arange(self.size)).in_terms
        return Linear(np.repeat(weights, self._counts, axis=1), outer.entries(zero))


ITSELF = Linear(np.ones((1, 1)), np.zeros(1))


class Tally(NamedTuple):
    """A loss or a constraint's excess is `function` of the risks of the columns of `losses`."""

    losses: Array  # a row for each outcome
    levels: tuple[float, ...]  # of each column's CVaR: 0 for a mean, and 1 for a maximum
    function: Linear | OfParts

    @property
    def kinds(self) -> tuple[str, ...]:
        """What each column's risk is. Tallies of the same kinds can be pooled, at any levels."""
        return tuple({0.0: "mean", 1.0: "maximum"}.get(level, "CVaR") for level in self.levels)

    def by_row(self) -> list["Tally"]:
        """Return one for each outcome. If they can, they let go of the model."""
        function = self.function.linear or self.function
        return [Tally(row[None], self.levels, function) for row in self.losses]


class Limit(NamedTuple):
    """Something that must hold on the rows."""

    constraint: Any  # for a second stage, its cost
    tally: Tally
    remark: str = ""  # says where it comes from, if the user did not write it


class Tallies:
    """The tallies of a decision. Each part's costs are worked out once, when first needed."""

    def __init__(self, decision: Decision, rows: Rows, count: int) -> None:
        self.decision, self._rows, self._count = decision, rows, count
        self._costs: dict[Part, Array] = {}

    def loss(self) -> Tally:
        return self._of(self.decision.outer.loss)

    def losses_of(self, term: WorstCase) -> Array:
        return np.sum([self._costs_of(part) for part in term.row_parts], axis=0)

    def limits(self) -> list[Limit]:
        """Return every constraint on which the rows have a say."""
        excesses = self.decision.outer.excesses
        found = [Limit(row, self._of(excess)) for row, excess in excesses.items()]
        with self.decision.held():
            for part in self.decision.model.all_parts:
                found += self._at_each_outcome(part)
        return found

    def _of(self, outer: OuterFunction) -> Tally:
        pairs = [(part, term.tail_level) for term in outer.terms for part in term.row_parts]
        costs = [self._costs_of(part) for part, _ in pairs]
        columns = costs[0][None] if len(costs) == 1 else np.reshape(costs, (-1, self._count))
        function = OfParts(outer, self.decision.evaluator.layout)
        return Tally(columns.T, tuple(level for _, level in pairs), function)

    def _costs_of(self, part: Part) -> Array:
        if part not in self._costs:
            self._costs[part] = self.decision.costs_or_ruin(part, outcomes_of(part, self._rows))
        return self._costs[part]

    def _at_each_outcome(self, part: Part) -> Iterator[Limit]:
        if remarks := _on_each_outcome(part):
            excesses = excesses_at(list(remarks), outcomes_of(part, self._rows))
            for (row, remark), excess in zip(remarks.items(), excesses):
                yield Limit(row, Tally(excess[:, None], (1.0,), ITSELF), remark)
        if part.recourse:
            excess = np.where(self._costs_of(part) == np.inf, np.inf, 0.0)
            yield Limit(part.cost, Tally(excess[:, None], (1.0,), ITSELF), OF_A_SECOND_STAGE)


def has_limits(model: Model) -> bool:
    """Return whether a decision of this model can be infeasible on new rows."""
    in_parts = any(part.recourse or _on_each_outcome(part) for part in model.all_parts)
    return in_parts or bool(trees.find(WorstCase, *model.problem.constraints))


def _on_each_outcome(part: Part) -> dict[cp.Constraint, str]:
    """Return its `subject_to` and its atoms' domains, apart from those that a recourse meets."""
    remarks = dict.fromkeys(part.constraints, "") | dict.fromkeys(part.domains, OF_AN_ATOM)
    return {
        row: remark
        for row, remark in remarks.items()
        if trees.find(RandomVariable, row) and not trees.find(Recourse, row)
    }
