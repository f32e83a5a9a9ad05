"""A Wasserstein ball whose outcome also shows how far it moved, and from which sample.

A rule for each sample is affine in that longer outcome. See Chen, Sim and Xiong, "Robust
stochastic optimization made easy with RSOME", Management Science, 2020.
"""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Step
from cvxdro.ambiguity.by_pieces.wasserstein import WassersteinAmbiguity
from cvxdro.ambiguity.distribution import Distribution
from cvxdro.ambiguity.piecewise import CostAt, Dual, PiecewiseAmbiguity
from cvxdro.errors import ModelError
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import Pieces, picking, spread


class SeenMoves(PiecewiseAmbiguity):
    """Its outcome is (ξ, u, i): u ≥ ‖ξ − ξ_i‖ is what the ball pays for, and i is the sample."""

    stays_near_its_samples = True

    def __init__(self, ball: WassersteinAmbiguity) -> None:
        self._ball, self.parameters, self.variables = ball, ball.parameters, ball.variables
        count, self._width = len(ball.anchors), ball.anchors[0].size
        self.anchors = np.c_[ball.anchors.reshape(count, -1), np.zeros(count), np.arange(count)]
        low, high = (np.ravel(end) for end in ball.support)
        self.support = np.r_[low, 0, 0], np.r_[high, np.inf, count]

    @property
    def moving(self) -> Array:
        return np.r_[self._ball.moving, True, False]

    def _split(self, pieces: Pieces) -> tuple[Pieces, cp.Expression]:
        """Return the pieces with their slopes in ξ, and their slopes c in u, at each sample."""
        anchored, n = pieces.by_anchor(), len(self.anchors)
        in_u = anchored.column == self._width
        of_u, of_xi = (picking(spread(np.flatnonzero(k), n), len(in_u) * n) for k in (in_u, ~in_u))
        placed = picking(spread(anchored.piece[in_u], n), anchored.count * n).T @ of_u
        c = cp.Constant(np.zeros(anchored.count * n)) + (
            placed @ anchored.slopes if in_u.any() else 0.0
        )
        slopes = of_xi @ anchored.slopes if not in_u.all() else np.zeros(0)
        return replace(
            anchored, slopes=slopes, piece=anchored.piece[~in_u], column=anchored.column[~in_u]
        ), c

    def dual(self, pieces: Pieces, level: float | None) -> Dual:
        in_xi, c = self._split(pieces)
        return self._ball.dual(in_xi, level, c)

    def everywhere(self, pieces: Pieces) -> tuple[Any, list[cp.Constraint]]:
        return self._ball.everywhere(*self._split(pieces))

    def worst_value(self, pieces: Pieces, level: float | None) -> float:
        priced = SeenMoves(self._ball.at_present_price(pieces))
        return PiecewiseAmbiguity.worst_value(priced, pieces, level)

    def worst_distribution(self, pieces: Pieces, level: float | None, cost: CostAt) -> Distribution:
        raise ModelError(
            'Under rule="per-sample" the value is a bound that no distribution of the outcome need '
            'attain. Use rule="affine" to see a worst case.'
        )

    def derivation(self) -> list[Step]:
        rule = Step(
            "Each sample has its own rule, which sees a bound u on the length of the move. A "
            "piece's slope c_ik in u is added to the norm of its other slopes",
            "y = y_i + Y_i (ξ − ξ_i) + v_i u,   u ≥ ‖ξ − ξ_i‖",
            r"y = y_i + Y_i (\xi - \xi_i) + v_i u, \quad u \ge \|\xi - \xi_i\|",
        )
        return [*self._ball.derivation(), rule]
