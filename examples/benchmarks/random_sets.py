"""The sets of random_models.py, each also as its definition: constraints on probabilities."""

from collections.abc import Callable, Sequence
from itertools import product
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality
from scipy import stats
from scipy.spatial.distance import cdist

import cvxdro as dro


class Drawn(NamedTuple):
    ambiguity: Callable  # of the unit
    points: np.ndarray  # in the unit 1, one to a row
    allows: Callable  # the constraints on a vector of probabilities
    piecewise: bool = False  # whether it takes piecewise affine costs only
    linear: bool = True  # whether its dual is, as integer variables need
    tolerance: float = 0.0  # of the reference
    excess: Callable | None = None  # of (points, probabilities), if a member may have other points
    margins: Sequence["Drawn"] = ()  # with any dependence, each random variable's own set

    def distance_of(self, points, p):
        """How far a distribution is from meeting the set's definition, in the unit 1."""
        outside = max(-p.min(), abs(p.sum() - 1), -points.min(), points.max() - 2)
        if self.excess:
            return max(outside, self.excess(points, p))
        gaps = np.abs(points[:, None] - self.points).max(axis=2)
        masses = cp.Constant(np.bincount(gaps.argmin(axis=1), p, len(self.points)))
        return max(outside, p @ gaps.min(axis=1), least_violation(self.allows(masses)))

    def by_points(self, costs, level):
        """The worst mean or CVaR of these costs, through CVXPY's own support function."""
        p, ceiling, threshold = cp.Variable(len(costs)), cp.Variable(len(costs)), cp.Variable()
        worst = cp.suppfunc(p, [p >= 0, cp.sum(p) == 1, *self.allows(p)])(ceiling)
        if level is None:
            return worst, [cp.hstack(costs) <= ceiling]
        rows = [cp.hstack(costs) - threshold <= ceiling, ceiling >= 0]
        return threshold + worst / (1 - level), rows


def least_violation(rows):
    """How far some constraints are from holding, at the best values of any variables in them."""
    free = [
        cp.max(cp.abs(r.expr) if isinstance(r, Equality) else r.expr) for r in rows if r.variables()
    ]
    least = cp.Problem(cp.Minimize(cp.max(cp.hstack(free)))).solve(cp.CLARABEL) if free else 0.0
    return max([least, *(np.max(row.violation()) for row in rows if not row.variables())])


def least_transport(prices, start, end):
    """The cheapest way to turn the masses `start` into `end`, with a price for each pair."""
    plan = cp.Variable(prices.shape, nonneg=True)
    rows = [cp.sum(plan, axis=1) == start, cp.sum(plan, axis=0) == end / end.sum()]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(prices, plan))), rows).solve(cp.CLARABEL)


def table(rng):
    return rng.uniform(0.1, 1.9, (rng.integers(3, 8), rng.integers(1, 4)))


def empirical(rng):
    rows = table(rng)
    return Drawn(lambda u: dro.EmpiricalAmbiguity(u * rows), rows, lambda p: [p == 1 / len(rows)])


def band(rng):
    low, high = rng.uniform(0, 0.9), rng.uniform(1.1, 3)

    def ambiguity(u):
        flat = dro.FunctionBand(lambda t: low / 2 / u, lambda t: high / 2 / u, support=(0, 2 * u))
        return FixedPoints(flat, n_points=12)

    points = (np.arange(12)[:, None] + 0.5) / 6
    return Drawn(ambiguity, points, lambda p: [p >= low / 12, p <= high / 12])


class FixedPoints(dro.ConfidenceBandAmbiguity):
    """A band on its own points under "sgd" too, so that one reference serves all methods."""

    def on_other_points(self, times, draw, tight):
        return self

    @property
    def minibatches(self):
        def batches(rng, count, size, stratify):
            rows, share = rng.integers(12, size=count * size), 12 / size
            return self.points[rows], share * self.lower_mass[rows], share * self.upper_mass[rows]

        return batches


def kolmogorov_smirnov(rng):
    samples = np.sort(rng.uniform(0.1, 1.9, 9))
    radius, reached = stats.kstwo.isf(0.1, 9), np.arange(1, 10) / 9
    return Drawn(
        lambda u: dro.KolmogorovSmirnovAmbiguity(u * samples, support=(0, 2 * u), n_points=2),
        np.r_[0, samples, 2][:, None],
        lambda p: [
            cp.cumsum(p)[1:-1] >= reached - radius,
            cp.cumsum(p)[:-2] <= reached - 1 / 9 + radius,
        ],
    )


