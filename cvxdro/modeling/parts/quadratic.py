"""A part whose cost has quadratic pieces, under moments or under transport of order 2.

Both duals ask that a quadratic wᵀ P w lies above each piece everywhere. That is one semidefinite
constraint. See Delage and Ye (2010), and Kuhn, Shafiee and Wiesemann, arXiv:2411.02549.
"""

from functools import cached_property, partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Majorant, Step
from cvxdro.ambiguity.by_pieces.wasserstein import WassersteinAmbiguity
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.costs.lifting import Lifter
from cvxdro.costs.numeric import NumericVector, costs_at
from cvxdro.costs.pieces.quadratic import QuadraticPiece, quadratic_pieces
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling.parts.base import UNSOLVED, Epigraph, Measure, Part, PartSolution
from cvxdro.modeling.whole_support import in_the_outcome
from cvxdro.numerics.solving import conic

NO_MASS = 1e-6
SEMIDEFINITE = Step(
    "Here each piece is quadratic, ‖F w‖² + wᵀH w with w = (1, z). A quadratic wᵀP w lies above it "
    "everywhere if one matrix is semidefinite",
    "[ P − H, Fᵀ ;  F, I ] ⪰ 0",
    r"\begin{pmatrix} P - H & F^\top \\ F & I \end{pmatrix} \succeq 0",
)


def pieces_under(
    ambiguity: Any, cost: cp.Expression, random: RandomVariable
) -> list[QuadraticPiece] | None:
    """Return the cost's quadratic pieces, or None unless it has some and the set takes them."""
    if not getattr(ambiguity, "takes_quadratics", False):
        return None
    return quadratic_pieces(cost, partial(in_the_outcome, random=random))


class QuadraticPart(Part):
    ambiguity: Any

    @cached_property
    def pieces(self) -> list[QuadraticPiece]:
        return pieces_under(self.ambiguity, self.cost, self.random) or []

    @property
    def points(self) -> Array:
        return self.ambiguity.anchors

    def check(self) -> None:
        self.ambiguity.check()

    def epigraph(self, lifter: Lifter, majorant: Majorant | None = None) -> Epigraph:
        return self._program(lifter, len(self.pieces) == 1 and self.level is None)[0]

    def _program(self, lifter: Lifter, one_mean: bool) -> tuple[Epigraph, list[Any]]:
        """Return the dual, and for each semidefinite constraint the outcome and the moves in it."""
        ambiguity = self.ambiguity if lifter.symbolic else self.ambiguity.at_present_values()
        value, rows, basis, bounds = ambiguity.quadratic_dual(one_mean)
        beta = cp.Constant(0.0) if self.level is None else cp.Variable(name="β")
        corner, frames = np.diag(np.eye(basis.shape[1] + 1)[0]), []
        mean = np.mean([centre for centre, _ in bounds], axis=0)
        to_moves = np.linalg.pinv(basis)
        for piece in self.pieces:
            offset = cp.Variable()
            rows.append(lifter.at_points([piece.deterministic], mean[None])[0] - beta <= offset)
            shared = piece.around(mean, basis, lifter.at_points)
            unit = _size_of(
                piece.squared,
                np.r_[mean.reshape(1, -1), mean.ravel() + basis.T].reshape(-1, *mean.shape),
                lifter,
            )
            for centre, bound in bounds:
                # Another centre is a shift of z, unless it differs in a column that cannot move.
                shift, (f, h) = np.eye(len(corner)), shared
                shift[1:, 0] = to_moves @ np.ravel(centre - mean)
                if not ambiguity.moving.all():
                    shift, (f, h) = (
                        np.eye(len(corner)),
                        piece.around(centre, basis, lifter.at_points),
                    )
                matrix = bound - shift.T @ h @ shift - offset * corner
                if f is not None:
                    # The same condition, with I in the units of the squares.
                    f, identity = unit * (f @ shift), unit**2 * np.eye(f.shape[0])
                    matrix = cp.bmat([[matrix, f.T], [f, identity]])
                frames.append((matrix >> 0, centre, basis))
        if self.level is not None:
            frames += [(bound >> 0, centre, basis) for centre, bound in bounds]
            value = beta + value / (1 - self.level)
        costs = lifter.at_points([self.cost], self.points)
        return Epigraph(value, rows + [frame[0] for frame in frames], costs, None), frames

    def measure(self, found: PartSolution = UNSOLVED, ambiguity: Any = None) -> Measure:
        dual = self.epigraph(Lifter(self.points, []))
        value = conic.least(dual.value, dual.constraints)
        spread = np.abs(costs_at(self.cost, self.points) - value).mean()
        return Measure(value, float(spread) if np.isfinite(value) else 0.0)

    def distribution(self, found: PartSolution) -> Distribution:
        """Return points with the masses, means and covariances that the dual values show."""
        dual, frames = self._program(Lifter(self.points, []), one_mean=False)
        if conic.least(dual.value, dual.constraints) == np.inf:
            raise ModelError("The worst case is infinite, so no distribution attains it.")
        points, masses, origins = [], [], []
        for number, (row, centre, basis) in enumerate(frames):
            moments = row.dual_value[: basis.shape[1] + 1, : basis.shape[1] + 1]
            if (mass := moments[0, 0]) > NO_MASS / len(frames):
                mean = moments[0, 1:] / mass
                values, vectors = np.linalg.eigh(moments[1:, 1:] / mass - np.outer(mean, mean))
                kept = values > NO_MASS
                arms = (vectors[:, kept] * np.sqrt(values[kept] * kept.sum())).T
                moves = mean + (np.r_[arms, -arms] if kept.any() else np.zeros((1, len(mean))))
                points.append(centre.ravel() + moves @ basis.T)
                masses.append(np.full(len(moves), mass / len(moves)))
                origins += [number % len(self.points)] * len(moves)  # each piece has every anchor
        weights = np.concatenate(masses)
        outcomes = np.concatenate(points).reshape(-1, *self.ambiguity.shape)
        return Distribution(
            outcomes,
            weights / weights.sum(),
            _costs=costs_at(self.cost, outcomes),
            _origins=np.array(origins)
            if isinstance(self.ambiguity, WassersteinAmbiguity)
            else None,
        )

    def derivation(self) -> list[Step]:
        return [*self.ambiguity.derivation()[:2], SEMIDEFINITE]


def _size_of(squared: list[cp.Expression], points: Array, lifter: Lifter) -> float:
    """Return how much the squared expressions vary over some outcomes, at a reference x."""
    if not squared or (x := lifter.reference_point()) is None:
        return 1.0
    entries = cp.hstack([trees.flat(each) for each in squared])
    values = NumericVector(entries, lifter.variables, points).values(x)
    size = float(np.sqrt(np.mean((values[1:] - values[0]) ** 2)))
    return size if 0 < size < np.inf else 1.0
