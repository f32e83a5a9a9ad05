"""A function of some terms, as costs for each row whose means can be bounded one by one."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.certificates.held_out.rows import HeldOutRows
from cvxdro.certificates.limits import wrong_way
from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.evaluation.score import risk_at
from cvxdro.inputs import Array
from cvxdro.inputs.table import row_weights
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.filling import tail_weights
from cvxdro.tolerances import FLOAT_NOISE

ABOVE_BOUND = 1e-6  # of the largest cost: how far a solved second stage may lie above its bound
NO_WEIGHT = 1e-9  # a probability that is only a solver's noise


@dataclass(frozen=True)
class Summand:
    """`weight` times the loss of some parts of a term: one, or all if it has a `max_cost`."""

    weight: float
    term: WorstCase = field(compare=False)  # its parts tell it apart
    parts: tuple[Part, ...]


RowCost = tuple[Summand, ...]  # their sum is one number for each row


class RowCosts:
    """Works out row costs at the present decision, and the most that each can be.

    CVaR is a mean too: that of β + (loss − β)₊ / (1 − level), which is at least the CVaR for any β.
    """

    def __init__(self, held_out: HeldOutRows, max_costs: Mapping[WorstCase, float]) -> None:
        self.held_out, self.max_costs, self.decision = held_out, max_costs, held_out.decision
        self._losses: dict[Part, Array] = {}
        self._thresholds: dict[Part, float] = {}

    def of_term(self, term: WorstCase, weight: float = 1.0) -> list[RowCost]:
        if term in self.max_costs:
            return [(Summand(weight, term, tuple(term.row_parts)),)]
        return [(Summand(weight, term, (part,)),) for part in term.row_parts]

    def of_function(self, function: OuterFunction) -> list[RowCost]:
        """Return its row costs. Terms on one random variable that only add up are one."""
        if function.weights is None:
            return [cost for term in function.terms for cost in self.of_term(term)]
        merged: dict[Any, RowCost] = {}
        for term, weight in zip(function.terms, function.weights):
            if weight < 0 and (term.level or term.over_support or term in self.max_costs):
                raise wrong_way(term)
            for (summand,) in self.of_term(term, weight) if weight else []:
                randoms = frozenset(part.random for part in summand.parts)
                key = (randoms, id(term) if term.over_support else None)
                merged[key] = (*merged.get(key, ()), summand)
        return list(merged.values())

    def losses(self, parts: Sequence[Part], term: WorstCase) -> Array:
        """Return the total loss of some parts at each held-out row."""
        for part in parts:
            if part not in self._losses:
                self._losses[part] = self.decision.costs(part, self.held_out.rows_for(part))
                _require_finite(self._losses[part], term)
        if len({len(self._losses[part]) for part in parts}) > 1:
            raise DataError("With max_cost, a term's random variables need as many rows each.")
        return np.sum([self._losses[part] for part in parts], axis=0)

    def estimate(self, term: WorstCase) -> float:
        """Return the term's loss with the held-out rows in place of its set."""
        losses = (self.losses([part], term) for part in term.row_parts)
        return sum(risk_at(term.tail_level, each, self.held_out.groups) for each in losses)

    def values(self, cost: RowCost) -> Array:
        """Return a row cost at each held-out row."""
        return np.sum(
            [self._as_mean(each, self.losses(each.parts, each.term)) for each in cost], axis=0
        )

    def expression(self, cost: RowCost) -> cp.Expression | None:
        """Return a row cost as a function of the outcome, if it is written out in full."""
        if any(each.term.is_a_probability or each.parts[0].recourse for each in cost):
            return None
        if any(each.term in self.max_costs for each in cost):
            return None
        return sum(self._as_mean(each, each.parts[0].cost, cp.pos) for each in cost)

    def highest(self, cost: RowCost) -> float:
        """Return the most that a row cost can be, or refuse it if that cannot be proved."""
        tops = [self._highest(summand) for summand in cost]
        top = sum(tops)
        if len(cost) > 1 and (whole := self.expression(cost)) is not None:
            top = min(top, self.held_out.highest(whole, [], cost[0].parts[0]))
        if not top < np.inf:
            raise DataError(
                f"{shorten(cost[int(np.argmax(tops))].term, 100)} has no highest cost on the "
                "support that can be worked out: the support is open where the cost rises, a "
                "divisor can be zero on it, the second stage may be infeasible, or the cost cannot "
                "be seen into. Narrow the support, or pass max_cost=, the most that one outcome "
                "can cost (for a profit, minus the least)."
            )
        seen = self.values(cost)
        if seen.max() > top + ABOVE_BOUND * np.abs(seen).max():
            raise ModelError(
                f"Held-out row {seen.argmax()} costs {seen.max():g}, but the highest cost on the "
                f"support was worked out as {top:g}. That is a fault in cvxdro: please report it. "
                "Meanwhile, pass max_cost=."
            )
        return top

    def _highest(self, summand: Summand) -> float:
        part, term = summand.parts[0], summand.term
        if term.is_a_probability:
            return max(summand.weight * term.sense, 0.0)
        if term in self.max_costs:
            self._require_below_max_cost(summand)
            return self._as_mean(summand, self.max_costs[term])
        if part in self.decision.recourse.objectives or (part.recourse and summand.weight < 0):
            return np.inf
        rows, sign = self.decision.recourse.constraints.get(part, []), np.sign(summand.weight)
        top = self.held_out.highest(part.cost if sign > 0 else -part.cost, rows, part)
        return self._as_mean(summand, sign * top)

    def _require_below_max_cost(self, summand: Summand) -> None:
        top, part = self.max_costs[summand.term], summand.parts[0]
        seen = {"Held-out": self.losses(summand.parts, summand.term)}
        if len(summand.parts) == 1 and (samples := part.ambiguity.data.outcomes) is not None:
            seen["Fitted"] = self.decision.costs(part, samples)
        for kind, costs in seen.items():
            if costs.max() > top + ABOVE_BOUND * abs(top) + FLOAT_NOISE * np.abs(costs.min()):
                raise DataError(
                    f"{kind} row {costs.argmax()} costs {costs.max():g}, which is above "
                    f"max_cost={top:g}. Pass the most that any outcome can cost."
                )

    def _as_mean(
        self,
        summand: Summand,
        losses: Any,
        positive: Callable[[Any], Any] = lambda x: np.maximum(x, 0),
    ) -> Any:
        """Return what is averaged for these losses: they themselves, or CVaR's function of them."""
        if not (level := summand.term.level):
            return summand.weight * losses
        threshold = self._threshold(summand.term, summand.parts[0])
        return summand.weight * (threshold + positive(losses - threshold) / (1 - level))

    def _threshold(self, term: WorstCase, part: Part) -> float:
        """Return CVaR's β.

        It comes from the set, because the held-out rows may have no say in it.
        """
        if part not in self._thresholds:
            points, masses = part.ambiguity.data.outcomes, part.ambiguity.data.weights
            if points is None:
                points = part.points
                with suppress(ModelError):
                    worst = part.distribution(self.decision.solutions[part])
                    points, masses = worst.points, worst.probabilities
            costs = self.decision.costs(part, points)
            masses = row_weights(None, len(costs)) if masses is None else masses
            in_tail = tail_weights(costs, masses, term.level or 0.0) > NO_WEIGHT
            self._thresholds[part] = float(costs[in_tail].min())
        return self._thresholds[part]


def _require_finite(costs: Array, term: WorstCase) -> None:
    if not np.all(costs < np.inf):
        raise DataError(
            f"{shorten(term, 80)} is infinite or has no feasible recourse at held-out row "
            f"{np.argmin(costs < np.inf)}, so no max_cost bounds it. Change the decision, or add a "
            "dear recourse that is always feasible."
        )
    if costs.min() == -np.inf:
        raise DataError(
            f"The second stage of {shorten(term, 80)} is unbounded at held-out row "
            f"{costs.argmin()}, so its mean is no number. Give the recourse a bound."
        )
