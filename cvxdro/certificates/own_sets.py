"""What a problem's own sets guarantee, with the error of their grids included."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.ambiguity.base import PointAmbiguity
from cvxdro.certificates import claims, feasibility, shared_recourse
from cvxdro.certificates.certificate import Certificate
from cvxdro.certificates.claims import Claim, wrong_way
from cvxdro.certificates.feasibility import FEASIBLE
from cvxdro.certificates.held_out.rows import highest_without_noise
from cvxdro.certificates.highest import FixedDecision, highest
from cvxdro.certificates.shared_recourse import SharedRecourse
from cvxdro.costs import second_stage
from cvxdro.costs.numeric import costs_at
from cvxdro.costs.ranges import Ranges
from cvxdro.display.tables import Table
from cvxdro.errors import DependenceWarning, ModelError, shorten, warn
from cvxdro.inputs import Array
from cvxdro.inputs.order import dependence_message
from cvxdro.modeling import whole_support
from cvxdro.modeling.guarantee import guarantee_of
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part, PartSolution
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.numerics.regions import Box

ROUNDS, NEW_CELLS = 4, 300
CLOSE_ENOUGH = 1e-3  # of the value, or of the costs' spread: the grid's error that is left
UNSEEN = "the cost has no spike between the points, which were refined until its value settled"


class SafeValue(NamedTuple):
    """A part's worst case over all outcomes, not only the set's points."""

    value: float
    proved: bool  # if not, the cost was only sampled between the points
    error: float  # by how much a solve on the points may miss a limit on it


def certify_by_sets(model: Model) -> Certificate:
    """Return the certificate that the sets themselves give, or refuse if they give none."""
    promise = guarantee_of(model)
    if promise.kind == "none":
        raise ModelError(
            f"The problem's own sets give no guarantee: {promise.reason} Pass held_out=, rows that "
            "the decision has not seen, or use fit_and_certify."
        )
    for found in {part.ambiguity.data.dependence for part in model.all_parts} - {""}:
        warn(dependence_message(found), DependenceWarning)
    for part in model.all_parts:
        for row in feasibility.on_each_outcome(part.constraints):
            _check_constraint(row, part)
    recourse, notes = SharedRecourse(model), list(promise.assumptions)
    safe = {
        part: safe_value(part, term.solution_for(part), recourse)
        for term in model.all_terms
        for part in term.parts
    }
    notes += [] if all(each.proved for each in safe.values()) else [UNSEEN]
    notes += [shared_recourse.ASSUMPTION] if recourse.objectives else []

    def losses(claim: Claim) -> list[float]:
        if min(claim.weights or [0.0]) < 0:
            raise wrong_way(claim.terms[int(np.argmin(claim.weights or []))])
        return [sum(safe[part].value for part in term.parts) for term in claim.terms]

    (objective, limits), table = claims.claims_of(model), Table()
    for limit in limits:
        claim, bound = limit.claim, limit.claim.at(losses(limit.claim))
        errors = [sum(safe[part].error for part in term.parts) for term in claim.terms]
        table.append(claims.verdict(limit, bound, claim.tolerance(losses(claim), errors)))
        on_a_grid = any(not p.ambiguity.only_at_points for t in claim.terms for p in t.parts)
        if table[-1]["holds"] and bound > limit.most and on_a_grid:
            notes.append(
                f"a constraint may be missed by the grid's error, {bound - limit.most:.2g}"
            )
    return Certificate(
        value=model.sense * objective.at(losses(objective)),
        estimate=model.objective_over(lambda own: own),
        alpha=promise.alpha,
        guarantee=promise.kind,
        assumptions="; ".join(dict.fromkeys(notes)),
        problem=model.problem,
        constraints=table,
    )


def _check_constraint(row: cp.Constraint, part: Part) -> None:
    """Refuse a constraint that fails at the set's points, and warn if it may between them."""
    own = part.random.ambiguity
    points = own.points if isinstance(own, PointAmbiguity) else part.points
    excess = feasibility.relative_excess(row, points)
    seen = costs_at(excess, points)
    if seen.max() > FEASIBLE:
        raise feasibility.broken(row, where=f" at the outcome {shorten(points[seen.argmax()], 40)}")
    if own.only_at_points:
        return
    if highest_without_noise(excess, part.random, own.region, points) > FEASIBLE:
        warn(
            f"The constraint {shorten(row, 80)} holds at the set's points, but cannot be shown to "
            "hold on the whole support. The certificate is for the cost alone."
        )


