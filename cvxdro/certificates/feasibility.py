"""Whether a decision meets its constraints, each judged in its own units."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, NonNeg, Zero

from cvxdro.costs.lifting import RELATIONS
from cvxdro.costs.numeric import stacked_values
from cvxdro.cvxpy_internals import assign, restoring
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import TINY

FEASIBLE = 1e-5  # of the size of a constraint's own entry: a solver's answer is this close
FEW_ROWS = 200  # are enough to see the size of a constraint on each outcome


def require_a_decision(model: Model) -> None:
    """Refuse variables that have no values, or values that break a constraint."""
    for variable in model.variables:
        if variable.value is None:
            state = f"is {model.problem.status}" if model.problem.status else "has not been solved"
            raise ModelError(
                f"There is no decision to certify: {variable.name()} has no value, and the problem "
                f"{state}. Solve it first, or set the variables' values."
            )
    rows = [row for row in model.problem.constraints if not trees.find(WorstCase, row)]
    solved = _is_as_solved(model)
    for row in rows + [row for variable in model.variables for row in variable.domain]:
        excess = np.asarray(row.violation())
        if not excess.any():
            continue
        limits = _limits(row)
        if type(row) not in RELATIONS or limits.shape != excess.shape:
            limits, excess = limits.max(), excess.max()
        # Where a limit is zero and so are the variables, only the solver knew their scale.
        at_zero = np.inf if solved else entry_sizes(row, np.zeros(1)).max()
        if np.any(excess > FEASIBLE * np.where(limits > 0, limits, at_zero)):
            raise broken(row, float(np.max(excess)))


def _is_as_solved(model: Model) -> bool:
    """Return whether the problem was solved to optimality, and no leaf has changed since."""
    problem = model.problem
    if problem.status != cp.OPTIMAL:
        return False
    known = problem.solution.primal_vars | problem.solution.attr.get("parameters", {})
    leaves = [*problem.variables(), *problem.parameters()]
    return all(np.array_equal(known.get(leaf.id), leaf.value) for leaf in leaves)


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
        [row.expr, *(side + np.zeros(row.shape) for side in row.args)]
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
    entries = trees.flat(-row.expr if isinstance(row, NonNeg) else row.expr) / units
    return cp.max(cp.abs(entries) if isinstance(row, Equality | Zero) else entries)


def on_each_outcome(constraints: Sequence[cp.Constraint]) -> list[cp.Constraint]:
    """Return those of `subject_to` that the decision alone must meet: they have no recourse."""
    return [row for row in constraints if type(row) in RELATIONS and not trees.find(Recourse, row)]


def broken(row: cp.Constraint, excess: float | None = None, where: str = "") -> ModelError:
    amount = "" if excess is None else f" by {excess:.3g}"
    return ModelError(
        f"The decision breaks its own constraint {shorten(row)}{amount}{where}. Solve the problem "
        "again, or set values that meet it."
    )
