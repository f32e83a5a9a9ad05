"""Subgradients in the decision, from a small program where no tape can give one."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.costs.numeric import NumericCost
from cvxdro.evaluation.layout import Layout
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.solving import conic
from cvxdro.reformulation import finite_program


def of_a_part(part: PartOnPoints, ambiguity: Any, layout: Layout, x: Array) -> Array:
    """Return the cost's subgradient under its worst case, by Danskin's theorem."""
    numeric = NumericCost(part.cost, layout.variables, ambiguity.points)
    return numeric.gradient(x, part.worst(numeric.costs(x), ambiguity)[1])


def of_a_term(term: WorstCase, layout: Layout, x: Array) -> Array:
    """Return the multipliers of holding the decision at x in the term's own finite program."""
    program = finite_program.apply(Model(cp.Problem(cp.Minimize(term.sense * term))))[0]
    free, (objective, *rows) = _freed(layout, [program.objective.expr, *program.constraints])
    held = free == x
    with suppress(cp.SolverError):
        conic.solve(cp.Problem(cp.Minimize(objective), [*rows, held]), ignore_dpp=True)
    return np.full(len(x), np.nan) if held.dual_value is None else -held.dual_value


def way_to_a_second_stage(model: Model, layout: Layout, x: Array) -> Array:
    """Return the shortest step after which a recourse is feasible at every outcome, or zeros."""
    stages = finite_program.apply(model)[1].stages
    free, rows = _freed(layout, [row for stage in stages for row in stage.rows])
    rows += [free[layout.whole] == x[layout.whole]] if layout.whole.any() else []
    with suppress(cp.SolverError):
        conic.solve(cp.Problem(cp.Minimize(cp.norm1(free - x)), rows), ignore_dpp=True)
    return 0 * x if free.value is None else free.value - x


def _freed(layout: Layout, nodes: Sequence[Any]) -> tuple[cp.Variable, list[Any]]:
    """Return these in one new vector, with no bounds or integers to take a share of the duals."""
    free = cp.Variable(layout.size)
    places = trees.by_variable(layout.variables, np.arange(layout.size))
    swaps = {
        v: trees.signed_like(v, cp.reshape(free[entries.ravel()], v.shape, order="C"))
        for v, entries in places.items()
    }
    return free, [trees.substitute(node, swaps) for node in nodes]
