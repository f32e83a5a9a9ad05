"""A Wasserstein ball of one column, with its outcomes kept to a fine grid.

Its worst case needs no solver. At a price λ of transport, each sample moves to the point with the
highest cost less λ times the move's length, and λ is set so that the moves use up the radius.
"""

from collections.abc import Collection
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.base import Majorant
from cvxdro.ambiguity.by_pieces.on_a_grid import POINTS, OnAGrid, line_through
from cvxdro.ambiguity.by_pieces.transport import Ball
from cvxdro.inputs import Array
from cvxdro.inputs.radius import present
from cvxdro.numerics.pieces import runs
from cvxdro.tolerances import FLOAT_NOISE

MOST_TANGENTS = 200
SHORT_MOVES = np.array([0.5, 1.0, 1.5, 2.5])  # radii
FEW_CELLS = 10  # the grid is too coarse for a radius that spans fewer
NEAR_POINTS = 1000  # to each side of the samples, shared out by their masses
SHORTEST = 1e-4  # of a cell: the least radius that the grid is made for, if that is a parameter
FEWEST_MOVES = 15  # of each sample, to each side
MANY_MOVES = 60_000  # of all samples together


class BallOnALine(OnAGrid):
    """The points are sorted, and the samples are among them.

    A *move* takes one sample to one point. Its number is sample × len(points) + point.
    """

    def __init__(self, source: Any, ball: Ball, more: Array) -> None:
        points = _line_for(source, np.r_[more, _beside_the_samples(source, ball)])
        super().__init__(source, points)
        rising, self.order = np.argsort(ball.samples[:, 0]), ball.order
        self._samples, self._masses = ball.samples[rising, 0], ball.masses[rising]
        self._homes = np.searchsorted(points, self._samples)

    def worst_case(self, costs: Array) -> Array:
        near, far, share = self._destinations(costs)
        sent = np.r_[(1 - share) * self._masses, share * self._masses]
        return np.bincount(np.r_[near, far], sent, len(self.points))

    def worst_moves(self, costs: Array) -> Array:
        """Return the moves that the worst case makes."""
        return self._moves_to(np.column_stack(self._destinations(costs)[:2]))

    def first_moves(self) -> Array:
        """Return a few short moves for each sample. Long ones would fill the solver's factors."""
        targets = self._samples[:, None] + present(self.source.radius) * np.array([-1, 0, 1])
        return self._moves_to(np.searchsorted(self.points, targets))

    def _moves_to(self, places: Array) -> Array:
        """Return the moves to a row of points for each sample, kept within its reach."""
        first, last = self._reach(present(self.source.radius))
        starts = len(self.points) * np.arange(len(places))
        return np.unique(starts + np.clip(places.T, first, last))

    def _destinations(self, costs: Array) -> tuple[Array, Array, float]:
        """Return two points for each sample, and the share of its mass that goes to the second."""
        costs, radius = self._centred(costs), present(self.source.radius)
        near, far = self._homes, self._best_points(costs, 0.0, radius)
        if self.order == np.inf or self._spent(far) <= radius**self.order:
            return far, far, 0.0
        # The dual is convex in λ. Two choices of points are two of its tangents, and the next
        # price is where they meet.
        for _ in range(MOST_TANGENTS):
            gain = self._masses @ (costs[far] - costs[near])
            price = gain / (self._spent(far) - self._spent(near))
            best = self._best_points(costs, price, radius)
            extra = self._spent(best) - self._spent(near)
            if self._masses @ (costs[best] - costs[near]) - price * extra <= FLOAT_NOISE * gain:
                break
            near, far = (best, far) if self._spent(best) <= radius**self.order else (near, best)
        left = radius**self.order - self._spent(near)
        return near, far, left / (self._spent(far) - self._spent(near))

    def _spent(self, places: Array) -> float:
        return float(self._masses @ np.abs(self.points[places] - self._samples) ** self.order)

    def _best_points(self, costs: Array, price: float, radius: float) -> Array:
        """Return where each sample gains most.

        A higher sample never goes to a lower point. So the middle sample's point halves the search
        of all the others, and so on down.
        """
        count, (first, last) = len(self._samples), self._reach(radius)
        found = np.r_[0, np.zeros(count, dtype=int), len(self.points) - 1]  # padded at both ends
        for stride in 2 ** np.arange(count.bit_length())[::-1]:
            due = np.arange(stride, count + 1, 2 * stride)
            low = np.maximum(found[due - stride], first[due - 1])
            high = np.minimum(found[np.minimum(due + stride, count + 1)], last[due - 1])
            owner, tried = runs(low, high + 1)
            gains = costs[tried]
            if price:
                lengths = np.abs(self.points[tried] - self._samples[due - 1][owner])
                gains = gains - price * lengths**self.order
            starts = np.searchsorted(owner, np.arange(len(due)))
            is_best = gains == np.maximum.reduceat(gains, starts)[owner]
            found[due] = np.minimum.reduceat(np.where(is_best, tried, len(costs)), starts)
        return found[1:-1]

    def _reach(self, radius: float) -> tuple[Array, Array]:
        """Return the first and the last point that each sample can get to."""
        length = radius if self.order == np.inf or not radius else np.inf
        first = np.searchsorted(self.points, self._samples - length)
        return first, np.searchsorted(self.points, self._samples + length, side="right") - 1

    def many_moves(self) -> Array:
        """Return short moves and long ones for each sample. If the samples are few, that is all."""
        first, last = self._reach(present(self.source.radius))
        shares = np.linspace(0, 1, max(MANY_MOVES // len(first) // 2, FEWEST_MOVES))
        shares = shares if self.order == np.inf else shares**3
        steps = [np.outer(end - self._homes, shares).round().astype(int) for end in (first, last)]
        return self._moves_to(self._homes[:, None] + np.hstack(steps))

    def majorant(self, cases: Collection[int]) -> Majorant:
        if self.order != 1:
            return self.majorant_of(self.many_moves())
        # It is enough that a bound f on the cost has a slope of at most λ.
        f, lam = cp.Variable(len(self.points), name="f"), cp.Variable(name="λ")
        rises, room = cp.diff(f), lam * np.diff(self.points)
        value = self.source.radius * lam + self._masses @ f[self._homes]
        return Majorant(f, value, [rises <= room, -rises <= room], lam)

    def majorant_of(self, moves: Array) -> Majorant:
        """Return the dual of order 2 or ∞, for the part of the ball that makes only these moves."""
        sample, point = np.divmod(moves, len(self.points))
        f, s = cp.Variable(len(self.points), name="f"), cp.Variable(len(self._masses), name="s")
        if self.order == np.inf or not (radius := present(self.source.radius)):
            return Majorant(f, self._masses @ s, [f[point] <= s[sample]])
        lam = cp.Variable(name="λ", nonneg=True)
        squares = (self.points[point] - self._samples[sample]) ** 2
        rows = [f[point] <= s[sample] + lam * squares]
        return Majorant(f, radius**2 * lam + self._masses @ s, rows, lam)


def _beside_the_samples(source: Any, ball: Ball) -> Array:
    """Return points ever nearer to the samples, for a radius that is short beside the cells."""
    if source.order == np.inf:
        return np.zeros(0)
    cell = np.ptp(source.support) / POINTS
    radius = SHORTEST * cell if source.parameters else source.radius
    if not 0 < radius < FEW_CELLS * cell:
        return np.zeros(0)
    samples, which = np.unique(ball.samples[:, 0], return_inverse=True)
    counts = (NEAR_POINTS * np.bincount(which, ball.masses)).astype(int)
    owner, place = runs(np.zeros_like(counts), counts)
    lengths = radius * (FEW_CELLS * cell / radius) ** (place / counts[owner])
    return np.r_[samples[owner] - lengths, samples[owner] + lengths]


def _line_for(source: Any, more: Array) -> Array:
    """Return a grid on all that a ball reaches, with its samples and `more` on it."""
    samples, (low, high) = np.unique(source.anchors), source.support
    if source.order == 1:
        return line_through(samples, (low, high), more)
    radius = source.radius
    if source.order == 2:
        is_short = radius < FEW_CELLS * (high - low) / POINTS
        moves = radius * np.r_[-SHORT_MOVES, SHORT_MOVES] * is_short
        return line_through(samples, (low, high), np.r_[more, np.add.outer(samples, moves).ravel()])
    starts, ends = samples - radius, samples + radius
    reach = max(low, starts[0]), min(high, ends[-1])
    line = line_through(samples, reach, np.r_[more, starts, ends])
    return line[line <= ends[np.searchsorted(starts, line, side="right") - 1]]
