"""A part's worst case over all outcomes, and not only over its set's points."""

from typing import Any, NamedTuple

import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.ambiguity.base import PointAmbiguity
from cvxdro.certificates.limits import solver_error
from cvxdro.errors import shorten, warn
from cvxdro.evaluation.decision import Decision
from cvxdro.evaluation.highest import in_unseen_corners
from cvxdro.inputs import Array
from cvxdro.modeling import points_error
from cvxdro.modeling.parts.base import UNSOLVED, Measure, Part, mean_deviation, spread_of
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.modeling.parts.probability import ProbabilityPart
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.regions import Box
from cvxdro.tolerances import FEASIBLE, WIDEST

ROUNDS, NEW_CELLS = 4, 300
CLOSE_ENOUGH = 1e-3  # of the value, or of the costs' spread: the grid's error that is left
RESOLVED = 0.1  # of the spread: if the cost varies more within cells, they are too wide for it
FEWEST_POINTS = 100  # that carry a worst case: with fewer, two draws may agree by chance
MANY_POINTS = 1000
NOISY = "the points' error is within the margin that was added for it"
SETTLED = "the cost has no spike between the points, which were refined until its value settled"
UNSEEN = "the cost has no spike between the points, which was not shown"
FREE_MASS = (
    "the points integrate the lower density; all other mass is put where the cost is highest"
)
HELD_OUT = "For a bound that needs no points, pass held_out=, or use fit_and_certify."


class SafeValue(NamedTuple):
    value: float
    assumption: str  # empty if the value is proved
    error: float  # by how much a solve on the points may miss a limit on it


def safe_value(decision: Decision, part: Part) -> SafeValue:
    """Return the part's worst case at the decision, with its points' error added, or warn."""
    found = decision.solutions.get(part, UNSOLVED)
    if isinstance(part, ProbabilityPart):
        return SafeValue(part.worst_value(), "" if part.is_proved else UNSEEN, FEASIBLE)
    if not isinstance(part, PartOnPoints):
        value, spread = part.measure(found)
        return SafeValue(value, "", solver_error(np.r_[value, value - spread]))
    ambiguity: Any = part.ambiguity
    costs = decision.costs(part, ambiguity.points)
    if ambiguity.only_at_points:
        return SafeValue(
            _worst(part, ambiguity, costs)[0], "", _solver_error(part, ambiguity, costs)
        )
    part.audit_far_ends(found)
    finer = ambiguity if ambiguity.cells else abilities.refined(ambiguity)
    value = _worst(part, ambiguity, costs)[0]
    if finer is ambiguity and not finer.cells:
        return SafeValue(value, UNSEEN, _solver_error(part, ambiguity, costs))
    if finer.cells:
        bound, assumption = _on_cells(decision, part, finer)
    else:
        on_draws, assumption = _on_draws(decision, part, finer)
        bound = max(value, on_draws)
    return SafeValue(bound, assumption, _allowance(decision, part, bound))


def _allowance(decision: Decision, part: PartOnPoints, bound: float) -> float:
    """Return by how much the bound may pass a limit that the decision meets on good points.

    Those are a grid, or points of our own choice. The error of a user's draw excuses nothing.
    """
    ambiguity: Any = part.ambiguity
    good = ambiguity if ambiguity.cells else abilities.on_fine_points(ambiguity)
    value, weights = _worst(part, good, costs := decision.costs(part, good.points))
    if not np.isfinite([value, bound]).all():
        return 0.0
    most = points_error.TOLERATED * mean_deviation(costs, weights)
    return float(np.clip(bound - value, 0.0, most)) + _solver_error(part, good, costs)


def _solver_error(part: PartOnPoints, ambiguity: PointAmbiguity, costs: Array) -> float:
    """Return by how much a solver may miss a limit on the worst case of these costs."""
    if not np.isfinite(costs).all():
        return 0.0
    spread = spread_of(costs, ambiguity.worst_case(costs), ambiguity, part.level)
    return min(solver_error(costs), FEASIBLE * WIDEST * spread)


