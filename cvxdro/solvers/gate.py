"""The one judge of every answer, whatever found it.

A method only proposes: a decision, a lower bound if it has proved one, and why it stopped. The gate
repairs the decision, works out its loss afresh, and holds that against the bound. Nothing else
makes a status.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.errors import shorten, warn
from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Decision
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.solvers.result import Outcome

MOST_PROPOSALS = 4

# What is minimised in place of the loss: from a decision, its value and the gap that is allowed.
Criterion = Callable[[Decision], tuple[float, float]]


class Verdict(NamedTuple):
    status: str
    proposal: Outcome
    frozen: Decision | None = None  # the repaired decision
    loss: float | None = None  # its exact loss, on the problem's own points
    gap: float = np.inf  # to the lower bound; infinite if the decision is not feasible
    allowed: float = 0.0  # the gap that passes
    warning: str = ""

    @property
    def decision(self) -> Mapping[cp.Variable, Array]:
        return {} if self.frozen is None else self.frozen.values


def judge(
    model: Model, proposal: Outcome, *, ours: bool = True, criterion: Criterion | None = None
) -> Verdict:
    """Return the verdict on one proposal. Nothing is changed.

    A decision that is not one of `ours` is repaired only of noise.
    """
    if proposal.loss is None:
        return _without_a_decision(model, proposal, ours)
    stopped, choose = proposal.status == cp.USER_LIMIT, proposal.points
    given = Decision.of(model, proposal.decision or model.decision(), proposal.findings)
    decision, broken = repairing.solution(given, choose, noise_only=not ours)
    short = cp.USER_LIMIT if stopped else cp.OPTIMAL_INACCURATE

    # The bound may be on finer points than the problem's own, so the gap is taken there.
    value, lower = decision.solved_loss(choose), proposal.bound
    if stopped and (broken or value == np.inf):
        remedy = proposal.remedy or "Raise the limit."
        return judge(model, Outcome(cp.USER_LIMIT, stats=proposal.stats, remedy=remedy))
    if criterion is not None:
        value, allowed = criterion(decision)
    else:
        lower = max(lower, model.least_loss) if lower > -np.inf else lower
        allowed = decision.allowed_gap(proposal.tol, choose, abs(value - lower))
    allowed, gap = allowed + proposal.accepted_gap, max(value - lower, 0.0)

    if broken:
        status, gap = short, np.inf
        warning = f"The decision breaks {shorten(broken[0].constraint)} by {broken[0].excess:.3g}."
    elif lower - value > allowed:
        status, gap = short, np.inf
        warning = "The method's bound on the optimum is beaten by its own decision, so it is void."
    elif stopped:
        status, warning = short, ""
    elif lower == -np.inf:
        status, warning = short, "The method proved no bound, so a better decision may exist."
    elif not gap <= allowed:
        status = short
        warning = f"The decision's exact value and the bound on it differ by {gap:.3g}."
    elif proposal.status != cp.OPTIMAL:
        status, warning = short, f'The solver ended as "{proposal.status}", so its bound is unsure.'
    else:
        status, warning = cp.OPTIMAL, ""
    if status != cp.OPTIMAL:
        warning = f"{warning} {proposal.remedy}".strip()
    return Verdict(status, proposal, decision, decision.solved_loss(), gap, allowed, warning)


def best_verdict(model: Model, proposal: Outcome, *, ours: bool = True) -> Verdict:
    """Judge a proposal, and while that falls short, any closer one that the method offers."""
    best = latest = judge(model, proposal, ours=ours)
    for _ in range(MOST_PROPOSALS - 1):
        closer = latest.proposal.closer
        if latest.status != cp.OPTIMAL_INACCURATE or not (
            offer := closer and closer(latest.allowed)
        ):
            break
        latest = judge(model, offer, ours=ours)
        # A broken decision shows nothing, so it also gives way to a proof that there is none.
        disproved = best.gap == np.inf and latest.status == cp.INFEASIBLE
        if latest.status == cp.OPTIMAL or latest.gap < best.gap or disproved:
            best = latest
    return best


def announce(verdict: Verdict) -> None:
    """Give the warnings that go with a verdict, or refuse a value that rests on no data."""
    if verdict.frozen is not None:
        verdict.frozen.audit()
    if verdict.warning:
        warn(verdict.warning)


def _without_a_decision(model: Model, proposal: Outcome, ours: bool) -> Verdict:
    status, warning = proposal.status, ""
    if status == cp.UNBOUNDED and proposal.decision:
        # A ray along which the loss falls makes a model unbounded only if some point is feasible.
        witness = Decision.of(model, proposal.decision, proposal.findings)
        if repairing.solution(witness, proposal.points, noise_only=not ours).violations:
            status = cp.UNBOUNDED_INACCURATE
    if status in cp.settings.SOLUTION_PRESENT:
        status = cp.USER_LIMIT
        warning = f"The method stopped before it found a feasible decision. {proposal.remedy}"
    elif status in cp.settings.INACCURATE:
        warning = f'The solver ended as "{status}": its proof of that did not pass the check.'
    return Verdict(status, proposal, warning=warning.strip())
