"""The model's own objective over rows that each had a decision of their own."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxdro.evaluation.decision import Decision, Rows
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.evaluation.score import risk_at
from cvxdro.inputs import Array


class Share(NamedTuple):
    """What one row adds to the objective."""

    cost: float  # the loss, as if this row's outcome were the only one
    losses: Array  # of each term, times its weight if the objective adds its terms up
    levels: tuple[float, ...]  # of each term's CVaR: 0 for a mean, and 1 for a maximum
    curved: OuterFunction | None  # the objective, if it does not add its terms up


def shares_of(decision: Decision, rows: Rows) -> list[Share]:
    loss = decision.outer.loss
    losses, levels = decision.losses(loss.terms, rows), tuple(t.tail_level for t in loss.terms)
    pairs = zip(loss(losses).tolist(), losses)
    if loss.weights is None:
        return [Share(cost, row, levels, loss) for cost, row in pairs]
    if not any(levels):
        return [Share(cost, np.zeros(0), (), None) for cost, _ in pairs]
    return [Share(cost, row * loss.weights, levels, None) for cost, row in pairs]


def pooled_loss(shares: Sequence[Share]) -> float:
    """Return the loss with each term taken over all the rows: their mean, CVaR or maximum."""
    alike = defaultdict(list)
    for share in shares:
        alike[share.levels, share.curved is None].append(share)
    return sum(len(group) * _of_alike(group) for group in alike.values()) / len(shares)


def _of_alike(shares: list[Share]) -> float:
    mean = float(np.mean([share.cost for share in shares]))
    losses = np.array([share.losses for share in shares])
    risks = [risk_at(level, column) for level, column in zip(shares[0].levels, losses.T)]
    if shares[0].curved is not None:
        return float(np.mean([share.curved(risks) for share in shares if share.curved]))
    return mean + float(sum(risks) - losses.mean(axis=0).sum()) if np.isfinite(mean) else mean
