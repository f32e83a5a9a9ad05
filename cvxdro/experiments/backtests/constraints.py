"""How each constraint of a policy's model fared in the periods."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cvxdro.decisions.policies.choice import Choice
from cvxdro.errors import DataError, ModelError, shorten, warn
from cvxdro.evaluation.rows.pool import Pool
from cvxdro.evaluation.rows.tallies import Tallies, Tally
from cvxdro.experiments.matching import Signature, limit_in, signatures
from cvxdro.expressions import trees
from cvxdro.modeling.chance.terms import level_in
from cvxdro.modeling.terms import WorstCase


class Outcome(NamedTuple):
    """How one constraint fared on one row."""

    text: str
    signature: Signature
    limit: tuple[float, ...]  # it may change from period to period
    tally: Tally
    is_implied: bool  # by an atom or a second stage, and so of interest only if it is broken
    event: tuple[str, int, bool] | None  # of a probability: its text, its sense, whether it held
    level: float  # that a probability must have, or else NaN


def outcomes_of_constraints(choice: Choice, tallies: Tallies, count: int) -> list[list[Outcome]]:
    """Return the outcomes of the model's constraints on each row."""
    found: list[list[Outcome]] = [[] for _ in range(count)]
    limits = tallies.limits()
    for limit, signature in zip(limits, signatures(limits, choice.decision, choice.sources)):
        events: list[Any] = [None] * count
        terms: list[Any] = trees.find(WorstCase, limit.constraint)
        level = np.nan
        if len(terms) == 1 and terms[0].is_a_probability:
            with choice.decision.held(), suppress(ModelError, DataError):
                level = level_in(limit.constraint, terms[0])
            held, event = np.abs(limit.tally.losses[:, 0]) > 1 / 2, shorten(terms[0].event.text, 80)
            events = [(event, terms[0].sense, occurred) for occurred in held]
        text = shorten(limit.constraint) + limit.remark.rstrip(",")
        shared = text, signature, limit_in(limit.constraint)
        for outcomes, tally, occurrence in zip(found, limit.tally.by_row(), events):
            outcomes.append(Outcome(*shared, tally, bool(limit.remark), occurrence, level))
    return found


def table_row(label: Any, outcomes: Sequence[Outcome], series: Sequence[Any]) -> dict[str, Any]:
    """Return how a constraint fared. Each series must meet it, and none makes up for another."""
    pool, by_series = Pool([each.tally for each in outcomes]), defaultdict(list)
    for name, each in zip(series, outcomes):
        by_series[name].append(each)
    pools = {name: Pool([each.tally for each in own]) for name, own in by_series.items()}
    worst = max(pools, key=lambda name: (pools[name].violation, pools[name].values.max()))
    if any(each.mixes_decisions for each in pools.values()):
        warn(
            f"The constraint {outcomes[0].text} is not linear in its terms, so each period's "
            "decision is held to the rows of all periods. That is unfair to a policy that adapts. "
            "Write it as linear constraints, such as one for each side of a maximum."
        )
    if pools[worst].violation and pools[worst].shares_a_decision:
        warn(
            f"The constraint {outcomes[0].text} adds a CVaR to another term, and nothing says how "
            "much of each period's decision is for which. If their outcomes drift apart, its "
            "violation is overstated. Give each term a variable and a constraint of its own."
        )
    varies = len({each.limit for each in by_series[worst]}) > 1 and not outcomes[0].is_implied
    tightest = by_series[worst][pools[worst].values_by_row().max(axis=1).argmax() * varies]
    row = {
        "policy": label,
        "constraint": tightest.text + ", with numbers that vary" * varies,
        "excess": float(pools[worst].values.max()),
        "over": float(pool.breaks(pool.values_by_row()).any(axis=1).mean()),
        "met": not pools[worst].violation,
    }
    broken = sum(bool(each.violation) for each in pools.values())
    return row if worst is None else row | {"worst_series": worst, "series_broken": broken}
