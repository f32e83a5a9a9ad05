"""A ratio of a concave and a convex side, by Dinkelbach's method.

The best ratio N / D is the λ at which the best of N − λ D is zero. Each step solves that ordinary
model, and takes the ratio at its solution as the next λ. The ratio is taken where D is positive.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.errors import ModelError, shorten, warn
from cvxdro.expressions import trees
from cvxdro.solvers.result import Result
from cvxdro.tolerances import FLOAT_NOISE, SOLVER_NOISE

MOST_STEPS = 30
SETTLED = 1e-6  # of the ratio: how close to the best one it must be shown to be


def solve(problem: cp.Problem, solve_convex: Callable[[cp.Problem], Result]) -> Result:
    """Return the result of the last step, with the ratio as its value."""
    top, bottom = problem.objective.expr.args
    sense, variables = 1 if isinstance(problem.objective, cp.Maximize) else -1, problem.variables()
    if not ((sense * top).is_concave() and (sense * bottom).is_convex()):
        raise cp.DCPError(
            f"{shorten(problem.objective.expr)} is no ratio that qcp=True takes. Maximise a "
            "concave side over a convex one, or minimise a convex side over a concave one."
        )
    rows = problem.constraints + ([bottom >= 0] if bottom.is_concave() else [])
    found: list[Result] = []
    try:
        with cvxpy_internals.restoring(variables):
            found.extend(_search(top, bottom, sense, rows, solve_convex))
    except KeyboardInterrupt:
        if found:  # the program stops, but the work so far is not lost
            _store(problem, replace(found[-1], status=cp.USER_LIMIT))
        raise
    return _store(problem, found[-1])


def _store(problem: cp.Problem, result: Result) -> Result:
    for variable in problem.variables():
        cvxpy_internals.assign(variable, result.decision.get(variable))
    for row in problem.constraints:
        cvxpy_internals.store_duals(row, None)
    cvxpy_internals.store_outcome(problem, result.status, result.value)
    return result


def _search(
    top: cp.Expression,
    bottom: cp.Expression,
    sense: int,
    rows: list[cp.Constraint],
    solve_convex: Callable[[cp.Problem], Result],
) -> Iterator[Result]:
    """Yield ever better results. Each has passed the gate, and the last is the answer."""
    # The first step seeks the side that must be positive, up to a cap that keeps it bounded.
    side = top if sense > 0 and not bottom.is_affine() else bottom
    both = 0 * (sense * (top - bottom))  # keeps all the variables in the problem
    best = solve_convex(cp.Problem(cp.Maximize(cp.minimum(side, 1) + both), rows))
    if best.status not in cp.settings.SOLUTION_PRESENT or not best.decision:
        yield replace(best, value=None if best.value is None else sense * best.value)
        return
    if not bottom.value > 0:
        raise _not_positive("denominator", bottom)
    best = replace(best, value=_ratio(top, bottom), gap=None)
    for _ in range(MOST_STEPS):
        yield best
        if best.value < 0 and not bottom.is_affine():
            raise _not_positive("numerator", top)
        # The optimum tends to zero. A constant of the sides' size lets its error be judged.
        size = abs(best.value * bottom.value)
        # Aiming a little higher makes a step with no gain a proof that the ratio is settled.
        aim = best.value + sense * SETTLED * abs(best.value)
        gain_of = cp.Maximize(size + sense * (top - aim * bottom))
        step = solve_convex(cp.Problem(gain_of, rows))
        if "unbounded" in step.status:
            raise ModelError(
                "The ratio keeps improving as the decision grows. Bound the variables."
            )
        if not step.decision:
            break
        # A gain within the solver's error is none. That covers a step to 0 / 0.
        gain, error = step.value - size, 10 * step._error + FLOAT_NOISE * size
        improves = gain > error
        if improves and bottom.value <= SOLVER_NOISE * abs(top.value / (best.value or np.inf)):
            raise _not_positive("denominator", bottom)
        if improves:
            best = replace(step, value=_ratio(top, bottom), gap=None)
        if step.status == cp.USER_LIMIT:
            break
        if not improves:
            yield replace(best, status=step.status)
            return
    warn("The search for the best ratio stopped early, so a better decision may exist.")
    yield replace(best, status=cp.USER_LIMIT)


def _ratio(top: cp.Expression, bottom: cp.Expression) -> float:
    return float(np.divide(trees.dense(top.value), trees.dense(bottom.value)).item())


def _not_positive(name: str, side: cp.Expression) -> ModelError:
    return ModelError(
        f"The ratio's {name} {shorten(side, 80)} is not positive at the best decisions, so the "
        "ratio cannot be optimised. Add a constant to it, or optimise one side with a limit on the "
        "other."
    )
