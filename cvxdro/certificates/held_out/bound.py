"""A certificate from rows that the decision has not seen."""

from collections.abc import Mapping

import numpy as np

from cvxdro.certificates import dirichlet
from cvxdro.certificates.certificate import Certificate
from cvxdro.certificates.held_out.row_costs import RowCost, RowCosts
from cvxdro.certificates.held_out.rows import HeldOutRows
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, warn
from cvxdro.evaluation import claims, shared_recourse
from cvxdro.evaluation.claims import Claim
from cvxdro.inputs.order import serial_correlation
from cvxdro.inputs.table import group_means
from cvxdro.modeling.terms import WorstCase


def certify_on_rows(
    held_out: HeldOutRows,
    max_costs: Mapping[WorstCase, float],
    alpha: float,
    block: int,
) -> Certificate:
    """Return the certificate. Each distinct row cost gets an equal share of alpha."""
    costs, decision = RowCosts(held_out, max_costs), held_out.decision
    model, (objective, limits) = decision.model, decision.claims
    everything = [objective, *(limit.claim for limit in limits)]
    distinct = list(dict.fromkeys(cost for claim in everything for cost in costs.of_claim(claim)))
    share = alpha / max(sum(not cost[0].term.over_support for cost in distinct), 1)
    bounds = {cost: _mean_bound(costs, cost, share, block) for cost in distinct}

    def bound(claim: Claim) -> float:
        if claim.weights is None:
            return claim.at([sum(bounds[cost] for cost in costs.of_term(t)) for t in claim.terms])
        return claim.at([0.0] * len(claim.terms)) + sum(bounds[c] for c in costs.of_claim(claim))

    def tolerance(claim: Claim) -> float:
        errors = [
            sum(claims.solver_error(costs.losses([p], t)) for p in t.parts) for t in claim.terms
        ]
        return claim.tolerance([costs.estimate(term) for term in claim.terms], errors)

    each_row, own = None, costs.of_claim(objective)
    if len(own) == 1 and objective.weights is not None:
        each_row = model.sense * (objective.at([0.0] * len(objective.terms)) + costs.values(own[0]))
    notes = [_independence(held_out, block), *held_out.assumptions]
    notes += [shared_recourse.ASSUMPTION] if decision.recourse.objectives else []
    notes += [f"no outcome costs more than {top:g}" for top in max_costs.values()]
    table = Table(claims.verdict(k, bound(k.claim), tolerance(k.claim)) for k in limits)
    return Certificate(
        value=model.sense * bound(objective),
        estimate=model.sense * objective.at([costs.estimate(term) for term in objective.terms]),
        alpha=alpha,
        guarantee="finite-sample" if block == 1 else "approximate",
        assumptions="; ".join(dict.fromkeys(notes)),
        problem=model.problem,
        constraints=table,
        _events=claims.events_in(limits, table),
        _n_rows=max(map(len, held_out.rows.values())),
        _row_values=each_row,
    )


def _independence(held_out: HeldOutRows, block: int) -> str:
    if block > 1:
        return f"runs of {block} rows are nearly independent, and the future is like them"
    if held_out.groups is not None:
        return (
            f"the {held_out.groups.max() + 1:,} groups are independent, unseen by the decision, "
            "and like those to come; each group counts alike, however many rows it has"
        )
    return "the rows are independent, unseen by the decision, and like those to come"


def _mean_bound(costs: RowCosts, cost: RowCost, alpha: float, block: int) -> float:
    """Return a bound on the true mean of one row cost, which fails with the chance alpha."""
    values, top, held_out = costs.values(cost), costs.highest(cost), costs.held_out
    if cost[0].term.over_support or cost[0].parts[0].random.placeholder:
        return top
    if block > len(values):
        raise DataError(f"block={block} is more than the {len(values)} held-out rows.")
    if held_out.groups is None:
        means = values[len(values) % block :].reshape(-1, block).mean(axis=1)
    else:
        means = group_means(values, held_out.groups)
    if found := serial_correlation(means, held_out.times):
        short = f" block={block} is too short." if block > 1 else ""
        warn(
            f"The held-out costs show {found}, so the certificate may fail more often than alpha. "
            "For rows in time order use backtest, whose bound needs no independence, or pass "
            f"block=, a run several times as long as the dependence lasts.{short}"
        )
    return dirichlet.upper_bound(np.minimum(means, top), top, alpha)
