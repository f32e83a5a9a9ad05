"""A linear stand-in for a divergence ball, which is never too high and so gives lower bounds."""

from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.ambiguity.base import Majorant
from cvxdro.inputs import Array
from cvxdro.solvers.saa.approximations import Review, Solved

MOST_APART = 300  # points with cuts of their own; more make the linear program slow
FIRST_RATIOS = 10
TAIL_MARGIN = 2.5  # times CVaR's tail: the costliest points, which another decision may move in


@dataclass(frozen=True, eq=False)
class Tangents:
    """Tangents to the ball's dual, one for each of the `masses` q and each group G of points.

        min λ + r τ + Σ s_G   subject to  s_G ≥ Σ over i in G of  q_i (f_i − λ) − τ p_i φ(q_i / p_i)

    A few points each make a group, so that their tangents combine freely. Many make one group.
    Under CVaR, f is an excess and never negative, so it may be left out where it is not `counted`.
    The solver then drops those points' rows.
    """

    ball: Any  # an `abilities.CurvedBall`
    masses: tuple[Array, ...]
    counted: Array

    @classmethod
    def at_the_centre(cls, ball: Any) -> "Tangents":
        return cls(ball, (ball.weights,), np.ones(len(ball.weights), dtype=bool))

    @classmethod
    def around(cls, ball: Any, costs: Array, worst: Array, level: float) -> "Tangents":
        """Return the first tangents, for decisions whose costs and worst case are like these."""
        p, counted = ball.weights, near_the_tail(costs, ball.weights, level)
        ratios = np.unique(worst[p > 0] / p[p > 0])
        ratios = np.quantile(ratios, np.linspace(0, 1, FIRST_RATIOS))
        scaled = [ratio * p for ratio in np.unique(ratios)] if counted.sum() <= MOST_APART else []
        return cls(ball, (p, *scaled), counted)

    def with_more(self, masses: Array, counted: Array) -> "Tangents":
        return replace(self, masses=(*self.masses, masses), counted=self.counted | counted)

    def majorant(self) -> Majorant:
        ball, size = self.ball.at_present_values(), len(self.counted)
        apart = self.counted & (self.counted.sum() <= MOST_APART)
        group = np.unique(np.cumsum(apart) * apart, return_inverse=True)[1]
        # Each row is a mean over its group, so that a solver's tolerance is in the costs' units.
        shares = np.bincount(group) / size
        means = sp.csr_array((1 / shares[group], (group, np.arange(size))))

        f, s = cp.Variable(size), cp.Variable(means.shape[0])
        lam, tau = cp.Variable(), cp.Variable(nonneg=True)
        of_f = sp.vstack([means @ sp.diags_array(q * self.counted) for q in self.masses], "csr")
        of_lam = np.concatenate([means @ q for q in self.masses])
        of_tau = np.concatenate([means @ ball.divergence_terms(q) for q in self.masses])
        kept = np.flatnonzero(np.isfinite(of_tau))
        tangents = of_f[kept] @ f - of_lam[kept] * lam - of_tau[kept] * tau
        return Majorant(f, lam + ball.radius * tau + shares @ s, [tangents <= s[kept % s.size]])

    def review(self, solved: Solved) -> Review:
        return Review()  # `integers` chooses the next tangents


def near_the_tail(costs: Array, weights: Array, level: float) -> Array:
    """Return which points cost enough to matter to CVaR. At level 0 all are."""
    order = np.argsort(-costs)
    mass_above = np.cumsum(weights[order]) - weights[order]
    return costs >= costs[order][mass_above < TAIL_MARGIN * (1 - level)][-1]
