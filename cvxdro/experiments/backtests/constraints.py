"""How each constraint of a policy's model fared in the periods."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from cvxdro.decisions.policies.choice import Choice
from cvxdro.errors import shorten
from cvxdro.evaluation.decision import Rows
from cvxdro.evaluation.rows.pool import Pool
from cvxdro.evaluation.rows.tallies import Tallies, Tally
from cvxdro.experiments.matching import Signature, signatures
from cvxdro.expressions import trees
from cvxdro.modeling.terms import WorstCase


class Outcome(NamedTuple):
    """How one constraint fared on one row."""

    text: str
    signature: Signature
    tally: Tally
    is_implied: bool  # by an atom or a second stage, and so of interest only if it is broken
    event: tuple[str, int, bool] | None  # of a probability: its text, its sense, whether it held


def outcomes_of_constraints(choice: Choice, rows: Rows, count: int) -> list[list[Outcome]]:
    """Return the outcomes of the model's constraints on each row."""
    found: list[list[Outcome]] = [[] for _ in range(count)]
    limits = Tallies(choice.decision, rows, count).limits()
    for limit, signature in zip(limits, signatures(limits, choice.decision, choice.sources)):
        events: list[Any] = [None] * count
        terms: list[Any] = trees.find(WorstCase, limit.constraint)
        if len(terms) == 1 and terms[0].is_a_probability:
            held, event = np.abs(limit.tally.losses[:, 0]) > 1 / 2, shorten(terms[0].event.text, 80)
            events = [(event, terms[0].sense, occurred) for occurred in held]
        text = shorten(limit.constraint) + limit.remark.rstrip(",")
        for outcomes, tally, occurrence in zip(found, limit.tally.by_row(), events):
            outcomes.append(Outcome(text, signature, tally, bool(limit.remark), occurrence))
    return found


def table_row(label: Any, outcomes: Sequence[Outcome]) -> dict[str, Any]:
    pool = Pool([each.tally for each in outcomes])
    return {
        "policy": label,
        "constraint": outcomes[0].text,
        "excess": float(pool.values.max()),
        "over": float(pool.breaks(pool.values_by_row()).any(axis=1).mean()),
        "met": not pool.violation,
    }
