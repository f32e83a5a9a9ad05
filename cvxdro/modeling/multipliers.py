"""The variables of a set's dual, by the names that `explain` gives them."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import restoring
from cvxdro.errors import ModelError
from cvxdro.numerics.solving import conic

SPELLED = {"λ": "lambda", "η": "eta", "β": "beta", "γ": "gamma", "θ": "theta"}
SPELLED |= {name: name for name in ("y", "s", "t", "v", "Q", "rλ")}
ACCURACY = 1e-9  # of the worst case: at a smooth optimum, a multiplier is known to its square root


def at_the_optimum(value: cp.Expression, constraints: Sequence[cp.Constraint]) -> dict[str, Any]:
    """Minimise a dual in which the decision is fixed, and return its named variables."""
    problem = cp.Problem(cp.Minimize(value), list(constraints))
    found: dict[str, list[Any]] = {}
    with restoring(problem.variables()):
        tight = {"tol_gap_rel": ACCURACY / 100, "tol_feas": ACCURACY / 10}
        conic.solve(problem, ignore_dpp=True, any_size=True, **tight)
        if problem.status not in conic.OPTIMAL:
            raise ModelError(
                "The worst case is infinite at this decision, so it has no multipliers."
            )
        for variable in sorted(problem.variables(), key=lambda each: each.id):
            if variable.name() in SPELLED:
                found.setdefault(SPELLED[variable.name()], []).append(np.array(variable.value))
    return {name: _joined(values) for name, values in found.items()}


def _joined(values: list[Any]) -> Any:
    """Return one symbol's value. A symbol for several variables, such as two walls, is flat."""
    joined = np.squeeze(values[0]) if len(values) == 1 else np.concatenate(values, axis=None)
    return joined.item() if joined.size == 1 else joined
