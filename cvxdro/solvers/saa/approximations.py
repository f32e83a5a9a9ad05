"""Stand-ins for a set whose exact dual is too large or too hard. Each solve improves them.

An approximation gives a dual (`majorant`). After a solve, `review` holds the answer against the
exact worst case, and offers a better approximation if it falls short.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.ambiguity.base import Majorant
from cvxdro.ambiguity.by_pieces.ball_on_a_line import BallOnALine
from cvxdro.inputs import Array
from cvxdro.modeling.parts.base import Epigraph, mean_deviation
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.tolerances import SOLVER_NOISE, allowance

NO_SHORTFALL = 1e-8  # of the costs' range: a missing case that adds less is a solver's noise
MODEL_ERROR = 1e-6  # of the costs' size under the worst case: an ellipsoid this close is exact


class Solved(NamedTuple):
    """One part in a program that was just solved."""

    part: PartOnPoints
    epigraph: Epigraph
    majorant: Majorant
    status: str
    rise: float  # of the optimal value since the first round, over its size; infinite if unknown
    negligible: float  # a change in the optimal value that does not matter


class Review(NamedTuple):
    shortfall: float = 0.0  # of the solved value from the worst case, over the costs' range
    better: "Approximation | None" = None


class Approximation(Protocol):
    def majorant(self) -> Majorant: ...

    def review(self, solved: Solved) -> Review: ...


def first_approximation(part: PartOnPoints, quadratic: bool) -> Approximation | None:
    """Return the stand-in to start from, or None for the exact dual.

    `quadratic` says whether the solver is accurate enough for second-order models.
    """
    ambiguity: Any = part.ambiguity
    if len(abilities.all_cases(ambiguity)) > 1:
        return SomeCases(ambiguity, frozenset(ambiguity.first_cases))
    if isinstance(ambiguity, BallOnALine) and ambiguity.order != 1:
        return SomeMoves(ambiguity, ambiguity.first_moves())
    if quadratic and abilities.is_curved(ambiguity):
        return (
            Ellipsoid(ambiguity, ambiguity.weights)
            if ambiguity.is_an_ellipsoid
            else Centre(ambiguity)
        )
    return None


@dataclass(frozen=True, eq=False)
class SomeCases:
    """Some cases of a union, such as modes. Others are added as a solution shows they matter."""

    union: Any  # a `PointAmbiguity` that is an `abilities.UnionOfCases`
    cases: frozenset[int]
    earlier_costs: Array | None = None  # at the last solution

    def majorant(self) -> Majorant:
        return self.union.majorant(self.cases)

    def review(self, solved: Solved) -> Review:
        every_case = replace(self, cases=frozenset(self.union.all_cases))
        if self.cases == every_case.cases or "infeasible" in solved.status:
            return Review()
        if "unbounded" in solved.status:
            return Review(np.inf, every_case)
        costs, claimed = solved.part.solved_costs(solved.epigraph)
        if not np.isfinite(costs).all():
            return Review(np.inf, every_case)
        shortfall = (self.union.worst_case(costs) @ costs - claimed) / (np.ptp(costs) or np.inf)
        if not shortfall > NO_SHORTFALL:
            return Review()
        cases = self.union.dearest_cases(costs)
        if cases <= self.cases:
            return Review(shortfall)
        # The first case was a guess, and seldom matters once a solution has shown a worse one.
        if self.earlier_costs is not None:
            cases |= self.cases | self._argmax_between(self.earlier_costs, costs)
        return Review(shortfall, SomeCases(self.union, frozenset(cases), costs))

    def _argmax_between(self, earlier: Array, later: Array) -> set[int]:
        """Return the cases of highest cost at some blends of the last two solutions' costs.

        The next solution tends to fall between the last two, and a guess saves a round.
        """
        blends = (earlier + share * (later - earlier) for share in (0.75, 0.5, 0.25))
        return set().union(*map(self.union.dearest_cases, blends))


@dataclass(frozen=True, eq=False)
class SomeMoves:
    """Some of the moves that a ball's samples can make on a grid. A solution shows which to add."""

    ball: BallOnALine
    moves: Array

    def majorant(self) -> Majorant:
        return self.ball.majorant_of(self.moves)

    def review(self, solved: Solved) -> Review:
        if "infeasible" in solved.status:
            return Review()
        if "unbounded" in solved.status:
            return self._with(self.ball.many_moves(), np.inf)
        costs, claimed = solved.part.solved_costs(solved.epigraph)
        if not np.isfinite(costs).all():
            return Review()
        worst = self.ball.worst_case(costs)
        missing, size = worst @ costs - claimed, mean_deviation(costs, worst)
        if not missing > max(MODEL_ERROR * size, NO_SHORTFALL * np.ptp(costs)):
            return Review()
        return self._with(self.ball.worst_moves(costs), missing / np.ptp(costs))

    def _with(self, more: Array, shortfall: float) -> Review:
        moves = np.union1d(self.moves, more)
        return Review(
            shortfall, SomeMoves(self.ball, moves) if len(moves) > len(self.moves) else None
        )


