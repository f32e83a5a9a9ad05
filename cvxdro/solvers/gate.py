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
from cvxdro.solvers import challenges, no_stake, valleys
from cvxdro.solvers.result import Outcome

MOST_PROPOSALS = 4
NO_BOUND = "The method proved no bound, so a better decision may exist."
BEATEN = "The method's bound on the optimum is beaten by a feasible decision, so it is void."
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

    # A run that fell short may have left poor multipliers, and the value is the decision's own.
    if model.multipliers and (stopped or proposal.bound == -np.inf) and not broken:
        decision = decision.with_best_multipliers(choose)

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
        warning = BEATEN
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
    elif valley_at(decision):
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


def valley_at(decision: Decision) -> valleys.Basis | None:
    with decision.held():
        return valleys.basis_of(decision.evaluator, decision.x)


def valley_under(model: Model, verdict: Verdict) -> valleys.Basis | None:
    """Return better coordinates, if a verdict rests on a proof that a valley can make false."""
    if verdict.frozen is not None:
        return valley_at(verdict.frozen) if verdict.proposal.bound > -np.inf else None
    if verdict.status == cp.USER_LIMIT:
        return None
    return valley_at(Decision.of(model, {v: np.zeros(v.shape) for v in model.variables}))


def in_a_valley(claim: Verdict, second: Verdict, *, may_replace: bool) -> Verdict:
    """Return a verdict, as far as a `second` one in better coordinates bears it out.

    If it does not, and the user asked for the method that gave the second, that takes its place.
    """
    is_in_doubt = claim.status in cp.settings.INACCURATE
    if may_replace and is_in_doubt and second.status in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
        return second
    if claim.frozen is None:
        if may_replace and second.gap < np.inf:
            return second
        return claim if is_in_doubt else confirmed(claim, second)
    choose = claim.proposal.points
    if second.frozen is not None:
        other = second.frozen if may_replace else claim.frozen.moved_to(second.frozen.x)
        if challenges.is_below(other, choose, claim.proposal.bound - claim.allowed):
            return second if may_replace else _without_its_bound(claim, BEATEN)
        # Those coordinates may blur a bound on x, which spoils the decision but not the proof.
        is_proved = second.proposal.status == cp.OPTIMAL and not second.bound_is_void
        agrees = is_proved and second.proposal.bound >= claim.proposal.bound - claim.allowed
        if second.status == cp.OPTIMAL or agrees:
            return claim
    if is_in_doubt:
        return claim
    return _without_its_bound(claim, "The method's bound on the optimum could not be confirmed.")


def _without_its_bound(verdict: Verdict, reason: str) -> Verdict:
    return verdict._replace(
        status=cp.USER_LIMIT if verdict.status == cp.USER_LIMIT else cp.OPTIMAL_INACCURATE,
        gap=np.inf,
        warning=f"{reason} {UNCORRELATE}",
        bound_is_void=True,
    )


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
