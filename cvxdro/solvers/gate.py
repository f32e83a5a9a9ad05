"""The one check that every answer passes, whatever found it.

A method only proposes a decision, with a lower bound on the least loss. The gate works out that
decision's loss afresh, checks its constraints, and sets the status.
"""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.errors import shorten, warn
from cvxdro.evaluation.decision import Decision
from cvxdro.modeling.model import Model
from cvxdro.solvers import rounding
from cvxdro.solvers.result import Outcome
from cvxdro.tolerances import allowance


class Verdict(NamedTuple):
    outcome: Outcome
    warning: str = ""
    allowed: float = np.inf  # the gap that would have passed


def judge(model: Model, proposal: Outcome) -> Verdict:
    """Return the proposal with its exact loss, its gap and its status. Nothing is changed."""
    if proposal.loss is None:
        return Verdict(proposal, _without_a_decision(proposal))
    if proposal.judged is not None:
        return Verdict(proposal, proposal.remedy)
    decision = Decision.of(model, proposal.decision or model.decision(), proposal.findings)
    decision = rounding.to_the_safe_side(decision)
    stopped, choose = proposal.status == cp.USER_LIMIT, proposal.points
    broken = decision.violations(by_a_solver=not stopped, choose=choose)
    if broken and stopped:
        return judge(model, Outcome(cp.USER_LIMIT, stats=proposal.stats, remedy="Raise the limit."))

    # The bound may be on finer points than the problem's own, so the gap is taken there.
    loss, lower = decision.loss(choose), proposal.lower
    lower = proposal.loss - (proposal.gap or 0.0) if lower is None else lower
    allowed = allowance(proposal.tol, loss, decision.spread(choose)) + proposal.noise
    if not stopped and abs(loss - lower) > allowed:
        allowed += decision.resolution(lambda other: other.loss(choose))

    status, warning = proposal.status, ""
    if broken:
        status = cp.OPTIMAL_INACCURATE
        warning = f"The decision breaks {shorten(broken[0].constraint)} by {broken[0].excess:.3g}."
    elif lower - loss > allowed + proposal.error:
        status, lower = cp.USER_LIMIT if stopped else cp.OPTIMAL_INACCURATE, -np.inf
        warning = "The method's bound on the optimum is beaten by its own decision, so it is void."
    elif status == cp.OPTIMAL and not loss - lower <= allowed:
        status = cp.OPTIMAL_INACCURATE
        warning = f"The decision's exact value and the bound on it differ by {loss - lower:.3g}."
    elif status == cp.OPTIMAL_INACCURATE:
        warning = f'The solver ended as "{status}".'
    if warning or stopped:
        warning = f"{warning} {proposal.remedy}".strip()
    judged = proposal._replace(
        status=status,
        loss=decision.loss(),
        gap=None if proposal.gap is None else max(loss - lower, 0.0),
        decision=decision.values,
        error=max(abs(loss - proposal.loss), proposal.error),
        remedy=warning,
        judged=decision,
    )
    return Verdict(judged, warning, allowed)


def passed(model: Model, proposal: Outcome) -> Outcome:
    """Return the judged outcome, and give the warnings that go with it."""
    outcome, warning, _ = judge(model, proposal)
    if outcome.judged is not None:
        outcome.judged.audit()
    if warning:
        warn(warning)
    return outcome


def _without_a_decision(proposal: Outcome) -> str:
    if proposal.status == cp.USER_LIMIT:
        return f"The method stopped before it found a feasible decision. {proposal.remedy}".strip()
    if proposal.status in cp.settings.INACCURATE:
        return f'The solver ended as "{proposal.status}": its proof of that did not pass the check.'
    return ""
