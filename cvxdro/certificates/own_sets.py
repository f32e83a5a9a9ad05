"""What a problem's own sets guarantee, with the error of their grids included."""

from typing import Any

import numpy as np

from cvxdro.ambiguity.base import PointAmbiguity
from cvxdro.certificates import policy
from cvxdro.certificates.certificate import Certificate
from cvxdro.certificates.claims import Claim, claims_of, verdicts, wrong_way
from cvxdro.certificates.highest import FixedDecision
from cvxdro.costs import second_stage
from cvxdro.costs.ranges import Ranges
from cvxdro.errors import ModelError, warn
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.inputs.order import dependence_message
from cvxdro.modeling import whole_support
from cvxdro.modeling.guarantee import guarantee_of
from cvxdro.modeling.model import Model
from cvxdro.modeling.part import Part
from cvxdro.modeling.part_on_points import PartOnPoints
from cvxdro.numerics.regions import Box

ROUNDS, NEW_CELLS, CLOSE_ENOUGH = 4, 300, 1e-3
UNSEEN = "the cost has no spike between the points, which were refined until its value settled"


def certify_by_sets(model: Model) -> Certificate:
    promise = guarantee_of(model)
    if promise.kind == "none":
        raise ModelError(
            f"The problem's own sets give no guarantee: {promise.reason} Pass held_out=, rows that "
            "the decision has not seen, or use fit_and_certify."
        )
    parts = [part for term in model.all_terms for part in term.parts]
    for found in {part.ambiguity.dependence for part in parts} - {""}:
        warn(dependence_message(found))
    chosen, notes = policy.Policy(model), list(promise.assumptions)
    safe = {}
    for term in model.all_terms:
        values = [_safe_value(part, term.finding(part), chosen) for part in term.parts]
        safe[id(term)] = sum(value for value, _ in values)
        notes += [UNSEEN] * (not all(proved for _, proved in values))
    notes += [policy.ASSUMPTION] * bool(chosen.aims)

    def bound(claim: Claim) -> float:
        if min(claim.weights or [0.0]) < 0:
            raise wrong_way(claim.terms[int(np.argmin(claim.weights or []))])
        return claim.at([safe[id(term)] for term in claim.terms])

    objective, limits = claims_of(model)
    bounds = {id(limit.claim): bound(limit.claim) for limit in limits}
    size = float(np.abs(trees.pack(model.variables)).max(initial=0.0))
    return Certificate(
        model.sense * bound(objective),
        model.objective_over(lambda own: own),
        promise.alpha,
        promise.kind,
        "; ".join(dict.fromkeys(notes)),
        model.problem,
        verdicts(limits, bounds, dict.fromkeys(bounds, size)),
    )


def _safe_value(part: Part, found: Any, chosen: policy.Policy) -> tuple[float, bool]:
    """The part's worst case over all outcomes, and whether that is proved."""
    if not isinstance(part, PartOnPoints) or part.ambiguity.only_at_points:
        if part in chosen.aims and isinstance(part, PartOnPoints):
            return _worst(part, part.ambiguity, chosen.costs(part, part.points))[0], True
        return part.worst_value(found), True
    part.audit(found)
    ambiguity: Any = part.ambiguity if part.ambiguity.cells else part.ambiguity.refined()
    if ambiguity.cells is None:
        both = (part.ambiguity, ambiguity)
        return max(_worst(part, each, chosen.costs(part, each.points))[0] for each in both), False

    least, counts = np.inf, np.ones(len(ambiguity.points), dtype=int)
    for _ in range(ROUNDS):
        ambiguity = ambiguity.split(counts)
        costs = chosen.costs(part, ambiguity.points)
        tops, proved = _cell_tops(part, ambiguity, costs, chosen)
        value, weights = _worst(part, ambiguity, tops)
        least = min(least, value) if proved else value
        if not np.isfinite(value):
            break
        errors = weights * (tops - costs)
        size = min(abs(value), 10 * weights @ np.abs(costs - weights @ costs)) or abs(value)
        if errors.sum() <= CLOSE_ENOUGH * size and (proved or counts.max() > 1) or not errors.any():
            break
        # Mass may move on to a neighbour once a cell is split, so those are split too.
        shares = np.sqrt(np.convolve(errors, np.ones(3))[1:-1])
        counts = 1 + np.round(NEW_CELLS * shares / shares.sum()).astype(int)
    return least, proved


def _worst(part: PartOnPoints, ambiguity: PointAmbiguity, costs: Array) -> tuple[float, Array]:
    if not np.isfinite(costs).all():
        return np.inf, np.zeros(len(costs))
    weights = part.worst(costs, ambiguity)[1]
    return float(weights @ costs), weights


def _cell_tops(
    part: PartOnPoints, ambiguity: Any, costs: Array, chosen: policy.Policy
) -> tuple[Array, bool]:
    """The most that the cost is on each cell, and whether that is proved."""
    low, high = ambiguity.cells.low, ambiguity.cells.high
    fixed = FixedDecision(part.random, Box(low[0], high[-1]))
    cost, rows = fixed(part.cost), chosen.constraints.get(part, [])
    rows = [fixed(row) for row in second_stage.with_domains(part.cost, rows)]
    seen = np.max([costs, *chosen.costs(part, np.r_[low, high]).reshape(2, -1)], axis=0)
    if part not in chosen.aims and whole_support.convex_second_stage(cost, rows, fixed.random):
        return seen, True
    if not part.recourse:
        tops = np.where(low < high, Ranges(low, high)(cost)[1][:, 0], seen)
        if np.isfinite(tops).all():
            return np.maximum(tops, seen), True
    return seen, False
