"""Try one setting of a model on every fold, and say how sure its figures are."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy import stats

from cvxdro.errors import DataError, EmptyAmbiguityError, describe
from cvxdro.evaluation.rows.pool import Pool, resamples
from cvxdro.evaluation.rows.tallies import Tally
from cvxdro.experiments.matching import matched, signatures
from cvxdro.experiments.scoring import UNCHECKED, HeldOut, Score, held_out
from cvxdro.experiments.yardsticks import Yardstick, levels_of_limits
from cvxdro.inputs import Array, frames
from cvxdro.inputs.table import row_weights
from cvxdro.modeling.chance.terms import level_in
from cvxdro.modeling.plug_ins import Numbers
from cvxdro.solvers.dispatch import solved_problem
from cvxdro.tolerances import FLOAT_NOISE, NUDGE, PRECISION

TOLD_APART = 0.95  # the confidence with which one score must differ from another
FEWEST_ROWS, FEWEST_IN_THE_TAIL = 10, 3  # with fewer, resamples say next to nothing
THINNEST_HINGE = 0.95  # the highest level that a shortage counts as, however seldom it is seen
A_PROFIT = (
    "score= returns this model's profit, but a lower score is better, so the worst candidate wins. "
    "Return minus the profit, or leave out score=."
)


class Split(NamedTuple):
    fit: Any
    held_out: Any
    units: Array  # of the held-out rows: each one's group, or else its place among all rows


class Candidate(NamedTuple):
    """How one setting of the parameters fared."""

    status: str
    error: str | None = None
    score: float = np.nan
    rank: float = np.nan  # lower is better
    violation: float = np.nan
    reliability: float | None = None  # None if no constraint was checked
    draws: Array = np.zeros(0)  # they vary as the score would on other rows, alike for all
    as_given: bool = True  # whether its sets held the rows as they came
    doubts: tuple[str, ...] = ()
    rows_short: tuple[int, int] | None = None  # held out, and needed to resample a constraint
    yardstick: Yardstick | None = None  # of its first fold
    levels: frozenset[float] = frozenset()  # of its first fold's constraints
    numbers: tuple[Numbers, ...] = ()  # of each fold's model

    @property
    def standard_error(self) -> float:
        return _deviation(self.draws, self.score)

    def qualifies(self, reliability: float) -> bool:
        return self.reliability is None or self.reliability >= reliability

    def is_close_to(self, other: "Candidate") -> bool:
        """Return whether the same rows cannot show that the two scores differ."""
        if not 1 < len(self.draws) == len(other.draws):
            return False
        with np.errstate(invalid="ignore"):
            error = _deviation(self.draws - other.draws, 0.0)
        margin = stats.t.ppf((1 + TOLD_APART) / 2, len(self.draws) - 1) * error
        return bool(abs(self.rank - other.rank) <= margin + PRECISION * abs(self.rank))


def tried(
    model: Callable[..., Any],
    params: dict[str, Any],
    splits: Sequence[Split],
    score: Score | None,
    method: Any,
    seed: int,
) -> Candidate:
    folds, numbers, status, build = [], [], cp.OPTIMAL, partial(model, **params)
    try:
        for fit, rows, units in splits:
            problem = solved_problem(partial(build, frames.copy_of(fit)), method)
            if not np.isfinite(problem.value):
                return Candidate(problem.status)
            status = status if problem.status == cp.OPTIMAL else problem.status
            numbers.append(Numbers.of(problem, in_the_objective=not score))
            folds.append(held_out(problem, rows, fit, build, score, units))
    except (DataError, cp.SolverError) as error:
        empty = isinstance(error, EmptyAmbiguityError)
        return Candidate("empty" if empty else "failed", describe(error))
    mean = float(np.mean([fold.score for fold in folds]))
    sense = -1 if score is None and isinstance(problem.objective, cp.Maximize) else 1
    as_given, doubts = all(fold.as_given for fold in folds), folds[0].doubts
    found = _pooled(Candidate(status, None, rank=sense * mean), folds, splits, seed)
    if isinstance(problem.objective, cp.Maximize) and all(map(_is_the_objective, folds)):
        doubts = (A_PROFIT, *doubts)
    if any(fold.limits is None for fold in folds):
        found, doubts = found._replace(violation=np.nan, reliability=None), (UNCHECKED, *doubts)
    return found._replace(
        score=sense * found.rank,
        as_given=as_given,
        doubts=doubts,
        yardstick=folds[0].yardstick,
        levels=levels_of_limits(folds[0].decision) if folds[0].decision else frozenset(),
        numbers=tuple(numbers),
    )


def _is_the_objective(fold: HeldOut) -> bool:
    return bool(abs(fold.score - fold.objective) < NUDGE * abs(fold.score))


def _rows_needed(fold: HeldOut, hinges: Sequence[float]) -> int:
    """Return the rows that it takes for some to lie in the tail of every constraint."""
    chances = fold.decision.model.chances if fold.decision else {}
    levels = [level for each in fold.limits or () for level in each.tally.levels if level < 1]
    levels += [*hinges, *(level_in(row, term) for row, term in chances.items())]
    needed = max((max(FEWEST_ROWS, FEWEST_IN_THE_TAIL / (1 - k)) for k in levels), default=0)
    return int(np.ceil(needed - NUDGE))


def _levels_of_hinges(tallies: Sequence[Tally]) -> list[float]:
    """Return how often each mean's loss is at its least. A shortage that is mostly 0 is a tail."""
    losses, is_a_mean = np.vstack([each.losses for each in tallies]), np.equal(tallies[0].levels, 0)
    shares = np.mean(losses == losses.min(axis=0), axis=0)[is_a_mean]
    return np.minimum(shares, THINNEST_HINGE).tolist()


