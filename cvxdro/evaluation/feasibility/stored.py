"""Check the decision that a problem holds, whatever method or user put it there."""

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.errors import MethodError, ModelError, shorten
from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Decision, own_points
from cvxdro.expressions import trees
from cvxdro.modeling.model import Model, is_as_solved, is_ratio


def require_feasible(problem: cp.Problem) -> None:
    """Refuse a decision that breaks its own model by more than noise, since it may look cheap."""
    as_solved = is_as_solved(problem)
    if as_solved and problem.status == cp.OPTIMAL:
        return  # only a feasible decision gets that status
    model = Model(problem, ratio=is_ratio(problem))
    if any(variable.value is None for variable in model.variables):
        return
    decision = Decision.of(model)
    if not as_solved:  # set by hand, as by a rule: the rows will judge its worst-case constraints
        try:
            repairing.required(decision)
        except ModelError as error:
            raise MethodError(str(error)) from None
        return
    # "sgd" solves a band's integral, so it answers for the fine points and not for the set's own.
    by_sgd = getattr(problem.solver_stats, "solver_name", None) == "sgd"
    choose = abilities.on_fine_points if by_sgd else own_points
    found = repairing.solution(decision, choose, noise_only=True)
    for broken in found.violations or found.decision.violations_in_many_columns:
        raise MethodError(
            f"The solve failed: its decision breaks {shorten(broken.constraint)} by "
            f"{broken.excess:.3g}. Allow more steps, or use the default method and solver."
        )


def problem_at(decision: Decision | None, status: str) -> cp.Problem:
    """Return the problem of a result's decision, which it must still hold."""
    if decision is None:
        raise MethodError(f"The model returned a result with no decision: it is {status}.")
    leaves = {**decision.values, **decision.parameters}
    is_as_it_was = all(np.array_equal(trees.dense(k.value), value) for k, value in leaves.items())
    if not (is_as_it_was and decision.model.editions.are_current):
        raise ModelError(
            "The model returned a result, but its problem has since been changed or solved again. "
            "Return the result of the last solve."
        )
    return decision.model.problem
