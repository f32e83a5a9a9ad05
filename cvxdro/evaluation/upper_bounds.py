"""The most that a decision can cost in one period, and the most above another decision's cost."""

from collections.abc import Mapping
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.on_points.empirical import EmpiricalAmbiguity
from cvxdro.costs.differences import Differences
from cvxdro.evaluation.highest import highest, lowest
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.evaluation.shared_recourse import SharedRecourse
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.regions import Box


class CostRange(NamedTuple):
    """A decision's cost over the support. It no longer needs the variables' values."""

    highest: float
    lowest: float  # if there is no `cost` to work it out from
    cost: cp.Expression | None  # in all the columns, unless it has a second stage
    box: Array  # both ends of every column


def every_column(width: int) -> RandomVariable:
    """Return an outcome with no known sign, to write the costs of all policies in."""
    return RandomVariable(EmpiricalAmbiguity(np.repeat([[-1.0], [1.0]], width, axis=1)))


def cost_range(
    model: Model,
    loss: OuterFunction,
    recourse: SharedRecourse,
    columns: Mapping[RandomVariable, list[int]],
    box: Array,
    outcome: RandomVariable,
    thresholds: Mapping[WorstCase, float],
) -> CostRange:
    """Return the range of the loss at the present values, given both ends of every column.

    A CVaR that has a threshold counts at its `stake`.
    """
    terms = model.objective_terms
    joint = (part.random for term in terms for part in term.row_parts if part.random.sources)
    columns = {**columns, **{j: [k for r in j.sources for k in columns[r]] for j in joint}}
    if any(part.recourse or term.is_a_probability for term in terms for part in term.parts):
        supports = {random: box[:, places] for random, places in columns.items()}
        return CostRange(*_term_by_term(loss, recourse, supports, thresholds), None, box)
    losses = {term: reduce(add, [part.cost for part in term.row_parts]) for term in terms}
    for term, threshold in thresholds.items():
        losses[term] = threshold + cp.pos(losses[term] - threshold) / (1 - term.tail_level)
    cost = trees.substitute(
        model.problem.objective.expr, {t: c if t.sense > 0 else -c for t, c in losses.items()}
    )
    swaps = {
        leaf: cp.Constant(leaf.value) for leaf in trees.find((cp.Variable, cp.Parameter), cost)
    }
    for random, places in columns.items():
        whole = random.shape == outcome.shape and places == list(range(outcome.size))
        swaps[random] = (
            outcome if whole else cp.reshape(trees.flat(outcome)[places], random.shape, order="C")
        )
    cost = trees.substitute(cost if model.sense > 0 else -cost, swaps)
    return CostRange(
        highest(cost, [], outcome, Box(*box.reshape(2, *outcome.shape))), -np.inf, cost, box
    )


def stake(term: WorstCase, thresholds: Mapping[WorstCase, float], loss: Any) -> Any:
    """Return β + (loss − β)₊ / (1 − level) for a CVaR with the threshold β, and else the loss."""
    if term not in thresholds:
        return loss
    return thresholds[term] + np.maximum(loss - thresholds[term], 0.0) / (1 - term.tail_level)


def _term_by_term(
    loss: OuterFunction,
    recourse: SharedRecourse,
    supports: Mapping[RandomVariable, Array],
    thresholds: Mapping[WorstCase, float],
) -> tuple[float, float]:
    """Return the highest and the lowest cost, from those of each term."""
    ends = {}
    for term in loss.terms:
        if term.is_a_probability:
            ends[term] = 0.0, float(term.sense)
            continue
        top = bottom = 0.0
        for part in term.row_parts:
            box = Box(*np.reshape(supports.get(part.random, [0, 0]), (2, *part.ambiguity.shape)))
            rows = recourse.constraints.get(part, [])
            top += (
                np.inf
                if part in recourse.objectives
                else highest(part.cost, rows, part.random, box)
            )
            bottom += lowest(part.cost, rows, part.random, box)
        ends[term] = stake(term, thresholds, top), stake(term, thresholds, bottom)
    weighted = [[w * end for end in ends[t]] for t, w in zip(loss.terms, loss.weights or ()) if w]
    rest = loss([0.0] * len(loss.terms))
    return rest + sum(map(max, weighted)), rest + sum(map(min, weighted))


def highest_difference(first: CostRange, other: CostRange, outcome: RandomVariable) -> float:
    """Return the most by which one decision's cost can exceed the other's."""
    if other.cost is None:
        return first.highest - other.lowest
    first, other = _written_in(outcome, first), _written_in(outcome, other)
    box = np.maximum(first.box[0], other.box[0]), np.minimum(first.box[1], other.box[1])
    differences = Differences(*(end.reshape(outcome.shape) for end in box))
    apart = first.highest - differences.ranges(other.cost)[0].item()
    return (
        apart if first.cost is None else min(apart, differences(first.cost, other.cost)[1].item())
    )


def _written_in(outcome: RandomVariable, found: CostRange) -> Any:
    """Return a range in terms of `outcome`. One that comes from a worker has a copy of it."""
    if found.cost is None:
        return found
    copies = [each for each in trees.find(RandomVariable, found.cost) if each is not outcome]
    return found._replace(cost=trees.substitute(found.cost, dict.fromkeys(copies, outcome)))
