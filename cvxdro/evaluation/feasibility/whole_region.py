"""A constraint on each outcome as one function, whose highest value over a region can be proved."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Zero

from cvxdro.costs.lifting import RELATIONS
from cvxdro.costs.numeric import NumericVector
from cvxdro.evaluation.outer import excess_of
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.numerics.regions import Box, Region
from cvxdro.tolerances import TINY

FEW_ROWS = 200  # are enough to see the size of a constraint on each outcome


def relative_excess(row: cp.Constraint, points: Array) -> cp.Expression:
    """Return the most by which any entry fails, over the size that it has at these outcomes."""
    points, sizes = points[:: 1 + len(points) // FEW_ROWS], np.full(row.size, TINY**0.5)
    for side in [row.expr, *(trees.broadcast(side, row.shape) for side in row.args)]:
        values = NumericVector(side, [], points).values(np.zeros(0))
        sizes = np.maximum(sizes, np.nan_to_num(np.abs(values), posinf=0.0).max(axis=0))
    # The sides may cancel, so each variable is also moved by its own size.
    variables, rng = row.variables(), np.random.default_rng(0)
    if variables and row.expr.is_pwl():
        vector, x = NumericVector(row.expr, variables, points), trees.pack(variables)
        largest = [np.full(v.size, np.abs(trees.dense(v.value)).max()) for v in variables]
        for _ in range(2):
            values = vector.values(x + np.concatenate(largest) * rng.uniform(-1, 1, len(x)))
            sizes = np.maximum(sizes, np.nan_to_num(np.abs(values), posinf=0.0).max(axis=0))
    return largest_excess(row, sizes)


def largest_excess(row: cp.Constraint, units: Array | float = 1.0) -> cp.Expression:
    """Return the most by which any entry of a constraint fails, in these units."""
    entries = trees.flat(excess_of(row)) / units
    return cp.max(cp.abs(entries) if isinstance(row, Equality | Zero) else entries)


def on_each_outcome(constraints: Sequence[cp.Constraint]) -> list[cp.Constraint]:
    """Return those of `subject_to` that the decision alone must meet: they have no recourse."""
    return [row for row in constraints if type(row) in RELATIONS and not trees.find(Recourse, row)]


def without_corners(
    constraints: Sequence[cp.Constraint], random: RandomVariable, region: Region
) -> list[cp.Constraint]:
    """Return those whose highest excess on a box is known, although its corners are too many."""
    rows = [row for row in on_each_outcome(constraints) if trees.find(RandomVariable, row)]
    if not (rows and isinstance(region, Box) and region.bounded):
        return []
    if whole_support.corners_for(region, random, constraints) is not None:
        return []
    return [row for row in rows if whole_support.pieces_on(region, largest_excess(row))]
