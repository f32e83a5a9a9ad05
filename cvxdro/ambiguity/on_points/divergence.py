"""The distributions on the samples that are near their own weights."""

import copy
from collections.abc import Callable, Collection
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special

from cvxdro import inputs
from cvxdro.ambiguity.base import Majorant, PointAmbiguity, Step, frozen
from cvxdro.ambiguity.coverage import Coverage
from cvxdro.ambiguity.distribution import Distribution, on_rows
from cvxdro.ambiguity.on_points.phi_divergences import DIVERGENCES
from cvxdro.errors import DataError, warn
from cvxdro.inputs import Array
from cvxdro.inputs.observations import observed, without_weightless
from cvxdro.inputs.order import warn_if_dependent
from cvxdro.inputs.radius import as_radius, parameters_of, present
from cvxdro.inputs.recipe import remembers_its_options
from cvxdro.numerics.filling import fill_from_highest_cost
from cvxdro.numerics.pieces import picking
from cvxdro.tolerances import FLOAT_NOISE, TINY

ON_THE_BOUNDARY = 1e-14  # along a path of distributions: how closely the radius is met
SOFTNESS = (-34.0, 25.0)  # its logarithm, from all mass at the highest cost to none moved
LEAST_RATIO = 1e-6  # of q to p: the divergence's slope is infinite at zero
NEARLY_FLAT = 1e3  # the w of a sample with no weight, where the divergence has no curvature


