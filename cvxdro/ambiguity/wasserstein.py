"""A Wasserstein ball around the empirical distribution."""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.ambiguity.base import Ambiguity, Distribution, Majorant, Step, tail_weights
from cvxdro.errors import DataError, ModelError
from cvxdro.inputs import Array, Support
from cvxdro.inputs.columns import names_of
from cvxdro.numerics import conic

DUAL_NORMS: dict[float, float] = {1: np.inf, 2: 2, np.inf: 1}


class WassersteinAmbiguity(Ambiguity):
    """The distributions within a type-1 Wasserstein distance of the samples.

    The cost must be a maximum of functions affine in the outcome, and only "saa" takes it. The
    reformulation is then exact. The radius is yours, so there is no stated confidence.

    Parameters
    ----------
    samples : array of shape (N,) or (N, m)
    radius : float
    norm : 1, 2 or np.inf
        The cost of moving mass.
    support : (low, high), optional
        A box, whose sides may be infinite.

    References
    ----------
    P. Mohajerin Esfahani and D. Kuhn, "Data-driven distributionally robust optimization using
    the Wasserstein metric", Mathematical Programming, 2018.

    Examples
    --------
    >>> WassersteinAmbiguity([1.0, 2.0, 4.0], radius=0.5)
    WassersteinAmbiguity(3 samples, radius=0.5, norm=1)
    """

    samples: Array

    def __init__(
        self, samples: ArrayLike, *, radius: float, norm: Any = 1, support: Support | None = None
    ) -> None:
        self.samples = inputs.as_samples(samples, at_least=1, must_vary=False)
        self.columns = names_of(samples)
        self.radius = inputs.as_positive(radius, "radius", allow_zero=True)
        self.norm = np.inf if isinstance(norm, str) and norm == "inf" else norm
        if not np.isscalar(self.norm) or self.norm not in DUAL_NORMS:
            raise DataError(f"norm must be 1, 2 or np.inf, got {norm!r}.")
        box = (-np.inf, np.inf) if support is None else support
        self.support = inputs.as_support(box, self.samples, self.columns, allow_infinite=True)
        self._table = self.samples.reshape(len(self.samples), -1)
        self._bounded = bool(np.isfinite(self.support).any())
        # Where each coordinate moves on its own, all samples share the walls' multipliers.
        self._shared = self.norm == 1 or not self.shape or not self._bounded
        # How far each sample can move up and down.
        self._rooms = self.support[1] - self._table, self._table - self.support[0]

    def majorant(self, slopes: Sequence[Any]) -> tuple[Majorant, list[Any]]:
        """The dual for affine pieces with these slopes, and what moving adds to each piece.

        The caller requires piece + gain <= ceiling at every sample. Without walls a gain is None.
        """
        n, m = self._table.shape
        ceiling, price = cp.Variable(n), cp.Variable()
        dual_norm, rests, gains = DUAL_NORMS[self.norm], [], []
        walls = [(sign, room, np.isfinite(room[0])) for sign, room in zip((1, -1), self._rooms)]
        for slope in slopes:
            rest = slope if self._shared else np.ones((n, 1)) @ cp.reshape(slope, (1, m), order="F")
            gain: Any = None
            for sign, room, closed in (wall for wall in walls if wall[2].any()):
                shape = (closed.sum(),) if self._shared else (n, closed.sum())
                pressure = cp.Variable(shape, nonneg=True)
                rest = rest + pressure @ (-sign * np.eye(m)[closed])
                if self._shared:
                    added = room[:, closed] @ pressure
                else:
                    added = cp.sum(cp.multiply(room[:, closed], pressure), axis=1)
                gain = added if gain is None else gain + added
            gains.append(gain)
            rests.append(rest)
        if dual_norm == np.inf or m == 1:
            entries = cp.hstack(rests)
            constraints = [entries <= price, -entries <= price]
        else:
            constraints = [cp.norm(rest, dual_norm, axis=rest.ndim - 1) <= price for rest in rests]
        value = self.radius * price + np.full(n, 1 / n) @ ceiling
        return Majorant(ceiling, value, constraints, price), gains

    def worst_value(self, slopes: Array, values: Array, level: float | None) -> float:
        """The worst mean, or CVaR at `level`, of the maximum of pieces with `values` (K, N)."""
        if self._shared:
            return self._least_over_prices(slopes, values, level or 0.0)
        offset = values.max(axis=0).mean()
        dual, gains = self.majorant(list(slopes))
        threshold = 0.0 if level is None else cp.Variable()
        rows = [v - offset + gain - threshold <= dual.ceiling for v, gain in zip(values, gains)]
        if level is not None:
            rows.append(dual.ceiling >= 0)
        objective = threshold + dual.value / (1 - (level or 0.0))
        return offset + conic.optimum(cp.Problem(cp.Minimize(objective), dual.constraints + rows))

    def _least_over_prices(self, slopes: Array, values: Array, level: float) -> float:
        """At a given price, a coordinate goes to its wall if its slope is above the price."""
        pulls, rooms = np.hstack([slopes, -slopes]), np.hstack(self._rooms)
        closed, n = np.isfinite(rooms[0]), len(rooms)
        steepest = np.linalg.norm(slopes, DUAL_NORMS[self.norm], axis=1).max()
        least = pulls[:, ~closed].max(initial=0.0) if self._bounded else steepest
        pulls, rooms = pulls[:, closed], rooms[:, closed].T

        def dual(price: float) -> tuple[float, float]:
            """Its value and its slope."""
            raised = values + np.maximum(pulls - price, 0.0) @ rooms
            active = raised.argmax(axis=0), np.arange(n)
            weights = tail_weights(raised[active], np.full(n, 1 / n), level)
            budget, moved = self.radius / (1 - level), ((pulls > price) @ rooms)[active]
            return budget * price + weights @ raised[active], budget - weights @ moved

        value, slope = dual(least)
        if slope >= 0:
            return float(value)
        for _ in range(52):
            middle = (least + steepest) / 2
            least, steepest = (middle, steepest) if dual(middle)[1] < 0 else (least, middle)
        return float(dual(steepest)[0])

    def worst_distribution(self, slopes: Array, values: Array, level: float | None) -> Distribution:
        """Split each sample among the pieces, and move each share to where its piece is dearest."""
        (count, n), m = values.shape, self._table.shape[1]
        shares = cp.Variable((count, n), nonneg=True)
        moves = [cp.Variable((n, m)) for _ in slopes]
        taken = cp.sum(shares, axis=0)
        constraints = (
            [taken == 1] if level is None else [taken <= 1, cp.sum(taken) == n * (1 - level)]
        )
        distance = sum(cp.sum(cp.norm(move, self.norm, axis=1)) for move in moves)
        constraints.append(distance <= n * self.radius)
        # An open side gets a far wall, to tell a worst case that exists from one that escapes.
        wall = 1e3 * n * self.radius
        for share, move in zip(shares, moves):
            spread = cp.reshape(share, (n, 1), order="F") @ np.ones((1, m))
            for sign, room in zip((1, -1), self._rooms):
                constraints.append(sign * move <= cp.multiply(np.minimum(room, wall), spread))
        total = cp.sum(cp.multiply(values - values.mean(), shares))
        total += sum(cp.sum(move @ slope) for move, slope in zip(moves, slopes))
        conic.optimum(cp.Problem(cp.Maximize(total), constraints))

        weights = shares.value.ravel()
        kept = weights > 1e-7
        shifts = np.concatenate([move.value for move in moves])[kept] / weights[kept, None]
        if wall > 0 and np.abs(shifts).max() > 0.99 * wall and not np.isfinite(self.support).all():
            reached = (np.abs(shifts).max(axis=1) > 0.99 * wall) @ weights[kept] * wall
            if reached > 0.5 * n * self.radius:
                raise ModelError(
                    "No distribution attains this worst case: it is the limit of ever less mass "
                    "sent ever further. Give WassersteinAmbiguity a bounded support to get one."
                )
        unmoved = np.maximum(1 - shares.value.sum(axis=0), 0.0)
        points = np.r_[np.tile(self._table, (count, 1))[kept] + shifts, self._table[unmoved > 1e-7]]
        weights = np.r_[weights[kept], unmoved[unmoved > 1e-7]]
        points = np.clip(points, *self.support).reshape(-1, *self.shape)
        return Distribution(points, weights / weights.sum())

    def derivation(self) -> list[Step]:
        steps = [
            Step(
                f"The worst case within distance r = {self.radius:g} of the "
                f"{len(self.samples):,} samples, in the {self.norm:g}-norm",
                "sup { E f  :  W₁(P, P_N) ≤ r },   f = max_k a_kᵀξ + b_k",
                r"\sup \{ \mathrm{E}\,f : W_1(P, P_N) \le r \},"
                r" \quad f = \max_k\ a_k^\top \xi + b_k",
            ),
            Step(
                "Price the distance at λ; then each sample moves on its own",
                "min over λ ≥ 0 of  r λ + (1/N) Σ_i sup_ξ [ f(ξ) − λ ‖ξ − ξ_i‖ ]",
                r"\min_{\lambda \ge 0}\ r\lambda + \frac1N \sum_i \sup_\xi"
                r"\ \big[ f(\xi) - \lambda \|\xi - \xi_i\| \big]",
            ),
        ]
        if self._bounded:
            final = Step(
                "The finite program in DCP form, for the support C ξ ≤ d",
                "min r λ + mean(s)  subject to  s_i ≥ b_k + a_kᵀξ_i + γ_ikᵀ(d − C ξ_i),  "
                "‖Cᵀγ_ik − a_k‖_* ≤ λ,  γ_ik ≥ 0",
                r"\min\ r\lambda + \bar s \quad \text{s.t.} \quad s_i \ge b_k + a_k^\top \xi_i"
                r" + \gamma_{ik}^\top (d - C\xi_i),\ \|C^\top \gamma_{ik} - a_k\|_* \le \lambda,"
                r"\ \gamma_{ik} \ge 0",
            )
        else:
            final = Step(
                "The finite program in DCP form",
                "min r λ + mean(s)  subject to  s_i ≥ b_k + a_kᵀξ_i,  ‖a_k‖_* ≤ λ",
                r"\min\ r\lambda + \bar s \quad \text{s.t.} \quad s_i \ge b_k + a_k^\top \xi_i,"
                r"\ \|a_k\|_* \le \lambda",
            )
        return [*steps, final]

    def __repr__(self) -> str:
        fields = f"{len(self.samples)} samples, radius={self.radius:g}, norm={self.norm:g}"
        return f"WassersteinAmbiguity({fields})"
