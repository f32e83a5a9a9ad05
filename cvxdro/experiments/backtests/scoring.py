"""What a decision cost on the rows that came, and the most that it could have cost."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxdro.certificates.arguments import supports_by_source
from cvxdro.decisions.policies.choice import Choice
from cvxdro.evaluation import upper_bounds
from cvxdro.evaluation.decision import Decision, row_count
from cvxdro.evaluation.rows.shares import Share, shares_of
from cvxdro.evaluation.rows.tallies import Tallies
from cvxdro.evaluation.upper_bounds import CostRange
from cvxdro.experiments.backtests.constraints import Outcome, outcomes_of_constraints
from cvxdro.experiments.yardsticks import Yardstick
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.inputs.table import GivenRows
from cvxdro.modeling.plug_ins import Numbers
from cvxdro.modeling.terms import WorstCase

NO_UPPER_BOUND = (
    "nothing says how much a period can cost. Pass support=(low, high) from what you know, or "
    "max_cost"
)
RUINED = "a row had an infinite cost, as when no second stage is feasible"
CENSORED = "its rows are censored, so their true costs are unknown"


@dataclass
class Entry:
    """What one policy did with one row.

    The bound is on the mean of `stake`. That is the cost, except that a CVaR's loss is replaced
    by β + (loss − β)₊ / (1 − level), whose mean is at least the CVaR for any β.
    """

    share: Share | None = None
    values: dict[str, Array] | None = None
    state: Any = None
    stake: float = np.nan
    expected: float = np.nan  # the loss that the solve foresaw
    highest: float = np.inf  # the most that the stake could be
    highest_extra: float = np.inf  # the most that it could be above the first policy's
    cost_range: CostRange | None = None  # kept only until `highest_extra` is known
    constraints: list[Outcome] = field(default_factory=list)
    yardstick: Yardstick | None = None
    numbers: Numbers | None = None  # of its model, if only the rows can have changed them
    maximised: bool = False
    unbounded: str = ""  # why no bound applies
    failure: str = ""
    failed_transition: str = ""
    too_early: bool = False  # it failed because its series had no past yet
    warnings: tuple[tuple[type, str], ...] = ()

    @property
    def cost(self) -> float:
        return np.nan if self.share is None else self.share.cost

    @property
    def has_a_tail(self) -> bool:
        return self.share is not None and any(self.share.tally.levels)


@dataclass(frozen=True)
class Scorer:
    """What the user knows of the outcomes. `outcome` stands for all their columns."""

    support: Any
    max_cost: float | None
    outcome: RandomVariable

    def entries(self, choice: Choice, table: GivenRows) -> list[Entry]:
        """Return an entry for each row. A fault in the rows or in the support is raised."""
        decision, came = choice.decision, choice.rows(table)
        tallies, terms = Tallies(decision, came, row_count(came)), decision.model.objective_terms
        shares = shares_of(tallies)
        box = np.repeat([[-np.inf], [np.inf]], table.width, axis=1)
        if self.support is not None:
            for random, ends in supports_by_source(self.support, table, choice.sources).items():
                box[:, choice.sources[random]] = ends
        stakes, cost_range = [share.cost for share in shares], None
        unbounded = RUINED if np.inf in stakes else self._why_unbounded(decision)
        if not unbounded:
            thresholds = _thresholds(choice)
            if thresholds:
                losses = zip(terms, decision.losses(terms, came).T)
                columns = [upper_bounds.stake(term, thresholds, column) for term, column in losses]
                stakes = decision.outer.loss(np.transpose(columns)).tolist()
            cost_range = self._range(choice, box, thresholds)
        shared: dict[str, Any] = {
            "values": choice.values(),
            "expected": choice.expected_loss if cost_range else np.nan,
            "highest": cost_range.highest if cost_range else np.inf,
            "cost_range": cost_range,
            "yardstick": Yardstick.of(decision),
            "maximised": decision.model.sense < 0,
            "unbounded": unbounded,
        }
        constraints = outcomes_of_constraints(choice, tallies, len(table))
        return [
            Entry(share, stake=stake, constraints=row_constraints, **shared)
            for share, stake, row_constraints in zip(shares, stakes, constraints)
        ]

    def _why_unbounded(self, decision: Decision) -> str:
        terms = decision.model.objective_terms
        if any(random.ambiguity.data.n_censored for random in decision.model.random_variables):
            return CENSORED
        for term in (term for term in terms if term.over_support):
            return f"its objective has {term.function}, which is no mean of the periods' costs"
        if not decision.adds_its_terms:
            return "its objective does not just add up its terms, so it is no mean of costs"
        open_ended = self.support is None and self.max_cost is None
        return NO_UPPER_BOUND if open_ended and not all(t.is_a_probability for t in terms) else ""

    def _range(self, choice: Choice, box: Array, thresholds: dict[WorstCase, float]) -> CostRange:
        decision = choice.decision
        found = decision.cost_range(choice.sources, box, self.outcome, thresholds)
        if found.highest == np.inf:
            clean = decision.without_noise(lambda each: each.row_losses(choice.given_outcomes))
            found = clean.cost_range(choice.sources, box, self.outcome, thresholds)
        most = np.inf if self.max_cost is None else self.max_cost
        if thresholds and most < np.inf:
            (term, *others), objective = decision.model.objective_terms, decision.outer.loss
            weight = (objective.weights or [0.0])[0]
            if others or weight <= 0:  # an upper bound on a sum is none on its terms
                return found
            loss = (most - objective([0.0])) / weight
            most = objective([upper_bounds.stake(term, thresholds, loss)])
        return found._replace(highest=min(found.highest, most))


def _thresholds(choice: Choice) -> dict[WorstCase, float]:
    """Return each CVaR's β: the quantile of its loss on the rows that the model was given."""
    terms = [term for term in choice.decision.model.objective_terms if term.level]
    if not terms:
        return {}
    losses = np.nan_to_num(choice.decision.losses(terms, choice.given_outcomes))
    return {
        term: float(np.quantile(column, term.tail_level)) for term, column in zip(terms, losses.T)
    }


def compare_with_first(rows: list[list[Entry | None]], outcome: RandomVariable) -> None:
    """Work out by how much each policy could exceed the first, and let the cost ranges go."""
    extra: dict[tuple[int, int], float] = {}  # a decision that is kept has many rows
    for first, *others in rows:
        base = None if first is None or first.has_a_tail else first.cost_range
        for entry in others:
            if entry and entry.cost_range and base:
                pair = id(entry.cost_range), id(base)
                if pair not in extra:
                    extra[pair] = upper_bounds.highest_difference(entry.cost_range, base, outcome)
                entry.highest_extra = extra[pair]
    for entry in (entry for row in rows for entry in row if entry):
        entry.cost_range = None
