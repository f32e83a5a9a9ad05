"""Try to beat a lower bound, in the places where one is known to fail.

Columns may all but repeat each other, as time stamps do an intercept, or the powers of a year do
one another. Their factors then leave a valley that is too flat for any solver to see. The solver
stops on its side, and its proof is false. A bound from a user's method, or from a solver that
the user named, has had no check.
"""

from collections.abc import Iterator

import numpy as np

from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Choose, Decision
from cvxdro.inputs import Array
from cvxdro.tolerances import LAST_BITS

REMOTE = 1e4  # deviations from zero: outcomes that are nearer cause no such trouble
FLAT = 1e-4  # of the largest singular value: a direction with less is a valley
MOST_VALLEYS, MOST_ENTRIES = 3, 6
ALONG_A_VALLEY = (1.0, 0.2, 0.04, 0.008)  # of a step that matters as much as the outcome does
ALONG_AN_ENTRY = (0.1, 1.0, 1e3)
DOWNHILL = (0.01, 0.1, 1.0)


def is_remote(decision: Decision) -> bool:
    with decision.held():
        return decision.evaluator.scale.remoteness > REMOTE


def beats(decision: Decision, choose: Choose, level: float, checked: bool) -> bool:
    """Return whether one of a few feasible decisions near this one has a loss below the level."""
    with decision.held():
        steps = list(_along_valleys(decision))
        if not checked or is_remote(decision):
            steps += [*_downhill(decision, choose), *_along_entries(decision)]
    for step in steps:
        other = decision.moved_to(decision.evaluator.layout.projected(decision.x + step))
        if other.solved_loss(choose) < level:
            other, broken = repairing.solution(other, choose)
            if not broken and other.solved_loss(choose) < level:
                return True
    return False


def has_a_valley(decision: Decision) -> bool:
    with decision.held():
        return next(_along_valleys(decision), None) is not None


def _lengths(decision: Decision) -> Array:
    return decision.evaluator.scale.lengths(decision.x, np.zeros(0, dtype=int))


def _downhill(decision: Decision, choose: Choose) -> Iterator[Array]:
    """Yield steps against the loss's slope, with each entry in a unit that the model gives it."""
    x, loss = decision.x, decision.evaluator.as_solved.loss
    _, slope, weights = loss.linearized(decision.measures(loss.terms, choose)[0], x)
    if loss.terms:
        slope = slope + weights @ repairing.WorstCases(decision, choose).slopes(loss.terms)
    lengths = _lengths(decision)
    lengths = np.where(np.isfinite(lengths), lengths, decision.evaluator.scale.units)
    effects = np.nan_to_num(slope * lengths, posinf=0.0, neginf=0.0)
    for share in DOWNHILL if effects.any() else ():
        yield -share * lengths * effects / np.abs(effects).max()


def _along_entries(decision: Decision) -> Iterator[Array]:
    lengths = _lengths(decision)
    entries = np.flatnonzero(np.isfinite(lengths))
    for entry in entries[:: 1 + len(entries) // MOST_ENTRIES]:
        yield from _both_ways(lengths[entry] * (np.arange(len(lengths)) == entry), ALONG_AN_ENTRY)


def _along_valleys(decision: Decision) -> Iterator[Array]:
    x, scale = decision.x, decision.evaluator.scale
    if len(x) < 2:
        return
    slopes = np.nan_to_num(scale.meeting_slopes(x), posinf=0.0, neginf=0.0)
    norms = np.linalg.norm(slopes, axis=0)
    # Entries that never meet in one row cannot cancel each other.
    slopes = slopes[np.count_nonzero(slopes, axis=1) > 1]
    if (entries := np.flatnonzero(slopes.any(axis=0))).size < 2:
        return
    _, sizes, directions = np.linalg.svd(slopes[:, entries] / norms[entries], full_matrices=False)
    valleys = np.flatnonzero((sizes < FLAT * sizes[0]) & (sizes > LAST_BITS * sizes[0]))
    if not valleys.size:
        return
    # In these units, a step of 1 in any entry matters about as much as the outcome does.
    effects = (_lengths(decision) * norms)[entries]
    for valley in valleys[:MOST_VALLEYS] if np.isfinite(effects).any() else ():
        step = np.zeros(len(x))
        step[entries] = directions[valley] / norms[entries] * effects.min() / sizes[valley]
        yield from _both_ways(step, ALONG_A_VALLEY)


def _both_ways(step: Array, shares: tuple[float, ...]) -> Iterator[Array]:
    return (way * share * step for share in shares for way in (1, -1))