def wasserstein(rng):
    """In the 1-norm on a box, each entry of a sample either stays or goes to a wall."""
    rows, radius = table(rng)[:3], rng.uniform(0.05, 0.6)
    points = np.array([point for row in rows for point in product(*[(0, v, 2) for v in row])])
    owner = np.repeat(np.arange(3), len(points) // 3)
    distances = np.abs(points - rows[owner]).sum(axis=1)
    return Drawn(
        lambda u: dro.WassersteinAmbiguity(u * rows, radius=u * radius, support=(0, 2 * u)),
        points,
        lambda p: [np.eye(3)[owner].T @ p == 1 / 3, distances @ p <= radius],
        piecewise=True,
        excess=lambda at, p: least_transport(cdist(rows, at, "cityblock"), 1 / 3, p) - radius,
    )


DIVERGENCES = {
    "kl": lambda q, p: cp.sum(cp.rel_entr(q, p)),
    "reverse-kl": lambda q, p: p @ (np.log(p) - cp.log(q)),
    "chi2": lambda q, p: cp.sum_squares((q - p) / np.sqrt(p)),
    "tv": lambda q, p: cp.norm1(q - p) / 2,
    "hellinger": lambda q, p: 2 - 2 * np.sqrt(p) @ cp.sqrt(q),
}


def divergence(rng):
    rows, radius, name = table(rng), rng.uniform(0.02, 0.4), str(rng.choice(list(DIVERGENCES)))
    weights = rng.dirichlet(np.full(len(rows), 3))
    return Drawn(
        lambda u: dro.DivergenceAmbiguity(
            u * rows, divergence=name, radius=radius, weights=weights
        ),
        rows,
        lambda q: [DIVERGENCES[name](q, weights) <= radius],
        linear=name == "tv",
    )


def counts(rng):
    """Kolmogorov-Smirnov on the multiples of a step."""
    samples, radius = np.sort(rng.integers(0, 5, 12)), stats.kstwo.isf(0.1, 12)
    reached = np.cumsum(np.bincount(samples, minlength=5)) / 12
    return Drawn(
        lambda u: dro.KolmogorovSmirnovAmbiguity(
            u * samples / 2, support=(0, 2 * u), resolution=u / 2
        ),
        np.arange(5)[:, None] / 2,
        lambda p: [cp.abs(cp.cumsum(p) - reached) <= radius],
    )


def boxes(rng):
    """A Wasserstein ball of infinite order: each sample goes to a corner of a box of its own."""
    rows, radius, weights = table(rng)[:2], rng.uniform(0.05, 0.6), rng.dirichlet([3, 3])
    corners = radius * np.array(list(product((-1, 1), repeat=rows.shape[1])))
    options = {"order": "inf", "norm": np.inf, "weights": weights}
    return Drawn(
        lambda u: dro.WassersteinAmbiguity(
            u * rows, radius=u * radius, support=(0, 2 * u), **options
        ),
        np.clip(np.vstack([row + corners for row in rows]), 0, 2),
        lambda p: [np.repeat(np.eye(2), len(corners), axis=1) @ p == weights],
        piecewise=True,
        excess=lambda at, p: least_transport(
            (cdist(rows, at, "chebyshev") - radius).clip(0), weights, p
        ),
    )


def deviations(rng):
    """With known means and mean deviations, each entry is at its mean or at a wall."""
    mean, spread = table(rng)[0], rng.uniform(0.05, 0.5)
    points = np.array(list(product(*[(0, each, 2) for each in mean])))

    def ambiguity(u):
        z = cp.Variable(len(mean))
        means = [z == u * mean, cp.abs(z - u * mean) <= u * spread]
        return dro.ExpectationAmbiguity(z, support=[z >= 0, z <= 2 * u], means=means)

    return Drawn(
        ambiguity,
        points,
        lambda p: [p @ points == mean, p @ np.abs(points - mean) <= spread],
        piecewise=True,
        excess=lambda at, p: max(*np.abs(p @ at - mean), *(p @ np.abs(at - mean) - spread)),
    )


def moments(rng):
    """The worst points move with the decision. This grid is within the tolerance of them."""
    mean, variance = rng.uniform(0.5, 1.5), rng.uniform(0.1, 0.8)
    points = np.linspace(0, 2, 161)
    return Drawn(
        lambda u: dro.MomentAmbiguity(
            mean=u * mean, covariance=u**2 * variance, support=(0, 2 * u)
        ),
        points[:, None],
        lambda p: [p @ points == mean, p @ (points - mean) ** 2 <= variance],
        piecewise=True,
        linear=False,
        tolerance=1e-3,
        excess=lambda at, p: max(*np.abs(p @ at - mean), *(p @ (at - mean) ** 2 - variance)),
    )


SETS = [empirical, empirical, band, kolmogorov_smirnov, wasserstein]
MORE_SETS = [divergence, divergence, counts, boxes, deviations, moments]
