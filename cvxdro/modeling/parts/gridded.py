"""What parts do with costs that are known only as numbers on points."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.costs.numeric import costs_at
from cvxdro.inputs import Array
from cvxdro.modeling.multipliers import at_the_optimum

ROUNDS, CUTS, MOST_PLACES = 2, 41, 20


def grid_for(ambiguity: Any, cost: cp.Expression, refine: bool) -> Any:
    """Return a set with no points on a grid, or None unless it has one bounded column.

    If `refine`, the cost is taken at the variables' present values, and the grid is made finer
    wherever the worst case puts its mass. That is where the dual's constraint binds.
    """
    if ambiguity.shape or not hasattr(ambiguity, "on_a_grid"):
        return None
    more = np.zeros(0)
    grid = ambiguity.on_a_grid(more)
    for _ in range(ROUNDS if refine and grid is not None else 0):
        masses, line = grid.worst_case(costs_at(cost, grid.points)), np.unique(grid.points)
        at = np.searchsorted(line, grid.points[np.argsort(-masses)[:MOST_PLACES]])
        beside = line[np.clip([at - 1, at + 1], 0, len(line) - 1)]
        more = np.r_[more, np.linspace(beside[0], beside[1], CUTS).ravel()]
        grid = ambiguity.on_a_grid(more)
    return grid


def multipliers_on_points(ambiguity: Any, costs: Array, level: float | None) -> dict[str, Any]:
    """Return the variables of a set's dual at its optimum, for these costs."""
    current, cases = ambiguity.at_present_values(), abilities.all_cases(ambiguity)
    if level is None and (multiplier := current.multiplier(costs)) is not None:
        return {"lambda": multiplier}
    if level is None:
        dual = current.majorant(current.dearest_cases(costs) if len(cases) > 1 else cases)
        return at_the_optimum(dual.value, [*dual.constraints, costs <= dual.ceiling])
    dual, beta = current.majorant(cases), cp.Variable(name="β")
    rows = [*dual.constraints, costs - beta <= dual.ceiling, dual.ceiling >= 0]
    return at_the_optimum(beta + dual.value / (1 - level), rows)
