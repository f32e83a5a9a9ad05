"""A loose but true bound for many variables: the regret if the comparator sees the outcome."""

import cvxpy as cp
import numpy as np

from cvxdro.costs import second_stage
from cvxdro.costs.lifting import RELATIONS
from cvxdro.decisions.regret.separation import SeparationProblem
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse
from cvxdro.inputs import Array
from cvxdro.tolerances import SOLVER_NOISE


def regret_bound(separation: SeparationProblem, x: Array) -> float:
    """Return a bound on the regret of x. It is infinite on a grid, whose cells it cannot cover."""
    block, outcomes = separation.block, separation.outcomes
    if not outcomes or any(each.whole_cells for each in outcomes):
        return np.inf
    swaps = {
        v: Recourse(v.shape, nonneg=v.is_nonneg(), nonpos=v.is_nonpos() and not v.is_nonneg())
        for v in block.variables
    }
    # Leaving out a constraint only helps the comparator.
    every_row = [*separation.constraints, *(row for v in block.variables for row in v.domain)]
    kept = [
        row for row in every_row if type(row) in RELATIONS and set(row.variables()) <= set(swaps)
    ]
    rows = [trees.substitute(row, swaps) for row in kept]
    deterministic = (block.deterministic + separation.penalty @ block.flat) / len(outcomes)
    total = separation.deterministic(x)
    for each, at_x in zip(outcomes, separation.values(x)):
        try:
            least = second_stage.least_costs(
                trees.substitute(each.cost + deterministic, swaps), rows, each.nodes
            )
        except cp.SolverError:
            return np.inf
        if not np.isfinite(least).all():
            return np.inf
        gains = at_x.ravel() - least
        total += each.ambiguity.worst_case(gains) @ gains + SOLVER_NOISE * np.abs(least).max()
    return float(total)
