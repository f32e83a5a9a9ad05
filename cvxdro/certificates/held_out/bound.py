"""A certificate from rows that the decision has not seen."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cvxdro.certificates import dirichlet
from cvxdro.certificates.certificate import Certificate
from cvxdro.certificates.held_out.row_costs import RowCost, RowCosts
from cvxdro.certificates.held_out.rows import HeldOutRows
from cvxdro.certificates.limits import Limit, events_in, limits_of, solver_error
from cvxdro.display.tables import Table
from cvxdro.errors import DataError, warn
from cvxdro.evaluation import shared_recourse
from cvxdro.evaluation.outer import OuterFunction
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
    model, objective, limits = decision.model, decision.outer.loss, limits_of(decision)
    functions = [objective, *(limit.excess for limit in limits)]
    distinct = list(dict.fromkeys(cost for each in functions for cost in costs.of_function(each)))
    share = alpha / max(sum(not cost[0].term.over_support for cost in distinct), 1)
    bounds = {cost: _mean_bound(costs, cost, share, block) for cost in distinct}

    def bound(function: OuterFunction) -> float:
        terms = function.terms
        if function.weights is None:
            return function([sum(bounds[cost] for cost in costs.of_term(t)) for t in terms])
        return function([0.0] * len(terms)) + sum(bounds[c] for c in costs.of_function(function))

    def verdict(limit: Limit) -> dict[str, Any]:
        terms = limit.excess.terms
        errors = [sum(solver_error(costs.losses([p], t)) for p in t.row_parts) for t in terms]
        return limit.verdict(bound(limit.excess), [*map(costs.estimate, terms)], errors)

    each_row, summed = None, costs.of_function(objective)
    if len(summed) == 1 and objective.weights is not None:
        each_row = model.sense * (objective([0.0] * len(objective.terms)) + costs.values(summed[0]))
    notes = [_independence(held_out, block), *held_out.assumptions]
    if any(part.random.sources for term in model.all_terms for part in term.row_parts):
        notes.append("the variables' outcomes in one row were recorded together")
    notes += [shared_recourse.ASSUMPTION] if decision.recourse.objectives else []
    notes += [f"no outcome costs more than {top:g}" for top in max_costs.values()]
    table = Table(map(verdict, limits))
    return Certificate(
        value=model.sense * bound(objective),
        estimate=model.sense * objective([costs.estimate(term) for term in objective.terms]),
        alpha=alpha,
        guarantee="finite-sample" if block == 1 else "approximate",
        assumptions="; ".join(dict.fromkeys(notes)),
        problem=model.problem,
        constraints=table,
        _events=events_in(limits, table),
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
