"""Whether a decision meets its constraints, each judged in its own units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, NonNeg, Zero

from cvxdro.costs.lifting import RELATIONS
from cvxdro.costs.numeric import stacked_values
from cvxdro.cvxpy_internals import assign, restoring
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse, has_integers
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import FEASIBLE, PRECISION, TINY

FEW_ROWS = 200  # are enough to see the size of a constraint on each outcome


class Violation(NamedTuple):
    constraint: Any  # a constraint, or in words what a variable must be
    excess: float


def of_the_variables(model: Model, by_a_solver: bool) -> list[Violation]:
    """Return the broken ones among the plain constraints and the variables' own attributes."""
    rows = [row for row in model.problem.constraints if not trees.find(WorstCase, row)]
    rows += [row for variable in model.variables for row in variable.domain]
    found = []
    for row in rows:
        try:
            over = np.asarray(row.violation())
        except NotImplementedError:  # CVXPY has no formula for some cones
            continue
        if over.any():
            limits = _limits(row)
            if type(row) not in RELATIONS or limits.shape != over.shape:
                limits, over = limits.max(), over.max()
            found += _beyond(row, np.zeros(1), np.ravel(over), np.ravel(limits), by_a_solver)
    for variable in (each for each in model.variables if has_integers([each])):
        if (off := np.abs(variable.project(variable.value) - variable.value).max()) > FEASIBLE:
            found.append(Violation(f"that {variable.name()} is whole", float(off)))
    return found


def at_the_points(model: Model, by_a_solver: bool) -> list[Violation]:
    """Return those of `subject_to` that fail at a set's own points."""
    found = []
    for part in model.parts:
        for row in on_each_outcome(part.constraints):
            sides = [_signed(row), *_sides(row)]
            table = np.reshape(stacked_values(sides, part.points), (len(sides), row.size, -1))
            over = (np.abs(table[0]) if isinstance(row, Equality | Zero) else table[0]).max(axis=1)
            constant = [False, *(side.is_constant() for side in row.args)]
            limits = np.abs(table[constant]).max(axis=2).sum(axis=0)
            found += _beyond(row, part.points, over, limits, by_a_solver)
    return found


def _beyond(
    row: cp.Constraint, points: Array, over: Array, limits: Array, by_a_solver: bool
) -> list[Violation]:
    """Return a violation if some entry is over its limit by more than a solver's error."""
    # Where a limit is zero and so are the variables, only a solver knew their scale.
    if np.all((over <= FEASIBLE * limits) | ((limits == 0) & by_a_solver)):
        return []
    sizes = entry_sizes(row, points)
    at_zero = np.inf if by_a_solver else FEASIBLE * sizes.max()
    allowed = np.where(limits > 0, FEASIBLE * limits + PRECISION * sizes * by_a_solver, at_zero)
    return [] if np.all(over <= allowed) else [Violation(row, float(np.max(over)))]


def _sides(row: cp.Constraint) -> list[cp.Expression]:
    """Return a constraint's sides, each in the shape of the whole."""
    return [trees.broadcast(side, row.shape) for side in row.args]


def _limits(row: cp.Constraint) -> Array:
    """Return the size of the constraint's constant side, entry by entry."""
    sides = [np.abs(trees.dense(side.value)) for side in row.args if side.is_constant()]
    if type(row) not in RELATIONS:
        return np.array(max((side.max() for side in sides), default=0.0))
    return sum(sides, np.zeros(row.shape))


def entry_sizes(row: cp.Constraint, points: Array) -> Array:
    """Return the size of each entry of a constraint, flat: that of its sides and of their terms.

    The terms show when each variable is moved by its own size, which undoes their cancelling.
    """
    points, variables = points[:: 1 + len(points) // FEW_ROWS], row.variables()
    sides = (
        [row.expr, *_sides(row)]
        if type(row) in RELATIONS
        else [cp.max(cp.abs(side)) for side in row.args]
    )

    def largest() -> Array:
        values = np.abs(stacked_values(sides, points)).reshape(len(sides), -1, len(points))
        return np.nan_to_num(values, nan=0.0, posinf=0.0).max(axis=(0, 2))

    sizes, rng = largest(), np.random.default_rng(0)
    for _ in range(2 if type(row) in RELATIONS and row.expr.is_pwl() else 0):
        with restoring(variables):
            for variable in variables:
                value = trees.dense(variable.value)
                assign(variable, value + np.abs(value).max() * rng.uniform(-1, 1, value.shape))
            sizes = np.maximum(sizes, largest())
    return sizes


def relative_excess(row: cp.Constraint, points: Array) -> cp.Expression:
    """Return the most by which any entry of a constraint on each outcome fails, over its size."""
    sizes = np.maximum(entry_sizes(row, points), TINY**0.5)
    return excess(row, sizes)


def excess(row: cp.Constraint, units: Array | float = 1.0) -> cp.Expression:
    """Return the most by which any entry of a constraint fails, in these units."""
    entries = trees.flat(_signed(row)) / units
    return cp.max(cp.abs(entries) if isinstance(row, Equality | Zero) else entries)


def _signed(row: cp.Constraint) -> cp.Expression:
    return -row.expr if isinstance(row, NonNeg) else row.expr


def on_each_outcome(constraints: Sequence[cp.Constraint]) -> list[cp.Constraint]:
    """Return those of `subject_to` that the decision alone must meet: they have no recourse."""
    return [row for row in constraints if type(row) in RELATIONS and not trees.find(Recourse, row)]


def broken(row: Any, excess: float | None = None, where: str = "") -> ModelError:
    amount = "" if excess is None else f" by {excess:.3g}"
    return ModelError(
        f"The decision breaks its own constraint {shorten(row)}{amount}{where}. Solve the problem "
        "again, or set values that meet it."
    )
