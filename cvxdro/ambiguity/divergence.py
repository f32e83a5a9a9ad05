"""The distributions on the samples that are near their own weights."""

import copy
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from cvxdro import inputs
from cvxdro.ambiguity.base import Majorant, PointAmbiguity, Step, frozen
from cvxdro.errors import DataError
from cvxdro.inputs import Array
from cvxdro.inputs.columns import names_of
from cvxdro.inputs.order import warn_if_dependent
from cvxdro.inputs.radius import as_radius, parameters_of, present
from cvxdro.numerics.filling import fill_from_dearest
from cvxdro.numerics.pieces import picking


class Divergence(NamedTuple):
    terms: Callable[[Array, Array], Array]  # of (q, p)
    tilt: Any  # q / p up to a factor, from costs of at most 0 and a softness
    curvature: float | None  # phi''(1)
    spreads: bool  # whether a sample of no weight can get some
    text: str
    dual: str
    dual_latex: str


DIVERGENCES = {
    "kl": Divergence(
        special.kl_div,
        lambda costs, soft: np.exp(costs / soft),
        1.0,
        False,
        "Σ q log(q / p)",
        "λ + (r − 1) τ + Σ p τ exp((f − λ) / τ)",
        r"\lambda + (r - 1)\tau + \sum_i p_i\,\tau\,e^{(f_i - \lambda)/\tau}",
    ),
    "reverse-kl": Divergence(
        lambda q, p: special.kl_div(p, q),
        lambda costs, soft: soft / (soft - costs),
        1.0,
        True,
        "Σ p log(p / q)",
        "λ + (r − 1) τ + Σ p τ log(τ / (λ − f)),   f ≤ λ",
        r"\lambda + (r - 1)\tau + \sum_i p_i\,\tau \log\frac{\tau}{\lambda - f_i}",
    ),
    "chi2": Divergence(
        lambda q, p: (q - p) ** 2 / np.maximum(p, 1e-300),
        lambda costs, soft: np.maximum(1 + costs / soft, 0.0),
        2.0,
        False,
        "Σ (q − p)² / p",
        "r τ + Σ p [ g + (g − λ)² / 4τ ],   f ≤ g",
        r"r\tau + \sum_i p_i \big[ g_i + (g_i - \lambda)^2 / 4\tau \big], \quad f \le g",
    ),
    "tv": Divergence(
        lambda q, p: np.abs(q - p) / 2,
        None,
        None,
        True,
        "Σ |q − p| / 2",
        "r τ + Σ p max(f, λ − τ),   f ≤ λ",
        r"r\tau + \sum_i p_i \max(f_i, \lambda - \tau), \quad f \le \lambda",
    ),
    "hellinger": Divergence(
        lambda q, p: (np.sqrt(q) - np.sqrt(p)) ** 2,
        lambda costs, soft: (soft / (soft - costs)) ** 2,
        0.5,
        True,
        "Σ (√q − √p)²",
        "λ + (r − 2) τ + Σ p τ² / (λ − f),   f ≤ λ",
        r"\lambda + (r - 2)\tau + \sum_i p_i\,\tau^2 / (\lambda - f_i)",
    ),
}
SOFTNESS = (-34.0, 25.0)  # its logarithm, from all mass on the dearest sample to none moved