@dataclass(frozen=True, eq=False)
class Centre:
    """The samples' own distribution, which starts the search in a divergence ball."""

    ball: Any  # an `abilities.CurvedBall`

    def majorant(self) -> Majorant:
        epigraph = cp.Variable(len(self.ball.points))
        return Majorant(epigraph, self.ball.weights @ epigraph, [])

    def review(self, solved: Solved) -> Review:
        if "infeasible" in solved.status:
            return Review()
        worst = self.ball.weights
        if "unbounded" not in solved.status:
            costs = solved.part.solved_costs(solved.epigraph)[0]
            worst = self.ball.worst_case(costs) if np.isfinite(costs).all() else worst
        return Review(np.inf, Ellipsoid(self.ball, worst))


@dataclass(frozen=True, eq=False)
class Ellipsoid:
    """A divergence ball's second-order model around one of its members: Newton's method.

    The answer is exact once two things hold. The exact worst case at the decision is no higher
    than the model's. And the model's worst case, to which the decision is the best reply, lies in
    the ball: by concavity, the share of it that lies outside costs at most that share of the rise
    from the empirical optimum.
    """

    ball: Any  # an `abilities.CurvedBall`
    around: Array

    def majorant(self) -> Majorant:
        return self.ball.ellipsoid(self.around)

    def review(self, solved: Solved) -> Review:
        ball = self.ball
        if ball.is_an_ellipsoid:  # it is its own second-order model
            return Review()
        if "unbounded" in solved.status:
            return self._review_ray(solved.majorant)
        shown = solved.epigraph.probabilities()
        reply, outside = ball.moved_inside(self.around if shown is None else shown)
        if "infeasible" in solved.status:
            better = Ellipsoid(ball, _halfway(self.around, reply))
            return Review(np.inf, better) if outside > MODEL_ERROR else Review()

        costs, claimed = solved.part.solved_costs(solved.epigraph)
        if not np.isfinite(costs).all():
            return Review()
        worst = ball.worst_case(costs)
        # Under CVaR the excesses may all be zero, so the costs themselves give the size.
        size = (1 - (solved.part.level or 0.0)) * _size(
            solved.epigraph.solved_costs(), worst, ball.weights
        )
        size = size if size < np.inf else abs(claimed) or np.inf
        # The model holds its own centre, so a claim below that is the solver's noise, which no
        # further round would mend.
        shortfall = min(worst @ costs - claimed, (worst - self.around) @ costs) / size
        # A term with no multiplier, as in a slack constraint, shows only noise for its reply.
        has_multiplier = solved.epigraph.total_multiplier() * size > solved.negligible
        overshoot = has_multiplier * outside * min(solved.rise, 1.0)
        shortfall = max(shortfall, 0.0) + overshoot
        if shortfall <= MODEL_ERROR:
            return Review()
        centre = _halfway(reply, worst) if has_multiplier else worst
        # The same model would give the same answer. Its bound is true, and the gate judges the gap.
        if overshoot <= MODEL_ERROR and np.abs(centre - self.around).sum() <= SOLVER_NOISE:
            return Review(shortfall)
        return Review(shortfall, Ellipsoid(ball, centre))

    def _review_ray(self, majorant: Majorant) -> Review:
        """Review a ray of descent, which is a true one if the model is exact along it."""
        if majorant.ceiling.value is None:
            return Review()
        costs = majorant.ceiling.value
        worst = self.ball.worst_case(costs)
        shortfall = (worst @ costs - majorant.value.value) / _size(costs, worst, self.ball.weights)
        if shortfall <= MODEL_ERROR:
            return Review()
        return Review(np.inf, Ellipsoid(self.ball, _halfway(self.around, worst)))


def _size(costs: Array, worst: Array, weights: Array) -> float:
    """Return the scale of the costs that a worst case averages, to judge its error against."""
    value = float(worst @ costs)
    spread = float((worst + weights) @ np.abs(costs - value) / 2)
    return allowance(MODEL_ERROR, value, spread) / MODEL_ERROR or np.inf


def _halfway(first: Array, second: Array) -> Array:
    """Return the next member to expand around. A full step can overshoot where costs tie."""
    return (first + second) / 2