def _pooled(
    candidate: Candidate, folds: Sequence[HeldOut], splits: Sequence[Split], seed: int
) -> Candidate:
    """Return the candidate with the figures that come from all held-out rows in one pool."""
    # A row that several folds hold out is still one row, so it is drawn as one.
    units = np.unique(np.concatenate([split.units for split in splits]), return_inverse=True)[1]
    places = np.split(np.arange(len(units)), np.cumsum([len(s.units) for s in splits])[:-1])
    chances = row_weights(units, len(units))
    for fold, rows in zip(folds, places):
        chances[rows] *= 1.0 if fold.weights is None else fold.weights

    limits, hinges = [], []
    known = [
        signatures(f.limits, f.decision, f.sources) if f.limits and f.decision else []
        for f in folds
    ]
    for found in matched(known):
        rows = np.concatenate([places[fold] for fold, _ in found])
        tallies = [(folds[fold].limits or [])[place].tally for fold, place in found]
        limits.append((Pool(tallies, _summing_to_one(chances[rows])), rows))
        first, place = folds[found[0][0]], found[0][1]
        if (
            first.decision
            and (first.limits or [])[place].constraint not in first.decision.model.chances
        ):
            hinges += _levels_of_hinges(tallies)
    losses = [fold.loss for fold in folds if fold.loss]
    are_alike = len({each.kinds for each in losses}) == 1
    loss = Pool(losses, _summing_to_one(chances)) if are_alike else None

    # A small fold has no tail, and its noise would bias a curved function of its means. Folds with
    # groups or weights may hold very different shares of the whole.
    has_groups = any(len(np.unique(split.units)) < len(split.units) for split in splits)
    is_uneven = has_groups or folds[0].weights is not None
    if loss and (any(losses[0].levels) or not losses[0].function.linear or is_uneven):
        candidate = candidate._replace(rank=float(loss.values[0]))

    holds, draws = [], []
    for table in resamples(units, chances, seed) if limits or loss else ():
        broken = np.zeros(len(table), dtype=bool)
        for pool, rows in limits:
            broken |= pool.breaks(pool.values_under(_summing_to_one(table[:, rows]))).any(axis=1)
        holds += [*~broken]
        draws += [*loss.values_under(_summing_to_one(table))[:, 0]] if loss else []
    if loss and not losses[0].levels:  # no row has a say, and the draws show only the folds' fits
        draws = [candidate.rank] * len(draws)
    if loss is None:  # as for a user's own score, the folds are all that there is to go by
        draws = [fold.score / np.sqrt(len(folds)) for fold in folds]
    count, needed = int(units.max()) + 1, _rows_needed(folds[0], hinges)
    return candidate._replace(
        violation=max((pool.violation for pool, _ in limits), default=0.0),
        reliability=float(np.mean(holds)) if limits else None,
        draws=np.array(draws if units.any() else []),
        rows_short=(count, needed) if count < needed else None,
    )


def _summing_to_one(table: Array) -> Array:
    """A resample that misses all the rows of a constraint gets them alike."""
    table = table + ~table.any(axis=-1, keepdims=True)
    return table / table.sum(axis=-1, keepdims=True)


def _deviation(draws: Array, size: float) -> float:
    """Return the standard deviation, or NaN if there is none to be had."""
    if len(draws) < 2 or not np.isfinite(draws).all():
        return np.nan
    deviation = float(draws.std(ddof=1))
    return deviation if deviation > FLOAT_NOISE * abs(size) else 0.0
