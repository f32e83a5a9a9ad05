"""The model's own objective over rows that each had a decision of their own."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxdro.errors import warn
from cvxdro.evaluation.rows.pool import Pool, by_levels
from cvxdro.evaluation.rows.tallies import Tallies, Tally


class Share(NamedTuple):
    """What one row adds to the objective."""

    cost: float  # the loss, as if this row's outcome were the only one
    tally: Tally


def shares_of(tallies: Tallies) -> list[Share]:
    loss = tallies.loss()
    return [*map(Share, loss.function(loss.losses)[:, 0].tolist(), loss.by_row())]


def with_known_costs_apart(shares: Sequence[Share]) -> float:
    """Return the pooled loss, but with what each row has outside its terms simply averaged."""
    lines = [share.tally.function.linear for share in shares]
    if not all(lines):
        return np.nan
    inside, known = [], 0.0
    for share, line in zip(shares, filter(None, lines)):
        tally = share.tally._replace(function=line._replace(constant=0 * line.constant))
        inside.append(share._replace(tally=tally))
        known += line.constant.item() / len(shares)
    return known + pooled_loss(inside)


def pooled_loss(shares: Sequence[Share]) -> float:
    """Return the loss with each term taken over all the rows: their mean, CVaR or maximum."""
    tallies = [share.tally for share in shares]
    pools = [(len(places), Pool([tallies[k] for k in places])) for places in by_levels(tallies)]
    if any(pool.mixes_decisions for _, pool in pools):
        warn(
            "The objective is not linear in its terms, so each period's decision is held to the "
            "rows of all periods. That is unfair to a policy that adapts. Compare the mean costs, "
            "or move the variables inside the terms."
        )
    return sum(count * float(pool.values[0]) for count, pool in pools) / len(shares)
