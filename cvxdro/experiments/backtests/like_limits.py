"""Which periods of a constraint are judged together, where its limit varies."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from cvxdro.evaluation.rows.pool import FEWEST_ALONE, Pool, by_levels, resamples
from cvxdro.experiments.backtests.constraints import Outcome
from cvxdro.inputs import Array
from cvxdro.tolerances import TINY

FEWEST_ALIKE = 5  # periods with like limits: fewer say too little to be judged on their own
FEWEST_RUNS, MOST_RUNS = 4, 10  # into which periods with limits that do not recur are cut
MOST_NUMBERS = 8  # of those that vary in one constraint
FALSE_ALARMS = 0.05  # the chance that any group of periods is taken out, if all meet their limits

Group = tuple[int, ...]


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
            together = np.unique(varying, axis=1, return_inverse=True)[1].ravel()
            varying = np.vstack([varying, together])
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
    draws = np.vstack([pool.values_under(table) for table in tables])
    errors = np.maximum(draws.std(axis=0) * np.sqrt(count / (count - 1)), TINY**0.5)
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
