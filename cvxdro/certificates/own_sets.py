"""What a problem's own sets guarantee, with the error of their grids included."""

import numpy as np

from cvxdro import inputs
from cvxdro.ambiguity.base import PointAmbiguity
from cvxdro.certificates.between_points import safe_value
from cvxdro.certificates.certificate import Certificate
from cvxdro.certificates.limits import events_in, limits_of, wrong_way
from cvxdro.display.tables import Table
from cvxdro.errors import DependenceWarning, ModelError, shorten, warn
from cvxdro.evaluation import repairing, shared_recourse
from cvxdro.evaluation.decision import Decision, outcomes_of
from cvxdro.evaluation.feasibility import whole_region
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.evaluation.score import risk_at
from cvxdro.inputs.order import dependence_message
from cvxdro.modeling.guarantee import guarantee_of
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.priced import facts
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.filling import tail_weights
from cvxdro.tolerances import ROUNDING, TINY

MOST_SAMPLES = 10_000
FEWEST_ROWS, COCHRAN = 50, 25.0  # a mean is near normal from 25 times its squared skewness on


def certify_by_sets(decision: Decision) -> Certificate:
    """Return the certificate that the sets themselves give, or refuse if they give none."""
    model, promise = decision.model, guarantee_of(decision.model)
    if promise.kind == "none":
        raise ModelError(
            f"The problem's own sets give no guarantee: {promise.reason} Pass held_out=, rows that "
            "the decision has not seen, or use fit_and_certify."
        )
    for found in {part.ambiguity.data.dependence for part in model.all_parts} - {""}:
        warn(dependence_message(found), DependenceWarning)
    for random in model.random_variables:
        facts.warn_if_estimated(random)
    for part in model.all_parts:
        decision = _meeting_subject_to(decision, part)
    decision = decision.with_best_multipliers()
    notes = list(promise.assumptions)
    safe = {part: safe_value(decision, part) for part in model.all_parts}
    for part in model.all_parts:
        if part.ambiguity.coverage.kind == "asymptotic":
            _warn_of_few_rows(decision, part)
    notes += [each.assumption for each in safe.values() if each.assumption]
    notes += [shared_recourse.ASSUMPTION] if decision.recourse.objectives else []

    def losses(function: OuterFunction) -> list[float]:
        if min(function.weights or [0.0]) < 0:
            raise wrong_way(function.terms[int(np.argmin(function.weights or []))])
        return [sum(safe[part].value for part in term.parts) for term in function.terms]

    objective, limits, table = decision.outer.loss, limits_of(decision), Table()
    missed_by = 0.0
    for limit in limits:
        terms, bound = limit.excess.terms, limit.excess(losses(limit.excess))
        errors = [sum(safe[part].error for part in term.parts) for term in terms]
        table.append(limit.verdict(bound, losses(limit.excess), errors))
        on_a_grid = any(not part.ambiguity.only_at_points for t in terms for part in t.parts)
        if table[-1]["holds"] and bound > ROUNDING * abs(table[-1]["bound"]) and on_a_grid:
            missed_by = max(missed_by, bound)
    return Certificate(
        value=model.sense * objective(losses(objective)),
        estimate=decision.score().objective,
        alpha=promise.alpha,
        guarantee=promise.kind,
        assumptions="; ".join(dict.fromkeys(notes)),
        problem=model.problem,
        constraints=table,
        _events=events_in(limits, table),
        _on_samples=_on_samples(decision),
        _missed_by=missed_by,
    )


def _on_samples(decision: Decision) -> float | None:
    """Return the objective on some of the sets' own samples, where that needs no further solve."""
    if any(p.random.sources for term in decision.model.all_terms for p in term.row_parts):
        return None  # each set has its own samples, which make no rows together
    rows = {}
    for part in decision.model.parts:
        samples = part.ambiguity.data.outcomes
        if samples is None or part.recourse or part.ambiguity.data.n_censored:
            return None
        rows[part.random] = samples[:: 1 + len(samples) // MOST_SAMPLES]

    def on_its_samples(term: WorstCase) -> float:
        each = (decision.costs(part, outcomes_of(part, rows)) for part in term.row_parts)
        return sum(risk_at(term.tail_level, costs) for costs in each)

    loss = decision.outer.loss
    return decision.model.sense * loss([*map(on_its_samples, loss.terms)]) if rows else None


def _meeting_subject_to(decision: Decision, part: Part) -> Decision:
    """Refuse a constraint or domain that fails at the set's points. Warn if it may elsewhere."""
    ambiguity = part.random.base_set
    points = ambiguity.points if isinstance(ambiguity, PointAmbiguity) else part.points
    decision = repairing.required_at(
        decision, part, points, lambda k: f"the outcome {shorten(points[k], 40)}"
    )
    if ambiguity.only_at_points:
        return decision
    for kind, rows, meaning in (
        ("The constraint", part.constraints, "The certificate is for the cost alone."),
        (
            "An atom's domain",
            part.domains,
            "Where it fails the cost is infinite, so leave a margin.",
        ),
    ):
        for row in whole_region.on_each_outcome(rows):
            if not decision.holds_throughout(row, part.random, ambiguity.region, points):
                warn(
                    f"{kind} {shorten(row, 80)} holds at the set's points, but cannot be shown to "
                    f"hold on the whole support. {meaning}"
                )
    return decision


def _warn_of_few_rows(decision: Decision, part: Part) -> None:
    """Warn if the normal limit, on which an asymptotic guarantee rests, is still far off."""
    samples, weights = part.ambiguity.data.outcomes, part.ambiguity.data.weights
    if samples is None:
        return
    costs = decision.costs(part, samples)
    weights = inputs.as_weights(weights, len(costs))
    if part.level:
        threshold = costs[tail_weights(costs, weights, part.level) > 0].min()
        costs = np.maximum(costs - threshold, 0.0)
    count, centred = 1 / (weights @ weights), costs - weights @ costs
    skew = weights @ centred**3 / max(weights @ centred**2, TINY**0.5) ** 1.5
    if count < (needed := max(FEWEST_ROWS, COCHRAN * max(skew, 0.0) ** 2)) - 0.5:
        warn(
            f"This certificate is asymptotic, and {count:,.0f} rows whose costs have a skewness of "
            f"{skew:.1f} are too few for that: it needs about {needed:,.0f}, and may fail far more "
            "often than alpha. For a finite-sample one use fit_and_certify, or for one column "
            "UnimodalAmbiguity or CDFBandAmbiguity."
        )
