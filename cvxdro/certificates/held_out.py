"""A certificate from rows that the decision has not seen."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.certificates import dirichlet, policy
from cvxdro.certificates.certificate import Certificate
from cvxdro.certificates.claims import Claim, claims_of, verdicts, wrong_way
from cvxdro.certificates.evidence import Evidence
from cvxdro.errors import DataError, ModelError, shorten, warn
from cvxdro.inputs import Array
from cvxdro.inputs.order import serial_correlation
from cvxdro.modeling.model import Model
from cvxdro.modeling.part import Part
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.filling import tail_weights

ROUNDING = 1e-6


class Share(NamedTuple):
    """`weight` times the loss of some parts of a term: one, or all if it has a `max_cost`."""

    weight: float
    term: WorstCase
    parts: tuple[Part, ...]


Mean = tuple[Share, ...]  # one cost for each row, which needs one share of alpha


class HeldOut:
    def __init__(
        self,
        model: Model,
        evidence: Evidence,
        max_costs: Mapping[int, float],
        block: int,
        times: Array | None = None,
    ) -> None:
        """`times` are the rows' places in their table, if they are not neighbours there."""
        self._times = times if block == 1 else None
        self._model, self._evidence, self._max_costs = model, evidence, max_costs
        self._block, self._policy = block, policy.Policy(model)
        self._costs: dict[Part, Array] = {}
        self._thresholds: dict[Part, float] = {}

    def certificate(self, alpha: float) -> Certificate:
        objective, limits = claims_of(self._model)
        claims = [objective, *(limit.claim for limit in limits)]
        means = {_key(mean): mean for claim in claims for mean in self._means(claim)}
        sampled = [mean for mean in means.values() if not mean[0].term.over_support]
        rows = {key: self._rows(mean) for key, mean in means.items()}
        found = {
            key: self._bound(mean, rows[key], alpha / max(len(sampled), 1))
            for key, mean in means.items()
        }

        def bound(claim: Claim) -> float:
            if claim.weights is not None:
                own = sum(found[_key(mean)] for mean in self._means(claim))
                return claim.at([0.0] * len(claim.terms)) + own
            return claim.at([sum(found[_key(m)] for m in self._split(t, 1.0)) for t in claim.terms])

        sense, own = self._model.sense, self._means(objective)
        estimate = sense * objective.at([self._estimate(term) for term in objective.terms])
        each_row = None
        if len(own) == 1 and objective.weights is not None:
            each_row = sense * (objective.at([0.0] * len(objective.terms)) + rows[_key(own[0])])
        bounds = {id(limit.claim): bound(limit.claim) for limit in limits}
        size = max((np.abs(costs).mean() for costs in rows.values()), default=0.0)
        notes = [*self._evidence.assumptions, *[policy.ASSUMPTION] * bool(self._policy.aims)]
        notes += [f"no outcome costs more than {top:g}" for top in self._max_costs.values()]
        return Certificate(
            sense * bound(objective),
            estimate,
            alpha,
            "finite-sample" if self._block == 1 else "approximate",
            "; ".join(dict.fromkeys([self._independence(), *notes])),
            self._model.problem,
            verdicts(limits, bounds, dict.fromkeys(bounds, size)),
            max(map(len, self._evidence.rows.values())),
            each_row,
        )

    def _independence(self) -> str:
        if self._block > 1:
            return f"runs of {self._block} rows are nearly independent, and the future is like them"
        return "the rows are independent, unseen by the decision, and like those to come"

    def _split(self, term: WorstCase, weight: float) -> list[Mean]:
        if id(term) in self._max_costs:
            return [(Share(weight, term, tuple(term.parts)),)]
        return [(Share(weight, term, (part,)),) for part in term.parts]

    def _means(self, claim: Claim) -> list[Mean]:
        """Terms on one random variable that are only added up are one cost."""
        if claim.weights is None:
            return [mean for term in claim.terms for mean in self._split(term, 1.0)]
        merged: dict[Any, Mean] = {}
        for term, weight in zip(claim.terms, claim.weights):
            if weight < 0 and (term.level or term.over_support or id(term) in self._max_costs):
                raise wrong_way(term)
            for (share,) in self._split(term, weight) if weight else []:
                key = tuple(id(part.random) for part in share.parts), term.over_support and id(term)
                merged[key] = (*merged.get(key, ()), share)
        return list(merged.values())

    def _losses(self, parts: tuple[Part, ...] | list[Part], term: WorstCase) -> Array:
        for part in parts:
            if part not in self._costs:
                costs = self._policy.costs(part, self._evidence.rows_for(part))
                if not np.all(costs < np.inf):
                    raise DataError(
                        f"{shorten(term, 80)} is infinite or has no feasible recourse at held-out "
                        f"row {np.argmin(costs < np.inf)}, so no max_cost bounds it. Change the "
                        "decision, or add a dear recourse that is always feasible."
                    )
                self._costs[part] = costs
        if len({len(self._costs[part]) for part in parts}) > 1:
            raise DataError("With max_cost, a term's random variables need as many rows each.")
        return np.sum([self._costs[part] for part in parts], axis=0)

    def _estimate(self, term: WorstCase) -> float:
        if term.over_support:
            return sum(self._losses([part], term).max() for part in term.parts)
        losses = [self._losses([part], term) for part in term.parts]
        equal = [np.full(len(each), 1 / len(each)) for each in losses]
        weights = (
            tail_weights(c, p, term.level) if term.level else p for c, p in zip(losses, equal)
        )
        return float(sum(each @ costs for each, costs in zip(weights, losses)))

    def _threshold(self, part: Any) -> float:
        """Any threshold bounds CVaR, if the held-out rows had no say in it."""
        if part not in self._thresholds:
            points, masses = part.ambiguity.samples, None
            if points is None:
                points = part.points
                with suppress(ModelError):
                    worst = part.distribution(self._finding(part))
                    points, masses = worst.points, worst.probabilities
            costs = self._policy.costs(part, points)
            masses = np.full(len(costs), 1 / len(costs)) if masses is None else masses
            tail = tail_weights(costs, masses, part.level) > 1e-9
            self._thresholds[part] = float(costs[tail].min())
        return self._thresholds[part]

    def _finding(self, part: Part) -> Any:
        return next(t.finding(part) for t in self._model.all_terms if part in t.parts)

    def _as_mean(
        self, share: Share, losses: Any, positive: Any = lambda x: np.maximum(x, 0)
    ) -> Any:
        if not (level := share.term.level):
            return share.weight * losses
        threshold = self._threshold(share.parts[0])
        return share.weight * (threshold + positive(losses - threshold) / (1 - level))

    def _rows(self, mean: Mean) -> Array:
        return np.sum([self._as_mean(s, self._losses(s.parts, s.term)) for s in mean], axis=0)

    def _top(self, share: Share) -> float:
        part, term = share.parts[0], share.term
        if id(term) in self._max_costs:
            top, seen = self._max_costs[id(term)], self._losses(share.parts, term)
            if seen.max() > top + ROUNDING * np.abs(seen).max():
                raise DataError(
                    f"Held-out row {seen.argmax()} costs {seen.max():g}, which is above "
                    f"max_cost={top:g}. Pass the most that any outcome can cost."
                )
            return self._as_mean(share, top)
        if part in self._policy.aims or (part.recourse and share.weight < 0):
            return np.inf
        rows, sign = self._policy.constraints.get(part, []), np.sign(share.weight)
        top = self._evidence.highest(part.cost if sign > 0 else -part.cost, rows, part)
        return self._as_mean(share, sign * top)

    def _bound(self, mean: Mean, costs: Array, alpha: float) -> float:
        tops = [self._top(share) for share in mean]
        top, plain = sum(tops), [s for s in mean if id(s.term) not in self._max_costs]
        if len(plain) == len(mean) > 1 and not any(s.parts[0].recourse for s in mean):
            whole = sum(self._as_mean(share, share.parts[0].cost, cp.pos) for share in mean)
            top = min(top, self._evidence.highest(whole, [], mean[0].parts[0]))
        if not top < np.inf:
            term = mean[int(np.argmax(tops))].term
            raise DataError(
                f"{shorten(term, 100)} has no highest cost on the support that can be worked out: "
                "the support is open where the cost rises, the second stage may be infeasible, or "
                "the cost cannot be seen into. Close the support, or pass max_cost=, the most that "
                "one outcome can cost (for a profit, minus the least)."
            )
        top = max(top, costs.max())  # they differ by rounding at most
        if mean[0].term.over_support:
            return top
        if self._block > len(costs):
            raise DataError(f"block={self._block} is more than the {len(costs)} held-out rows.")
        runs = costs[len(costs) % self._block :].reshape(-1, self._block).mean(axis=1)
        if found := serial_correlation(runs, self._times):
            warn(
                f"The held-out costs show {found}, so the certificate may fail more often than "
                "alpha. For rows in time order pass block=, a run several times as long as the "
                "dependence lasts"
                + (f"; block={self._block} is too short." if self._block > 1 else ".")
            )
        return dirichlet.upper_bound(np.minimum(runs, top), top, alpha)


def _key(mean: Mean) -> tuple[Any, ...]:
    return tuple((share.weight, *map(id, share.parts)) for share in mean)
