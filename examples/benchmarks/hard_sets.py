"""The sets of hard_models.py. Each has its worst case by hand, in NumPy and in plain CVXPY.

The points lie between 0 and 2. `ambiguity(u, shift)` is cvxdro's set on u * (points + shift).
"""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from scipy import optimize

import cvxdro as dro

try:
    from .random_sets import FixedPoints
except ImportError:  # run as a script
    from random_sets import FixedPoints


class Masses(NamedTuple):
    """Each point has a mass between `low` and `high`, and the mass `loose` may go to any point."""

    ambiguity: Callable
    points: np.ndarray
    low: np.ndarray
    high: np.ndarray
    loose: float = 0.0

    @property
    def rest(self):
        return 1 - self.loose - self.low.sum()

    def worst_mean(self, costs):
        """The rest of the mass fills the dearest points first."""
        order = np.argsort(-costs)
        room = (self.high - self.low)[order]
        filled = np.clip(self.rest - (room.cumsum() - room), 0, room)
        return self.loose * costs.max() + self.low @ costs + filled @ costs[order]

    def dual(self, costs):
        """The same number as the least value of an expression, under a list of constraints."""
        if np.array_equal(self.low, self.high):
            return self.low @ costs, []
        threshold = cp.Variable()
        filled = self.rest * threshold + (self.high - self.low) @ cp.pos(costs - threshold)
        return self.loose * cp.max(costs) + self.low @ costs + filled, []


class EntropyBall(NamedTuple):
    """The distributions within a Kullback-Leibler divergence of equal masses."""

    ambiguity: Callable
    points: np.ndarray
    radius: float

    def worst_mean(self, costs):
        top = costs.max()

        def bound(log_price):
            price = np.exp(log_price)
            return top + price * (self.radius + np.log(np.mean(np.exp((costs - top) / price))))

        return least_between(bound, -25, 10)

    def dual(self, costs):
        count, price, threshold = len(self.points), cp.Variable(), cp.Variable()
        ceiling, tilted = cp.Variable(count), cp.Variable(count)
        rows = [costs - threshold <= ceiling, cp.ExpCone(ceiling, price * np.ones(count), tilted)]
        return threshold + price * (self.radius - 1) + cp.mean(tilted), rows


def least_between(function, low, high):
    return optimize.minimize_scalar(function, bounds=(low, high), options={"xatol": 1e-10}).fun


def worst_in_numbers(drawn, cost, level=0.0):
    """The worst mean of a NumPy function of the outcome, or its worst CVaR at this level."""
    costs = np.array([cost(point) for point in drawn.points])
    if not level:
        return drawn.worst_mean(costs)

    def bound(threshold):
        return threshold + drawn.worst_mean(np.maximum(costs - threshold, 0)) / (1 - level)

    return least_between(bound, costs.min(), costs.max())


def worst_by_points(drawn, cost, level=0.0):
    """The same for a CVXPY function: an expression, and the constraints that go with it."""
    costs = cp.hstack([cost(point) for point in drawn.points])
    if not level:
        return drawn.dual(costs)
    threshold = cp.Variable()
    tail, rows = drawn.dual(cp.pos(costs - threshold))
    return threshold + tail / (1 - level), rows


def empirical(rng, rows):
    masses = np.full(len(rows), 1 / len(rows))
    return Masses(lambda u, shift: dro.EmpiricalAmbiguity(u * (rows + shift)), rows, masses, masses)


def total_variation(rng, rows):
    masses, radius = np.full(len(rows), 1 / len(rows)), rng.uniform(0.02, 0.3)

    def ambiguity(u, shift):
        return dro.DivergenceAmbiguity(u * (rows + shift), divergence="tv", radius=radius)

    return Masses(ambiguity, rows, 0 * masses, masses, loose=radius)


def kullback_leibler(rng, rows):
    radius = rng.uniform(0.02, 0.3)

    def ambiguity(u, shift):
        return dro.DivergenceAmbiguity(u * (rows + shift), divergence="kl", radius=radius)

    return EntropyBall(ambiguity, rows, radius)


def band(rng):
    low, high = rng.uniform(0, 0.9), rng.uniform(1.1, 3)

    def ambiguity(u, shift):
        support = u * shift, u * (shift + 2)
        flat = dro.FunctionBand(lambda t: low / 2 / u, lambda t: high / 2 / u, support=support)
        return FixedPoints(flat, n_points=12)

    points = (np.arange(12) + 0.5) / 6
    return Masses(ambiguity, points, np.full(12, low / 12), np.full(12, high / 12))


def table(rng, *columns):
    return rng.uniform(0.1, 1.9, (rng.integers(4, 9), *columns))


def on_rows(rng, rows):
    """A set whose points are these rows."""
    return [empirical, empirical, total_variation, kullback_leibler][rng.integers(4)](rng, rows)


def on_numbers(rng):
    """A set for an outcome that is one number."""
    return band(rng) if rng.random() < 0.4 else on_rows(rng, table(rng))
