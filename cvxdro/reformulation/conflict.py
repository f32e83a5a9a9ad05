"""Find the constraints that make a model infeasible."""

import copy
import warnings
from collections.abc import Sequence

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.modeling.functions import max_expectation
from cvxdro.modeling.model import Model

MOST_SOLVES = 60  # to narrow the list down; what is left after them still conflicts


def conflicting_constraints(model: Model) -> list[cp.Constraint]:
    """Return constraints of a model that was found infeasible which cannot all hold.

    The solver's proof, which is in the dual values, gives the suspects. An interior-point method
    spreads its proof over every row that it can, so those that it does not need are then dropped.
    """
    written = [row for term in model.terms for row in term.subject_to]
    everything = list(dict.fromkeys([*model.problem.constraints, *written]))
    found = [row for row in everything if _in_the_proof(row)]
    if len(found) < len(everything) and not _conflict(found):
        found = everything
    solves, length = 0, max(len(found) // 2, 1)
    while length and found:
        start = 0
        while start < len(found) and solves < MOST_SOLVES:
            rest, solves = found[:start] + found[start + length :], solves + 1
            found, start = (rest, start) if _conflict(rest) else (found, start + length)
        length //= 2
    return found


def _in_the_proof(row: cp.Constraint) -> bool:
    return any(value is None or np.any(value) for value in cvxpy_internals.read_duals(row))


def _conflict(rows: Sequence[cp.Constraint]) -> bool:
    """Return whether a solve proves these infeasible. It is on copies, and changes nothing."""
    rows = copy.deepcopy(list(rows))
    by_outcome = [row for row in rows if trees.find((RandomVariable, Recourse), row)]
    first_stage = [row for row in rows if not trees.find((RandomVariable, Recourse), row)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem = cp.Problem(cp.Minimize(max_expectation(0.0, by_outcome)), first_stage)
            problem.solve(method="saa")
        except (cp.SolverError, ValueError):
            return False
    return problem.status == cp.INFEASIBLE
