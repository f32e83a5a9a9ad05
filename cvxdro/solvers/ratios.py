"""A ratio of a concave and a convex side, by Dinkelbach's method.

The best ratio N / D is the λ at which the best of N − λ D is zero. Each step solves that ordinary
model, and takes the ratio at its solution as the next λ. The ratio is taken where D is positive.
"""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

from cvxdro.errors import ModelError, shorten
from cvxdro.evaluation.decision import Decision
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.modeling.model import Model
from cvxdro.solvers.gate import Verdict
from cvxdro.solvers.result import Outcome, Recorder
from cvxdro.tolerances import SOLVER_NOISE

MOST_STEPS = 30
SETTLED = 1e-6  # of the ratio: a step aims this far beyond the best one so far
STOPPED = "The search for the best ratio stopped early, so a better decision may exist."


def solve(model: Model, recorder: Recorder, solve_convex: Callable[[Model], Verdict]) -> Outcome:
    """Return the best ratio, with the bound that the last step proves."""
    top, bottom = model.problem.objective.expr.args
    gain = -model.sense  # 1 if a higher ratio is better
    if not ((gain * top).is_concave() and (gain * bottom).is_convex()):
        raise cp.DCPError(
            f"{shorten(model.problem.objective.expr)} is no ratio that qcp=True takes. Maximise a "
            "concave side over a convex one, or minimise a convex side over a concave one."
        )
    rows = model.problem.constraints + ([bottom >= 0] if bottom.is_concave() else [])

    def highest(expression: cp.Expression) -> Verdict:
        return solve_convex(Model(cp.Problem(cp.Maximize(expression), rows)))

    # The first step seeks the side that must be positive, up to a cap that keeps it bounded.
    side = top if gain > 0 and not bottom.is_affine() else bottom
    best = highest(cp.minimum(side, 1) + 0 * (gain * (top - bottom)))  # keeps every variable in
    if best.frozen is None:
        return Outcome(best.status, stats=best.proposal.stats, remedy=best.proposal.remedy)
    numerator, denominator = _values(best.frozen, top, bottom)
    if not denominator > 0:
        raise _not_positive("denominator", bottom)

    for number in range(MOST_STEPS):
        ratio = numerator / denominator
        recorder.record(number, -gain * ratio, x=Layout(model.variables).flat(best.decision))
        if ratio < 0 and not bottom.is_affine():
            raise _not_positive("numerator", top)
        # Aiming a little higher makes a step with no gain a proof that the ratio is settled.
        aim = ratio + gain * SETTLED * abs(ratio)
        step = highest(gain * (top - aim * bottom))
        if "unbounded" in step.status:
            raise ModelError(
                "The ratio keeps improving as the decision grows. Bound the variables."
            )
        if step.frozen is None or step.loss is None:
            break
        # A gain within the solver's error is none. That covers a step to 0 / 0.
        improves = -step.loss > max(step.gap, SOLVER_NOISE * abs(numerator)) or (
            step.status == cp.USER_LIMIT and -step.loss > SETTLED * abs(numerator)
        )
        if improves:
            best, (numerator, denominator) = step, _values(step.frozen, top, bottom)
            if denominator <= SOLVER_NOISE * abs(numerator / (ratio or np.inf)):
                raise _not_positive("denominator", bottom)
        if recorder.out_of_time or (step.status == cp.USER_LIMIT and not improves):
            break
        if not improves:
            # No decision gains more than this, which is worth so much in the ratio's own units.
            beyond = max(step.gap - step.loss, 0.0) / denominator
            lower = -gain * aim - beyond
            return _proposal(best, step.proposal.status, -gain * ratio, step.proposal.remedy, lower)
    return _proposal(best, cp.USER_LIMIT, -gain * numerator / denominator, STOPPED)


def _proposal(best: Verdict, why: str, loss: float, remedy: str, lower: float = -np.inf) -> Outcome:
    found = best.proposal
    return Outcome(
        why,
        loss,
        stats=found.stats,
        decision=best.decision,
        findings=best.frozen.solutions if best.frozen else {},
        lower=lower,
        tol=found.tol,
        checked=found.checked,
        points=found.points,
        remedy=remedy,
    )


def _values(decision: Decision, top: cp.Expression, bottom: cp.Expression) -> tuple[float, float]:
    with decision.held():
        sides = [OuterFunction(side, decision.evaluator.layout) for side in (top, bottom)]
    numerator, denominator = (side(decision.measures(side.terms)[0], decision.x) for side in sides)
    return numerator, denominator


def _not_positive(name: str, side: cp.Expression) -> ModelError:
    return ModelError(
        f"The ratio's {name} {shorten(side, 80)} is not positive at the best decisions, so the "
        "ratio cannot be optimised. Add a constant to it, or optimise one side with a limit on the "
        "other."
    )