class DivergenceAmbiguity(PointAmbiguity):
    """The reweightings q of the samples within a divergence of their own weights p.

    It takes any convex cost, but never considers an outcome that was not seen. "saa" and "bundle"
    take it; "sgd" does not.

    Parameters
    ----------
    samples : array of shape (N,) or (N, m)
    divergence : {"kl", "reverse-kl", "chi2", "tv", "hellinger"}
        sum q log(q / p), sum p log(p / q), sum (q - p)^2 / p, sum |q - p| / 2, and
        sum (sqrt q - sqrt p)^2.
    radius : float or cvxpy.Parameter, optional
        By default phi''(1) z^2 sum(p^2) / 2, with z the normal 1 - alpha quantile. A term then
        bounds its true value with a probability that tends to 1 - alpha. "tv" has no default.
    alpha : float
    weights : array of shape (N,), optional

    Examples
    --------
    >>> from cvxdro import RandomVariable, max_expectation
    >>> ball = DivergenceAmbiguity([0, 10], divergence="tv", radius=0.1)
    >>> print(max_expectation(RandomVariable(ball)).value)
    6.0
    """

    only_at_points = True
    risk_per_term = True

    def __init__(
        self,
        samples: ArrayLike,
        *,
        divergence: str = "kl",
        radius: Any = None,
        alpha: float = 0.1,
        weights: ArrayLike | None = None,
    ) -> None:
        self.points = inputs.as_samples(samples, at_least=1, must_vary=False)
        self.samples, self.columns = self.points, names_of(samples)
        self.support = self.points.min(axis=0), self.points.max(axis=0)
        self.weights = frozen(inputs.as_weights(weights, len(self.points)))
        self.divergence = inputs.as_choice(divergence, "divergence", DIVERGENCES)
        alpha, curvature = inputs.as_alpha(alpha), DIVERGENCES[divergence].curvature
        if radius is None:
            if curvature is None or alpha >= 0.5:
                raise DataError(
                    f"divergence={divergence!r} with alpha={alpha:g} has no asymptotic radius. "
                    "Pass radius=, and choose it with tune."
                )
            radius = curvature * stats.norm.isf(alpha) ** 2 * (self.weights @ self.weights) / 2
            self.guarantee, self.alpha = "asymptotic", alpha
            self.assumptions = (
                "the cost has a finite variance; the best decision is unique, and has few entries "
                "beside the number of samples"
            )
            self.dependence = warn_if_dependent(self.points)
        self.radius = as_radius(radius)
        self.parameters = parameters_of(self.radius)

    def check(self) -> None:
        present(self.radius)

    def at_present_values(self) -> "DivergenceAmbiguity":
        plain = copy.copy(self)
        plain.radius, plain.parameters = present(self.radius), []
        return plain

    def worst_case(self, costs: Array) -> Array:
        kind, p, radius = DIVERGENCES[self.divergence], self.weights, present(self.radius)
        reachable = (p > 0) | kind.spreads
        span, top = np.ptp(costs[reachable]), np.where(reachable, costs, -np.inf).argmax()
        if not radius or not span:
            return p.copy()
        dearest = 1.0 * (np.arange(len(p)) == top)
        if kind.tilt is None:
            taken = fill_from_dearest(-costs, p, min(radius, 1.0))
            return p - taken + taken.sum() * dearest
        below = np.minimum(costs - costs[top], 0.0) / span

        def tilted(log_softness: float) -> Array:
            q = p * kind.tilt(below, np.exp(log_softness))
            return q / q.sum()

        def furthest(path: Callable[[float], Array], far: float, near: float) -> Array | None:
            """The distribution on the path at which the radius runs out, if it does."""

            def over(place: float) -> float:
                return min(kind.terms(path(place), p).sum(), 1e300) - radius

            if over(near) >= 0:
                return path(near)
            return path(optimize.brentq(over, far, near, xtol=1e-14)) if over(far) > 0 else None

        if (found := furthest(tilted, *SOFTNESS)) is not None:
            return found
        hardest = tilted(SOFTNESS[0])
        found = furthest(lambda share: share * hardest + (1 - share) * dearest, 0.0, 1.0)
        return dearest if found is None else found

    def majorant(self, cases: Collection[int]) -> Majorant:
        ceiling, r = cp.Variable(len(self.points)), self.radius
        if not self.parameters and r == 0:  # the dual's price would be infinite
            return Majorant(ceiling, self.weights @ ceiling, [])
        held = np.flatnonzero(self.weights)
        p, f = self.weights[held], picking(held, ceiling.size) @ ceiling
        level, price, each = cp.Variable(), cp.Variable(), cp.Variable(len(held))
        prices, rows = price * np.ones(len(held)), [price >= 0]
        if self.divergence == "kl":
            value = level + r * price - price + p @ each
            rows.append(cp.ExpCone(f - level, prices, each))
        elif self.divergence == "reverse-kl":
            value = level + r * price - price + p @ each
            rows.append(cp.ExpCone(-each, prices, level - f))
        elif self.divergence == "chi2":
            value = (
                r * price + p @ f + cp.quad_over_lin(cp.multiply(np.sqrt(p), f - level), 4 * price)
            )
        elif self.divergence == "tv":
            value = r * price + p @ f
            rows += [f >= level - price, f <= level]
        else:
            # As a row, the sum ties the units of `price` and `each`, which the cone leaves free.
            value = cp.Variable()
            rows.append(level + r * price - 2 * price + p @ each <= value)
            rows.append(cp.SOC(each + level - f, cp.vstack([each - level + f, 2 * prices]), axis=0))
        if DIVERGENCES[self.divergence].spreads and len(held) < ceiling.size:
            rows.append(ceiling <= level)
        return Majorant(ceiling, value, rows)

    def derivation(self) -> list[Step]:
        kind = DIVERGENCES[self.divergence]
        return [
            Step(
                f"The worst case over the weights q on the {len(self.points):,} samples, within "
                f"r = {present(self.radius):.4g} of their own weights p",
                f"max {{ Σ q f  :  {kind.text} ≤ r,  Σ q = 1,  q ≥ 0 }}",
                rf"\max \{{ q^\top f : D_\text{{{self.divergence}}}(q, p) \le r,"
                r"\ \mathbf{1}^\top q = 1,\ q \ge 0 \}",
            ),
            Step(
                "Price the divergence at τ and Σ q = 1 through λ; then each q_i is chosen alone",
                f"min over λ, τ ≥ 0 of  {kind.dual}",
                rf"\min_{{\lambda,\ \tau \ge 0}}\ {kind.dual_latex}",
            ),
        ]

    def __repr__(self) -> str:
        radius = self.radius.name() if self.parameters else f"{self.radius:.4g}"
        fields = f"{len(self.points)} samples, divergence={self.divergence!r}, radius={radius}"
        return f"DivergenceAmbiguity({fields})"
