"""Try to beat a lower bound, in the places where one is known to fail.

A bound from a user's method, or from a solver that the user named, has had no check. Far from zero
the check itself is blind.
"""

from collections.abc import Iterator

import numpy as np

from cvxdro.evaluation import repairing
from cvxdro.evaluation.decision import Choose, Decision
from cvxdro.inputs import Array

REMOTE = 1e4  # deviations from zero: outcomes that are nearer cause no such trouble
MOST_ENTRIES = 6
ALONG_AN_ENTRY = (0.1, 1.0, 1e3)  # of a step that matters as much as the outcome does
DOWNHILL = (0.01, 0.1, 1.0)


def is_remote(decision: Decision) -> bool:
    with decision.held():
        return decision.evaluator.scale.remoteness > REMOTE


def beats(decision: Decision, choose: Choose, level: float, checked: bool) -> bool:
    """Return whether one of a few feasible decisions near this one has a loss below the level."""
    if checked and not is_remote(decision):
        return False
    with decision.held():
        steps = [*_downhill(decision, choose), *_along_entries(decision)]
    projected = decision.evaluator.layout.projected
    return any(
        is_below(decision.moved_to(projected(decision.x + step)), choose, level) for step in steps
    )


def is_below(decision: Decision, choose: Choose, level: float) -> bool:
    """Return whether a decision, once it is repaired, has a loss below the level."""
    if not decision.solved_loss(choose) < level:
        return False
    repaired, broken = repairing.solution(decision, choose)
    return not broken and repaired.solved_loss(choose) < level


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


def _both_ways(step: Array, shares: tuple[float, ...]) -> Iterator[Array]:
    return (way * share * step for share in shares for way in (1, -1))