class DivergenceAmbiguity(PointAmbiguity):
    """The reweightings q of the samples within a divergence of their own weights p.

    It takes any convex cost, but never considers an outcome that was not seen.

    Parameters
    ----------
    samples : array of shape (N,) or (N, m)
        Independent observations, one in each row.
    divergence : {"kl", "reverse-kl", "chi2", "tv", "hellinger"}
        In turn, these are the sums of ``q log(q / p)``, ``p log(p / q)``, ``(q - p)^2 / p``,
        ``|q - p| / 2`` and ``(sqrt(q) - sqrt(p))^2``.
    radius : float or cvxpy.Parameter, optional
        By default phi''(1) z^2 sum(p^2) / 2, with z the normal 1 - alpha quantile. A term then
        bounds its true value with a probability that tends to 1 - alpha. "tv" has no default.
    alpha : float
        Sets the default radius.
    weights : array of shape (N,), optional
        How much each sample counts. They are scaled to sum to 1, and are equal by default. A row of
        weight 0 is no outcome under "kl" and "chi2". The others can move mass to it.

    See Also
    --------
    WassersteinAmbiguity : Also moves the samples to outcomes that were not seen.

    Examples
    --------
    >>> import cvxdro as dro
    >>> ball = dro.DivergenceAmbiguity([0, 10], divergence="tv", radius=0.1)
    >>> print(dro.max_expectation(dro.RandomVariable(ball)).value)
    6.0
    """

    only_at_points = True

    @remembers_its_options
    def __init__(
        self,
        samples: ArrayLike,
        *,
        divergence: str = "kl",
        radius: Any = None,
        alpha: float = 0.1,
        weights: ArrayLike | None = None,
    ) -> None:
        self._rows, self.data = observed(samples, weights=weights, at_least=1)
        self.divergence = inputs.as_choice(divergence, "divergence", DIVERGENCES)
        spreads = DIVERGENCES[divergence].spreads
        self.points = self._rows if spreads else without_weightless(self._rows, self.data.weights)
        self.coverage = Coverage()
        self.support = self.points.min(axis=0), self.points.max(axis=0)
        self.weights = frozen(inputs.as_weights(self.data.weights, len(self.points)))
        alpha, curvature = inputs.as_alpha(alpha), DIVERGENCES[divergence].curvature
        if radius is None:
            if curvature is None or alpha >= 0.5:
                raise DataError(
                    f"divergence={divergence!r} with alpha={alpha:g} has no asymptotic radius. "
                    "Pass radius=, and choose it with tune."
                )
            radius = curvature(1.0) * special.ndtri(alpha) ** 2 * (self.weights @ self.weights) / 2
            assumed = (
                "the cost has a finite variance; the best decision is unique, and has few entries "
                "beside the number of samples"
            )
            self.coverage = Coverage("asymptotic", alpha, assumed, per_term=True)
            self.data = self.data.but(dependence=warn_if_dependent(self._rows[self.weights > 0]))
        self.radius = as_radius(radius)
        self.parameters = parameters_of(self.radius)

    def check(self) -> None:
        if not present(self.radius) and not self.weights[self.reachable].all():
            warn(
                f"At radius 0, divergence={self.divergence!r} gives no mass to the rows of weight "
                "0, but they stay among its outcomes: subject_to and max_over_support cover them. "
                "To leave them out, drop them or use EmpiricalAmbiguity."
            )

    def at_present_values(self) -> "DivergenceAmbiguity":
        plain = copy.copy(self)
        plain.radius, plain.parameters = present(self.radius), []
        return plain

    @property
    def reachable(self) -> Array:
        """Which samples can have any weight."""
        return (self.weights > 0) | DIVERGENCES[self.divergence].spreads

    def worst_case(self, costs: Array) -> Array:
        kind, p, radius = DIVERGENCES[self.divergence], self.weights, present(self.radius)
        reachable = self.reachable
        span, top = np.ptp(costs[reachable]), np.where(reachable, costs, -np.inf).argmax()
        if not radius or not span:
            return p.copy()
        all_on_argmax = 1.0 * (np.arange(len(p)) == top)
        if kind.tilt is None:
            taken = fill_from_highest_cost(-costs, p, min(radius, 1.0))
            return p - taken + taken.sum() * all_on_argmax
        below = np.minimum(costs - costs[top], 0.0) / span

        def tilted(log_softness: float) -> Array:
            q = p * kind.tilt(below, np.exp(log_softness))
            return q / q.sum()

        def furthest(path: Callable[[float], Array], far: float, near: float) -> Array | None:
            """Return the distribution on the path at which the radius runs out, if it does."""

            def over(place: float) -> float:
                return min(kind.terms(path(place), p).sum(), 1 / TINY) - radius

            if over(near) >= 0:
                return path(near)
            return (
                path(optimize.brentq(over, far, near, xtol=ON_THE_BOUNDARY))
                if over(far) > 0
                else None
            )

        if (found := furthest(tilted, *SOFTNESS)) is not None:
            return found
        hardest = tilted(SOFTNESS[0])
        found = furthest(lambda share: share * hardest + (1 - share) * all_on_argmax, 0.0, 1.0)
        return all_on_argmax if found is None else found

    def distribution(self, probabilities: Array) -> Distribution:
        return on_rows(self._rows, self.points, probabilities)

    def nominal_risk(self, risk: float) -> float:
        """Return the most weight of some samples whose worst-case probability is at most `risk`.

        It is negative if even a sample of no weight can get more. See Jiang and Guan (2016).
        """
        kind, radius, worst = (
            DIVERGENCES[self.divergence],
            present(self.radius),
            np.r_[risk, 1 - risk],
        )

        def over(weight: float) -> float:
            return min(kind.terms(worst, np.r_[weight, 1 - weight]).sum(), 1 / TINY) - radius

        if not radius:
            return risk
        if over(TINY) < 0:
            return -1.0 if kind.spreads else 0.0
        return optimize.brentq(over, TINY, risk, xtol=ON_THE_BOUNDARY)

    def majorant(self, cases: Collection[int]) -> Majorant:
        """Return the exact conic dual. `phi_divergences` has the formula for each divergence."""
        kind, epigraph = DIVERGENCES[self.divergence], cp.Variable(len(self.points), name="f")
        if not self.parameters and self.radius == 0:  # the multiplier λ would be infinite
            return Majorant(epigraph, self.weights @ epigraph, [])
        held = np.flatnonzero(self.weights)
        p, f = self.weights[held], picking(held, epigraph.size) @ epigraph
        eta, lam = cp.Variable(name="η"), cp.Variable(name="λ")
        value, rows = kind.dual(p, f, self.radius, eta, lam)
        if kind.spreads and len(held) < epigraph.size:
            rows.append(epigraph <= eta)
        return Majorant(epigraph, value, [lam >= 0, *rows])

    @property
    def curved(self) -> bool:
        """Whether the ball has a smooth boundary, so that `ellipsoid` approximates it."""
        return DIVERGENCES[self.divergence].curvature is not None and present(self.radius) > 0

    @property
    def is_an_ellipsoid(self) -> bool:
        return self.divergence == "chi2"

    def divergence_terms(self, masses: Array) -> Array:
        """Return each sample's share of the divergence of these masses."""
        return DIVERGENCES[self.divergence].terms(masses, self.weights)

    def ellipsoid(self, around: Array) -> Majorant:
        """Return the dual for the ball's second-order model around a member q.

        Expanding the divergence turns the ball into { Σ (q′ − m)² / w ≤ ρ² }, with
        w = p / φ″(q / p) and m = q − w φ′(q / p). Its worst case needs one second-order cone:

            min over λ of  mᵀf + ρ ‖√w (f − λ)‖
        """
        kind, p = DIVERGENCES[self.divergence], self.weights
        q, held = around + LEAST_RATIO * (p - around), p > 0
        # Mass on a sample of no weight adds to the divergence at the rate 1, if it can go there.
        slope, w = np.ones(len(p)), np.full(len(p), NEARLY_FLAT * kind.spreads)
        slope[held] = kind.slope(q[held] / p[held])
        w[held] = p[held] / kind.curvature(q[held] / p[held])
        slope -= w @ slope / w.sum()
        room = max(present(self.radius) - kind.terms(around, p).sum(), 0.0)
        m, rho = q - w * slope, np.sqrt(2 * room + w @ slope**2)
        f, lam = cp.Variable(len(p)), cp.Variable()
        return Majorant(f, m @ f + cp.norm(cp.multiply(rho * np.sqrt(w), f - lam)), [])

    def moved_inside(self, masses: Array) -> tuple[Array, float]:
        """Return the first member on the way from these masses to the samples' weights.

        The second result is the share of that way which lies outside the ball.
        """
        kind, p, radius = DIVERGENCES[self.divergence], self.weights, present(self.radius)
        q = masses * self.reachable / (masses @ self.reachable)

        def over(share: float) -> float:
            return min(kind.terms(q + share * (p - q), p).sum(), 1 / TINY) - radius

        outside = 0.0 if over(0.0) <= 0 else optimize.brentq(over, 0.0, 1.0, xtol=FLOAT_NOISE)
        return q + outside * (p - q), outside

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
                "Price the divergence at λ and Σ q = 1 through η; then each q_i is chosen alone",
                f"min over η, λ ≥ 0 of  {kind.dual_text}",
                rf"\min_{{\eta,\ \lambda \ge 0}}\ {kind.dual_latex}",
            ),
        ]

    def __repr__(self) -> str:
        radius = self.radius.name() if self.parameters else f"{self.radius:.4g}"
        fields = f"{len(self.points)} samples, divergence={self.divergence!r}, radius={radius}"
        return f"DivergenceAmbiguity({fields})"