def safe_value(part: Part, found: PartSolution, recourse: SharedRecourse) -> SafeValue:
    """Return the part's worst case at the present decision, with its grid's error added."""
    if not isinstance(part, PartOnPoints):
        value = part.worst_value(found)
        return SafeValue(
            value, True, claims.solver_error(np.r_[value, costs_at(part.cost, part.points)])
        )
    own: Any = part.ambiguity
    costs = recourse.costs(part, own.points)
    if own.only_at_points:
        return SafeValue(_worst(part, own, costs)[0], True, claims.solver_error(costs))
    part.audit(found)
    own = own if own.cells else abilities.refined(own)
    if own.cells is None:
        finer = _worst(part, own, recourse.costs(part, own.points))[0]
        value = max(finer, _worst(part, part.ambiguity, costs)[0])
        return SafeValue(value, False, claims.solver_error(costs))

    least, counts = np.inf, np.ones(len(own.points), dtype=int)
    for _ in range(ROUNDS):
        own = own.split(counts)
        costs = recourse.costs(part, own.points)
        tops, proved = cell_tops(part, own, costs, recourse)
        value, weights = _worst(part, own, tops)
        least = min(least, value) if proved else value
        if not np.isfinite(value):
            return SafeValue(least, proved, 0.0)
        errors, spread = weights * (tops - costs), weights @ np.abs(costs - weights @ costs)
        size = min(abs(value), 10 * spread) or abs(value)
        settled = errors.sum() <= CLOSE_ENOUGH * size and (proved or counts.max() > 1)
        if settled or not errors.any():
            break
        # Mass may move on to a neighbour once a cell is split, so those are split too.
        shares = np.sqrt(np.convolve(errors, np.ones(3))[1:-1])
        counts = 1 + np.round(NEW_CELLS * shares / shares.sum()).astype(int)
    error = max(CLOSE_ENOUGH * 10 * spread, claims.solver_error(costs[weights > 0]))
    return SafeValue(least + _beyond_the_cells(part, own, tops), proved, error)


def _worst(part: PartOnPoints, ambiguity: PointAmbiguity, costs: Array) -> tuple[float, Array]:
    if not np.isfinite(costs).all():
        return np.inf, np.zeros(len(costs))
    weights = part.worst(costs, ambiguity)[1]
    return float(weights @ costs), weights


def _beyond_the_cells(part: PartOnPoints, own: Any, tops: Array) -> float:
    """Return what a bounded cost can add in the last trace of a light tail, which has no cells."""
    if not own.data.cutoffs or part.recourse:
        return 0.0
    top = highest(part.cost, [], part.random, Box(*own.data.stated_support))
    left = sum(cutoff.probability for cutoff in own.data.cutoffs) / (1 - (part.level or 0.0))
    return left * max(top - tops.min(), 0.0) if np.isfinite(top) else 0.0


def cell_tops(
    part: PartOnPoints, own: Any, costs: Array, recourse: SharedRecourse
) -> tuple[Array, bool]:
    """Return the most that the cost is on each cell, and whether that is proved."""
    low, high = own.cells.low, own.cells.high
    fixed = FixedDecision(part.random, Box(low[0], high[-1]))
    cost, rows = fixed(part.cost), recourse.constraints.get(part, [])
    rows = [fixed(row) for row in second_stage.with_domains(part.cost, rows)]
    seen = np.max([costs, *recourse.costs(part, np.r_[low, high]).reshape(2, -1)], axis=0)
    convex = whole_support.convex_second_stage(cost, rows, fixed.random)
    if convex and part not in recourse.objectives:
        return seen, True
    if not part.recourse:
        tops = np.where(low < high, Ranges(low, high)(cost)[1][:, 0], seen)
        if np.isfinite(tops).all():
            return np.maximum(tops, seen), True
    return seen, False
