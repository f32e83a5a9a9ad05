"""Fit each policy once, and take it through the periods up to the next fit."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from cvxdro.certificates.arguments import supports_by_source
from cvxdro.decisions.policies.choice import Choice
from cvxdro.decisions.policies.policy import Policy
from cvxdro.errors import DependenceWarning, describe, shorten
from cvxdro.evaluation import ceilings
from cvxdro.evaluation.ceilings import CostRange
from cvxdro.evaluation.decision import Decision, Excess
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array, frames
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.terms import WorstCase

NO_CEILING = (
    "nothing says how much a period can cost. Pass support=(low, high) from what you know, or "
    "max_cost"
)


@dataclass(frozen=True)
class History:
    outcomes: GivenRows
    features: Any
    support: Any
    max_cost: float | None

    def outcomes_at(self, rows: range) -> Any:
        table = self.outcomes
        return frames.take_rows(
            table.original if frames.library_of(table.original) else table.native, rows
        )

    def features_at(self, rows: range) -> Any:
        return None if self.features is None else frames.take_rows(self.features, rows)


@dataclass
class Period:
    """What one policy did in one period. Only numbers are kept, so that memory does not grow."""

    cost: float = np.nan
    values: dict[str, Array] | None = None
    expected: float = np.nan  # the cost that the solve foresaw
    highest: float = np.inf
    highest_extra: float = np.inf  # the most that it could cost above the first policy
    excesses: list[Excess] = field(default_factory=list)
    maximised: bool = False
    unbounded: str = ""  # why no bound applies
    failure: str = ""
    warnings: tuple[tuple[type, str], ...] = ()


def run_periods(
    policies: list[Policy], history: History, rows: range, done: list[list[Period]]
) -> list[list[Period]]:
    """Add each row's periods, one for each policy, to `done`, which outlives a Ctrl-C."""
    outcome = ceilings.every_column(history.outcomes.width)
    runs = [_run(policy, history, rows, outcome) for policy in policies]
    for _ in rows:
        periods, ranges = zip(*map(_next_with_warnings, runs))
        for k, (period, own) in enumerate(zip(periods, ranges)):
            if k and own and ranges[0]:
                period.highest_extra = ceilings.highest_difference(own, ranges[0], outcome)
        done.append(list(periods))
    return done


Step = tuple[Period, CostRange | None]


def _next_with_warnings(run: Iterator[Step]) -> Step:
    """Return the next period with its warnings, which would else repeat or stay in a worker."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", DependenceWarning)  # the bound allows any dependence
        period, cost_range = next(run)
    period.warnings = tuple(dict.fromkeys((each.category, str(each.message)) for each in caught))
    return period, cost_range


def _run(policy: Policy, history: History, rows: range, outcome: RandomVariable) -> Iterator[Step]:
    """Yield the policy's periods. It is fitted on the rows before the first of them."""
    past, policy = range(rows.start), Policy(**policy.get_params(deep=False))
    try:
        policy.fit(history.features_at(past), history.outcomes_at(past))
    except ImportError:
        raise
    except Exception as error:
        yield from ((Period(failure=describe(error)), None) for _ in rows)
        return
    if not policy.reads_features:
        yield from _steps(next(policy.decisions(None)), history, rows, outcome)
        return
    try:
        waiting = policy.decisions(history.features_at(rows))
        deciders: Iterable[Callable[[], Choice]] = chain([next(waiting)], waiting)
    except Exception:  # some row cannot be forecast, and only that one should fail
        deciders = [partial(_decide_alone, policy, history, row) for row in rows]
    for row, decide in zip(rows, deciders):
        yield from _steps(decide, history, range(row, row + 1), outcome)


def _decide_alone(policy: Policy, history: History, row: int) -> Choice:
    decide = next(policy.decisions(history.features_at(range(row, row + 1))))
    return decide()


def _steps(
    decide: Callable[[], Choice], history: History, rows: range, outcome: RandomVariable
) -> list[Step]:
    """Return the periods of one decision. A fault in the outcomes or the support is raised."""
    try:
        choice = decide()
    except Exception as error:
        return [(Period(failure=describe(error)), None) for _ in rows]
    decision, cost_range = choice.decision, None
    came = choice.rows(GivenRows(history.outcomes.take(rows), "outcomes", 1))
    unbounded = _why_unbounded(decision)
    if history.support is None and history.max_cost is None:
        unbounded = unbounded or NO_CEILING
    support = (None, None) if history.support is None else history.support
    box = np.repeat([[-np.inf], [np.inf]], outcome.size, axis=1)
    costs, excesses = decision.row_losses(came), decision.excesses(came)
    for random, ends in supports_by_source(support, history.outcomes, choice.sources).items():
        box[:, choice.sources[random]] = ends
    if not unbounded:
        cost_range = decision.cost_range(choice.sources, box, outcome)
        if cost_range.highest == np.inf:
            clean = decision.without_noise(lambda each: each.row_losses(came))
            cost_range = clean.cost_range(choice.sources, box, outcome)
        if history.max_cost is not None:
            cost_range = cost_range._replace(highest=min(cost_range.highest, history.max_cost))
    shared: dict[str, Any] = {
        "values": choice.values(),
        "expected": decision.model.sense * choice.expected,
        "highest": cost_range.highest if cost_range else np.inf,
        "maximised": decision.model.sense < 0,
        "unbounded": unbounded,
    }
    return [
        (
            Period(
                cost, excesses=[Excess(shorten(e[0]), e[1][k], e[2]) for e in excesses], **shared
            ),
            cost_range,
        )
        for k, cost in enumerate(costs)
    ]


def _why_unbounded(decision: Decision) -> str:
    """Return why the mean of the periods' costs is not this objective, or "" if it is."""
    objective = decision.model.problem.objective.expr
    for term in trees.find(WorstCase, objective):
        if term.level or term.over_support:
            return f"its objective has {term.function}, which is no mean of the periods' costs"
    if not isinstance(objective, WorstCase) and decision.claims[0].weights is None:
        return "its objective does not just add up its terms, so it is no mean of costs"
    return ""
