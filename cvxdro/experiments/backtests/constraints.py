"""How each constraint of a policy's model fared in the periods."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from cvxdro.decisions.policies.choice import Choice
from cvxdro.errors import DataError, ModelError, shorten, warn
from cvxdro.evaluation.rows.pool import FEWEST_ALONE, Pool, by_levels, resamples
from cvxdro.evaluation.rows.tallies import Tallies, Tally
from cvxdro.experiments.matching import Signature, limit_in, signatures
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.chance.terms import level_in
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import TINY

FEWEST_ALIKE = 5  # periods with like limits: fewer say too little to be judged on their own
FEWEST_RUNS, MOST_RUNS = (
    4,
    10,
)  # of periods with like limits: each more is a chance of a false alarm
MOST_NUMBERS = 8  # of those that vary in one constraint
FALSE_ALARMS = 0.05  # the chance that any group of periods is taken out, if all meet their limits

Group = tuple[int, ...]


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


def judged_together(outcomes: Sequence[Outcome]) -> list[list[int]]:
    """Return the places of the outcomes that make each row of the table.

    A limit may change with every period, so periods are pooled. But a lax limit must not make up
    for a strict one, so periods with like limits are taken out if they clearly break them.
    """
    tallies, found = [each.tally for each in outcomes], []
    for places in by_levels(tallies):
        # A period with an infinite limit has none, and would make up for any miss.
        limited = [k for k in places if not _has_no_limit(outcomes[k])]
        places = limited or places
        groups = [
            g for g in _with_like_limits(outcomes, places) if FEWEST_ALIKE <= len(g) < len(places)
        ]
        chances = [_chance_of_the_miss([outcomes[k] for k in group]) for group in groups]
        left = set(places)
        for chance, group in sorted(zip(chances, groups)):
            if left.issuperset(group) and chance * len(groups) <= FALSE_ALARMS:
                found.append(list(group))
                left.difference_update(group)
        found.append(sorted(left))
    return list(filter(None, found))


def _has_no_limit(outcome: Outcome) -> bool:
    return bool(np.isinf(outcome.limit).any() and np.all(Pool([outcome.tally]).values == -np.inf))


def _with_like_limits(outcomes: Sequence[Outcome], places: Sequence[int]) -> list[Group]:
    """Return groups of periods that share a number, and runs in which a number is about the same.

    Nothing says which of a constraint's numbers is the limit and which a price, so each has a turn.
    """
    found: dict[Group, None] = {}
    sizes = np.array([len(outcomes[k].limit) for k in places])  # CVXPY drops a summand of zero
    for size in np.unique(sizes):
        alike = np.array(places)[sizes == size]
        found[tuple(alike.tolist())] = None
        table = np.array([outcomes[k].limit for k in alike]).T
        varying = np.unique(table[(table != table[:, :1]).any(axis=1)], axis=0)[:MOST_NUMBERS]
        if len(varying) > 1:  # and so do all of them together
            varying = np.vstack(
                [varying, np.unique(varying, axis=1, return_inverse=True)[1].ravel()]
            )
        for numbers in varying:
            _, value, counts = np.unique(numbers, return_inverse=True, return_counts=True)
            for each in np.flatnonzero(counts > 1):
                found[tuple(alike[value == each].tolist())] = None
            is_rare = counts[value] < FEWEST_ALIKE
            found[tuple(alike[is_rare].tolist())] = None
            found |= dict.fromkeys(_in_runs(alike[is_rare][np.argsort(numbers[is_rare])]))
    return list(found)


def _in_runs(places: Array) -> list[Group]:
    count = max(len(places) // FEWEST_ALONE, FEWEST_RUNS)
    count = min(count, len(places) // FEWEST_ALIKE, MOST_RUNS)
    return [tuple(sorted(run.tolist())) for run in (np.array_split(places, count) if count else ())]


def _chance_of_the_miss(outcomes: Sequence[Outcome]) -> float:
    """Return about how often a policy that just meets its limits would miss them by this much."""
    pool, count = Pool([each.tally for each in outcomes]), len(outcomes)
    if pool.violation in (0, np.inf):
        return float(not pool.violation)
    events = [each.event for each in outcomes if each.event and not np.isnan(each.level)]
    if len(events) == count:
        misses = sum(held == (sense > 0) for _, sense, held in events)
        allowed = 1 - np.mean([each.level for each in outcomes])
        return float(stats.binom.sf(misses - 1, count, allowed))
    tables = resamples(np.arange(count), np.full(count, 1 / count), seed=0)
    errors = np.vstack(
        [pool.values_under(table / table.sum(axis=1)[:, None]) for table in tables]
    ).std(axis=0)
    errors = np.maximum(errors * np.sqrt(count / (count - 1)), TINY**0.5)
    return float(min(len(errors) * stats.t.sf(np.max(pool.values / errors), count - 1), 1.0))


def doubt_about(label: Any, outcomes: Sequence[Outcome]) -> str:
    """Return a sentence if the periods of one limit miss it, though all together meet theirs."""
    groups = _with_like_limits(outcomes, range(len(outcomes)))
    alike = [[outcomes[k] for k in group] for group in groups if 1 < len(group) < len(outcomes)]
    misses = [(Pool([each.tally for each in own]).violation, own) for own in alike]
    excess, own = max(misses, key=lambda miss: miss[0], default=(0.0, []))
    if not excess:
        return ""
    return (
        f"On the {len(own):,} rows with a limit like {own[0].text}, {label!r} missed that by "
        f"{excess:.3g}. It may be chance, so `feasible` averages those rows with the others."
    )


def over_all_rows(label: Any, outcomes: Sequence[Outcome], lines: int) -> str:
    """Return a sentence with the figure of a constraint that has several lines of the table."""
    held = [each.event[2] for each in outcomes if each.event]
    figure = f"its excess was {Pool([each.tally for each in outcomes]).values.max():.3g}"
    figure = f"its event held in {np.mean(held):.1%}" if held else figure
    return (
        f"{label!r} has {lines} lines for one constraint, whose numbers vary. Over all its "
        f"{len(outcomes):,} rows together, {figure}."
    )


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
