"""What parts do with costs that are known only as numbers on points."""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.costs.domains import with_true_curvature
from cvxdro.costs.numeric import NumericVector
from cvxdro.costs.ranges import Ranges
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.expressions.monotonicity import scores_in
from cvxdro.expressions.splitting import SUMS
from cvxdro.inputs import Array
from cvxdro.modeling.multipliers import at_the_optimum
from cvxdro.numerics.regions import Box

CUTS, MOST_CUT = 16, 40  # in each round, at most 40 cells are cut into 16
TOO_ROUGH = (1, 10, 10, 10)  # for each round. Tiny cells slow a solver, so they take more cause.
BENT = 1e-4  # of a function's range: how far it may be from a straight line across a cell
HIDDEN = 1e-2  # of its range: how far its formula's bounds may reach beyond the values seen


def plain_grid(ambiguity: Any) -> Any:
    """Return a set with no points on its own grid, or None unless it has one bounded column."""
    if ambiguity.shape or not hasattr(ambiguity, "on_a_grid"):
        return None
    return ambiguity.on_a_grid(np.zeros(0))


def grid_for(ambiguity: Any, cost: cp.Expression) -> Any:
    """Return a set with no points on a grid, or None unless it has one bounded column.

    The grid is finer wherever a function of the outcome in the cost has a step, a spike or a kink.
    """
    if (grid := plain_grid(ambiguity)) is None:
        return None
    line, box = grid.points, Box(grid.points[0], grid.points[-1])
    # Functions that are each smooth may still bend together, as in x * ξ² / (9 + ξ²).
    numbers = {k: cp.Constant(k.value) for k in shaping_parameters(cost) if k.value is not None}
    true = with_true_curvature(trees.substitute(cost, numbers), box)
    scores = [*scores_in(true), *_at_some_decision(true)]
    for limit in TOO_ROUGH if scores and len(line) > 1 else ():
        roughness = np.max([_roughness(score, line) for score in scores], axis=0)
        rough = np.argsort(-roughness)[: min(MOST_CUT, np.sum(roughness > limit))]
        if not rough.size:
            break
        line = np.union1d(line, np.linspace(line[rough], line[rough + 1], CUTS + 1))
    return grid if line is grid.points else ambiguity.on_a_grid(line)


def shaping_parameters(cost: cp.Expression) -> list[cp.Parameter]:
    """Return those inside a curved function of the outcome. They can move its peaks and steps."""
    curved = [
        node
        for node in trees.walk([cost])
        if trees.kind(node) not in (*SUMS, "multiply", "mulexpression")
        and trees.find(RandomVariable, node)
        and not node.variables()
    ]
    return trees.find(cp.Parameter, *curved)


def _at_some_decision(cost: cp.Expression) -> list[cp.Expression]:
    """Return the cost with 1 for each entry of a variable or a parameter."""
    leaves = trees.find((cp.Variable, cp.Parameter), cost)
    if not leaves:
        return []
    with suppress(ValueError):
        return [trees.substitute(cost, {k: cp.Constant(np.ones(k.shape)) for k in leaves})]
    return []


def _roughness(score: cp.Expression, line: Array) -> Array:
    """Return a number for each cell, which is above 1 if its ends miss what lies between."""
    values = NumericVector(score, [], np.r_[line, (line[:-1] + line[1:]) / 2]).values(np.zeros(0))
    left, right, middle = values[: len(line) - 1], values[1 : len(line)], values[len(line) :]
    low, high = Ranges(line[:-1], line[1:])(score)
    with np.errstate(all="ignore"):
        hidden = np.maximum(high - np.maximum(left, right), np.minimum(left, right) - low)
        hidden = np.where(np.isfinite(hidden), hidden, 0.0)
        found = np.maximum(np.abs(middle - (left + right) / 2) / BENT, hidden / HIDDEN)
        found /= np.maximum(np.ptp(values, axis=0), hidden.max(axis=0))
    return np.where(np.isfinite(found), found, 0.0).max(axis=1)


def multipliers_on_points(ambiguity: Any, costs: Array, level: float | None) -> dict[str, Any]:
    """Return the variables of a set's dual at its optimum, for these costs."""
    current, cases = ambiguity.at_present_values(), abilities.all_cases(ambiguity)
    if hasattr(current, "multipliers_at"):
        return current.multipliers_at(costs, level)
    if level is None and (multiplier := current.multiplier(costs)) is not None:
        return {"lambda": multiplier}
    if level is None:
        dual = current.majorant(current.dearest_cases(costs) if len(cases) > 1 else cases)
        return at_the_optimum(dual.value, [*dual.constraints, costs <= dual.ceiling])
    dual, beta = current.majorant(cases), cp.Variable(name="β")
    rows = [*dual.constraints, costs - beta <= dual.ceiling, dual.ceiling >= 0]
    return at_the_optimum(beta + dual.value / (1 - level), rows)
