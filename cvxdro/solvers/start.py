"""The feasible set of a first-order method, and a point in it to start from."""

from collections.abc import Sequence

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvxdro import conic, cvxpy_internals
from cvxdro.errors import ModelError
from cvxdro.inputs import Array
from cvxdro.modeling import trees
from cvxdro.modeling.leaves import RandomVariable
from cvxdro.modeling.lifting import Lifter
from cvxdro.modeling.terms import WorstCase
from cvxdro.solvers.model import Model
from cvxdro.solvers.oracle import Oracle, Trial


def first_stage_constraints(model: Model) -> tuple[list[cp.Constraint], list[cp.Constraint]]:
    """All that restricts the variables other than worst cases, the costs' domains included.

    The second list holds those with a row for each point.
    """
    plain = model.plain_constraints + _domains([model.loss, *model.robust_constraints])
    at_points = []
    for part in model.parts:
        lifter = Lifter(part.points, model.variables)
        for constraint in part.constraints + _domains([part.cost]):
            if trees.find(RandomVariable, constraint):
                at_points += lifter.constraint(constraint)
            else:
                plain.append(constraint)
    return plain, at_points


def _domains(roots: Sequence[cp.Expression]) -> list[cp.Constraint]:
    found = [c for node in trees.walk(roots) for c in cvxpy_internals.atom_domain(node)]
    found = [c for c in found if not (isinstance(c, Inequality) and c.expr.is_nonpos())]
    return [c for c in found if c.variables() and c.is_dcp() and not trees.find(WorstCase, c)]


def first_trial(oracle: Oracle, constraints: list[cp.Constraint]) -> Trial | None:
    """A point well inside the constraints, or None if they are infeasible."""
    variables = oracle.model.variables
    centre = _minimiser(0 * sum(cp.sum(v) for v in variables), variables, constraints)
    if centre is None:
        return None
    trial = oracle(centre)
    if trial is not None and abs(trial.loss) < 1e30:
        return trial
    # An exponential overflows in the middle of a wide box, so look nearer the origin.
    near = _minimiser(sum(cp.sum(cp.abs(v)) for v in variables), variables, constraints)
    blends = [] if near is None else [near + t * (centre - near) for t in np.geomspace(1, 1e-9, 10)]
    trials = [trial for trial in map(oracle, blends) if trial is not None]
    if not trials:
        raise ModelError(
            "The cost is not finite at the centre of the feasible set, so there is nowhere to "
            'start. Tighten the bounds on the variables, or use method="saa".'
        )
    return min(trials, key=lambda trial: trial.loss)


def _minimiser(
    objective: cp.Expression, variables: Sequence[cp.Variable], constraints: list[cp.Constraint]
) -> Array | None:
    problem = cp.Problem(cp.Minimize(objective), constraints)
    conic.solve(problem, ignore_dpp=True)
    for constraint in constraints:
        cvxpy_internals.store_duals(constraint, None)
    return trees.pack(variables) if problem.status in cp.settings.SOLUTION_PRESENT else None