def _on_cells(decision: Decision, part: PartOnPoints, ambiguity: Any) -> tuple[float, str]:
    """Take the highest cost in each cell, and cut the cells in which that adds the most."""
    least, value, counts = np.inf, np.inf, np.ones(len(ambiguity.points), dtype=int)
    for _ in range(ROUNDS):
        ambiguity = ambiguity.split(counts)
        costs = decision.costs(part, ambiguity.points)
        tops, proved = decision.highest_in_cells(part, ambiguity.cells, costs)
        before, (value, weights) = value, _worst(part, ambiguity, tops)
        least = min(least, value) if proved else value
        if not np.isfinite(value):
            return least, ""
        errors, spread = weights * (tops - costs), mean_deviation(costs, weights)
        is_close = errors.sum() <= CLOSE_ENOUGH * min(abs(value), WIDEST * spread)
        if (is_close and (proved or counts.max() > 1)) or not errors.any():
            break
        # Mass may move on to a neighbour once a cell is split, so those are split too.
        shares = np.sqrt(np.convolve(errors, np.ones(3))[1:-1])
        counts = 1 + np.round(NEW_CELLS * shares / shares.sum()).astype(int)
    assumption = "" if proved else SETTLED
    # It has settled if it is near the value at the points. That is slow to come, so it will do if
    # the last cuts hardly moved it, and the cells are fine enough to show the cost's shape.
    is_near = points_error.agree(Measure(value, 0.0), Measure(float(weights @ costs), spread))
    is_steady = abs(before - value) <= points_error.TOLERATED * spread
    if not (proved or is_near or (is_steady and errors.sum() <= RESOLVED * spread)):
        assumption = _warn_that_it_may_be_low(part, len(costs))
    return least + _beyond_the_cells(decision, part, ambiguity, tops), assumption


def _on_draws(decision: Decision, part: PartOnPoints, finer: Any) -> tuple[float, str]:
    """Return the value on two further draws if it has settled, or else a bound on it.

    In several columns a worst case may crowd into a corner that hardly any point reaches.
    """
    measures, coarser = [], abilities.on_other_points(part.ambiguity, points_error.TO_CHECK)
    for ambiguity in coarser, finer:
        costs = decision.costs(part, ambiguity.points)
        if not np.isfinite(costs).all():
            return np.inf, ""
        probabilities, weights = part.worst(costs, ambiguity)
        measures.append(Measure(float(weights @ costs), spread_of(costs, probabilities, ambiguity)))
    drawn = max(measures)
    top, proved = decision.highest_known(part)
    unseen = in_unseen_corners(part, finer, costs, top)
    margin = 2 * abs(measures[0].value - measures[1].value) + unseen
    others = (*measures, Measure(drawn.value + unseen, 0.0))
    if all(points_error.agree(drawn, m) for m in others) and weights @ weights <= 1 / FEWEST_POINTS:
        return drawn.value + margin, SETTLED
    if weights @ weights <= 1 / MANY_POINTS:  # so the draws differ by noise, or miss a small corner
        if unseen > drawn.spread:
            _warn_that_it_is_loose(part, len(costs), margin)
        return drawn.value + margin, NOISY

    if not proved or not hasattr(finer, "lower_mass"):
        return drawn.value + margin, _warn_that_it_may_be_low(part, len(costs))
    costs, masses = np.r_[costs, top], np.r_[finer.lower_mass, max(1 - finer.lower_mass.sum(), 0)]
    bound = float((tail_weights(costs, masses, part.level) if part.level else masses) @ costs)
    if not points_error.agree(drawn, Measure(bound, 0.0)):
        _warn_that_it_is_loose(part, len(costs) - 1, bound - drawn.value)
    return max(bound, drawn.value), FREE_MASS


def _warn_that_it_is_loose(part: Part, count: int, margin: float) -> None:
    warn(
        f"The worst case of {shorten(part.cost, 60)} did not settle on {count:,} points. So the "
        f"certificate takes a safe bound, {margin:.3g} beyond its value on them. {HELD_OUT}"
    )


def _warn_that_it_may_be_low(part: Part, count: int) -> str:
    warn(
        f"The worst case of {shorten(part.cost, 60)} did not settle on {count:,} points, and the "
        f"cost cannot be bounded between them. The certificate may be too good. {HELD_OUT}"
    )
    return UNSEEN


def _worst(part: PartOnPoints, ambiguity: PointAmbiguity, costs: Array) -> tuple[float, Array]:
    if not np.isfinite(costs).all():
        return np.inf, np.zeros(len(costs))
    weights = part.worst(costs, ambiguity)[1]
    return float(weights @ costs), weights


def _beyond_the_cells(decision: Decision, part: PartOnPoints, ambiguity: Any, tops: Array) -> float:
    """Return what a bounded cost can add in the last trace of a light tail, which has no cells."""
    if not ambiguity.data.cutoffs or part.recourse:
        return 0.0
    top = decision.highest(part.cost, [], part.random, Box(*ambiguity.data.stated_support))
    left = sum(cutoff.probability for cutoff in ambiguity.data.cutoffs) / (1 - (part.level or 0.0))
    return left * max(top - tops.min(), 0.0) if np.isfinite(top) else 0.0
