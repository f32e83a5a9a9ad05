"""Proven bounds M on an event's excess, over all decisions that the constraints allow."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.ambiguity.on_points.empirical import EmpiricalAmbiguity
from cvxdro.costs.domains import with_true_curvature
from cvxdro.costs.lifting import RELATIONS
from cvxdro.costs.ranges import Ranges
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.numerics import simplex
from cvxdro.numerics.regions import Box
from cvxdro.numerics.solving import conic

MARGIN = 1e-6  # of a bound that a solver found: it is moved outwards by this much


def highest_at_each_outcome(
    g: cp.Expression, random: RandomVariable, points: Array, constraints: Sequence[cp.Constraint]
) -> Array:
    """Return the most that each entry of g can be, with a row for each outcome."""
    variables, table = g.variables(), points.reshape(len(points), -1)
    low, high = _box_around(variables, constraints)
    # Interval arithmetic takes the decision and the outcome as one vector, in one box per row.
    both = RandomVariable(EmpiricalAmbiguity(np.outer([-1, 1], np.ones(len(low) + random.size))))
    leaves = [*variables, random]
    ends = np.cumsum([leaf.size for leaf in leaves])
    swaps = {
        k: cp.reshape(both[end - k.size : end], k.shape, order="C") for k, end in zip(leaves, ends)
    }
    swaps |= {parameter: cp.Constant(parameter.value) for parameter in g.parameters()}
    lows, highs = (np.c_[np.tile(end, (len(table), 1)), table] for end in (low, high))
    fixed = with_true_curvature(trees.substitute(g, swaps), Box(lows.min(0), highs.max(0)))
    most = Ranges(lows, highs)(fixed)[1]
    if not np.isfinite(most).all():
        is_open = trees.by_variable(variables, ~np.isfinite(low + high))
        names = ", ".join(v.name() for v in variables if is_open[v].any()) or "the variables"
        raise ModelError(
            "This chance constraint needs a bound on how far its event can fail, and nothing "
            f"gives one. Give {names} bounds, as in cp.Variable(bounds=[0, 100]), or use max_cvar."
        )
    return most


def _box_around(
    variables: Sequence[cp.Variable], constraints: Sequence[cp.Constraint]
) -> tuple[Array, Array]:
    """Return the least and the most of each entry, with any integers relaxed."""
    everything = trees.find(cp.Variable, *variables, *constraints)
    plain = {each: cp.Variable(each.shape) for each in everything}
    rows = [*constraints, *(row for each in everything for row in each.domain)]
    rows += [row for v in everything if v.attributes["boolean"] is True for row in (v >= 0, v <= 1)]
    rows = [trees.substitute(row, plain) for row in rows if not isinstance(row, cp.FiniteSet)]
    rows = [cvxpy_internals.renewed(row, row.args) for row in rows]
    x = cp.Variable(sum(each.size for each in variables))
    link = x == cp.hstack([trees.flat(plain[each]) for each in variables])
    ends = np.array([[-np.inf], [np.inf]]).repeat(x.size, axis=1)
    if not all(type(row) in RELATIONS and row.expr.is_pwl() for row in rows):
        for (side, entry), _ in np.ndenumerate(ends):
            ends[side, entry] = (1 - 2 * side) * conic.least(
                (1 - 2 * side) * x[entry], [*rows, link]
            )
    else:
        matrix, limits, columns = simplex.compiled(x, rows, [link])
        highs = simplex.model(np.zeros(0), columns, matrix, limits)
        for (side, entry), _ in np.ndenumerate(ends):
            simplex.set_costs(highs, (1 - 2 * side) * (np.arange(x.size) == entry))
            ends[side, entry] = (1 - 2 * side) * simplex.least(highs)
    if np.any(ends[0] == np.inf):  # the model is infeasible, whatever M is
        return np.zeros(x.size), np.zeros(x.size)
    return ends[0] - MARGIN * np.abs(ends[0]), ends[1] + MARGIN * np.abs(ends[1])
