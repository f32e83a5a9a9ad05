"""The one judge of every answer, whatever found it.

A method only proposes: a decision, a lower bound if it has proved one, and why it stopped. The gate
repairs the decision, works out its loss afresh, and holds that against the bound. Nothing else
makes a status.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.errors import ModelError, shorten, warn
from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Decision, own_points
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.solvers import challenges, no_stake
from cvxdro.solvers.result import Outcome

MOST_PROPOSALS = 4
NO_BOUND = "The method proved no bound, so a better decision may exist."
CENTRE = (
    "The outcomes are far from zero beside their deviation. Subtract a common origin from them."
)
UNCORRELATE = (
    "Some columns all but repeat others. Centre a column before you take its powers, or replace "
    "the columns by uncorrelated ones, such as the Q of np.linalg.qr."
)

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
    bound_is_void: bool = False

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
    given = Decision.of(model, _values(model, proposal), proposal.findings, dict(proposal.duals))
    given = replace(given, choices={**given.choices, **proposal.recourse})
    decision, broken = repairing.solution(given, choose, noise_only=not ours)
    # Our methods hold these in closed form, which the repair does not.
    broken = broken if ours else broken or decision.violations_in_many_columns

    # The bound may be on finer points than the problem's own, so the gap is taken there.
    value, lower = decision.solved_loss(choose), proposal.bound
    if stopped and (broken or value == np.inf):
        remedy = proposal.remedy or "Raise the limit."
        empty = Outcome(cp.USER_LIMIT, stats=proposal.stats, remedy=remedy, reason=proposal.reason)
        return judge(model, empty)
    if criterion is not None:
        value, allowed = criterion(decision)
    else:
        lower = max(lower, model.least_loss) if lower > -np.inf else lower
        allowed = decision.allowed_gap(proposal.tol, choose, abs(value - lower))
        if not broken and allowed < abs(value - lower) < np.inf:
            allowed = max(allowed, no_stake.allowed_gap(decision, choose, abs(value - lower)))
    allowed, gap = allowed + proposal.accepted_gap, max(value - lower, 0.0)

    void = not broken and value < lower - allowed
    if not broken and not void and criterion is None and lower > -np.inf:
        near = decision if proposal.bound_near is None else decision.moved_to(proposal.bound_near)
        void = challenges.beats(near, choose, lower - allowed, ours and proposal.checked)
    if broken:
        warning = f"The decision breaks {shorten(broken[0].constraint)} by {broken[0].excess:.3g}."
    elif void:
        warning = (
            "The method's bound on the optimum is beaten by a feasible decision, so it is void."
        )
    elif stopped:
        warning = ""
    elif lower == -np.inf:
        warning = NO_BOUND
    elif not gap <= allowed:
        warning = f"The decision's exact value and the bound on it differ by {gap:.3g}."
    elif proposal.status != cp.OPTIMAL:
        warning = f'The solver ended as "{proposal.status}", so its bound is unsure.'
    else:
        return Verdict(cp.OPTIMAL, proposal, decision, decision.solved_loss(), gap, allowed)
    remedy = _remedy(decision, proposal, stopped) if warning or proposal.remedy else ""
    return Verdict(
        cp.USER_LIMIT if stopped else cp.OPTIMAL_INACCURATE,
        proposal,
        decision,
        decision.solved_loss(),
        np.inf if broken or void else gap,
        allowed,
        f"{warning} {remedy}".strip(),
        void,
    )


def _remedy(decision: Decision, proposal: Outcome, stopped: bool) -> str:
    """Return what helps an answer that fell short. The model's own trouble matters most."""
    if challenges.is_remote(decision):
        trouble = CENTRE
    elif challenges.has_a_valley(decision):
        trouble = UNCORRELATE
    else:
        return proposal.remedy
    return f"{proposal.remedy} {trouble}".strip() if stopped else trouble


def best_verdict(model: Model, proposal: Outcome, *, ours: bool = True) -> Verdict:
    """Judge a proposal, and while that falls short, any closer one that the method offers."""
    best = latest = judge(model, proposal, ours=ours)
    for _ in range(MOST_PROPOSALS - 1):
        closer = latest.proposal.closer if latest.status == cp.OPTIMAL_INACCURATE else None
        if closer is None or (offer := closer(latest.allowed)) is None:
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
        verdict.frozen.audit(
            verdict.proposal.points if verdict.status == cp.OPTIMAL else own_points
        )
    if verdict.warning:
        warn(verdict.warning)


def confirmed(claim: Verdict, second_opinion: Verdict) -> Verdict:
    """Return a claim of "infeasible" or "unbounded", as far as a checked solve agrees with it."""
    if second_opinion.status == claim.status:
        return claim
    warning = (
        f'The solver ended as "{claim.status}", but the default method and solver end as '
        f'"{second_opinion.status}". Use those.'
    )
    return claim._replace(status=f"{claim.status}_inaccurate", warning=warning)


def _values(model: Model, proposal: Outcome) -> Mapping[cp.Variable, Array]:
    """Return the proposal's decision, or else what the method left in the variables."""
    values = {
        v: proposal.decision.get(v) if proposal.decision else v.value for v in model.variables
    }
    for variable, value in values.items():
        if value is None or np.size(trees.dense(value)) != variable.size:
            got = "none" if value is None else f"one of the shape {np.shape(value)}"
            raise ModelError(
                f"The method must give {variable.name()} a value of the shape {variable.shape}, "
                f"and gave {got}."
            )
    return {v: trees.dense(value).reshape(v.shape) for v, value in values.items()}


def _without_a_decision(model: Model, proposal: Outcome, ours: bool) -> Verdict:
    status, warning = proposal.status, ""
    if status == cp.UNBOUNDED and proposal.decision:
        # A ray along which the loss falls makes a model unbounded only if some point is feasible.
        witness = Decision.of(model, _values(model, proposal), proposal.findings)
        if repairing.solution(witness, proposal.points, noise_only=not ours).violations:
            status = cp.UNBOUNDED_INACCURATE
    if status in cp.settings.SOLUTION_PRESENT:
        status = cp.USER_LIMIT
        warning = f"The method stopped before it found a feasible decision. {proposal.remedy}"
    elif status in cp.settings.INACCURATE:
        warning = (
            f'The solver ended as "{status}": its proof of that did not pass the check. '
            + proposal.remedy
        )
    return Verdict(status, proposal, warning=warning.strip())
