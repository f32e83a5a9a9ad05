"""Where samples go in a Wasserstein ball, once the cost's pieces are numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array
from cvxdro.numerics.filling import tail_weights
from cvxdro.numerics.pieces import Pieces, picking
from cvxdro.tolerances import FLOAT_NOISE, ROUNDING, SOLVER_NOISE, TINY

NO_SHARE = 1e-6


class Moved(NamedTuple):
    """Where the samples' mass went. A sample that is split has several points."""

    points: Array
    masses: Array
    origins: Array  # the sample that each point came from


@dataclass(frozen=True, eq=False)
class Ball:
    """The samples of a Wasserstein ball, and how they may move."""

    samples: Array  # one to a row
    masses: Array
    rooms: tuple[Array, Array]  # how far each entry can move up and down
    norm: float
    order: float
    walled: bool  # whether any column that moves has a finite end

    def moved_to(self, points: Array) -> Moved:
        """Return the samples, each moved whole."""
        return Moved(points, self.masses, np.arange(len(points)))

    def partly_moved(self, moves: Array, sent: Array) -> Moved:
        """Return the samples, after the mass `sent` of each has made its move."""
        points, masses = np.r_[self.samples + moves, self.samples], np.r_[sent, self.masses - sent]
        held = np.flatnonzero(masses > FLOAT_NOISE)
        return Moved(points[held], masses[held], held % len(self.masses))

    def shares_walls(self, pieces: Pieces) -> bool:
        """Return whether all samples press on the walls alike, and so can share their multipliers.

        They do where each column moves on its own, with the same multiplier λ.
        """
        single = np.bincount(pieces.piece).max(initial=0) <= 1
        return not self.walled or (self.order == 1 and (self.norm == 1 or single))

    @property
    def dual_norm(self) -> float:
        return {1: np.inf, 2: 2.0, np.inf: 1.0}[self.norm]

    def _lengths(self, slopes: Array, owner: Array, count: int) -> Array:
        """Return the dual norms of the rows of slopes that have one owner."""
        sizes, found = np.abs(slopes), np.zeros((count, slopes.shape[1]))
        if self.dual_norm == np.inf:
            np.maximum.at(found, owner, sizes)
            return found
        return (picking(owner, count).T @ sizes**self.dual_norm) ** (1 / self.dual_norm)

    def directions(self, slopes: Array) -> Array:
        """Return, for each row of slopes, the move of length 1 that gains most."""
        sizes = np.abs(slopes)
        if self.norm == 1:
            slopes = slopes * (np.arange(sizes.shape[1]) == sizes.argmax(axis=1)[:, None])
        moves = slopes if self.norm == 2 else np.sign(slopes)
        return moves / np.maximum(np.linalg.norm(moves, self.norm, axis=1, keepdims=True), TINY)

    def _weights(self, costs: Array, level: float | None) -> Array:
        return tail_weights(costs, self.masses, level) if level else self.masses

    def least_over_multiplier(self, pieces: Pieces, radius: float, level: float | None) -> float:
        """Return the worst case of order 1, as the least value of the dual over its multiplier λ.

        At a given λ, a column goes to its wall if its slope is above λ.
        """
        values, budget = pieces.values.reshape(pieces.count, -1), radius / (1 - (level or 0.0))
        slopes = pieces.slopes.reshape(len(pieces.piece), pieces.n_groups)
        rooms = np.vstack([room[:, pieces.column].T for room in self.rooms])
        closed, pulls = np.isfinite(rooms[:, 0]), np.vstack([slopes, -slopes])
        if not closed.any():
            costs, tops = pieces.costs(values)[0], self._steepest(pieces, slopes)[1]
            steepest = np.linalg.norm(tops, self.dual_norm, axis=0).max()
            return float(self._weights(costs, level) @ costs + budget * steepest)
        least, steepest = pulls[~closed].max(initial=0.0), np.abs(slopes).max()
        pulls, rooms = pulls[closed][:, pieces.group], rooms[closed]
        adding = picking(np.tile(pieces.piece, 2)[closed], pieces.count).T.tocsr()
        starts = np.unique(pieces.block, return_index=True)[1]

        def tangent(lam: float) -> tuple[float, float, float]:
            """Return λ, the dual's value there, and its slope to the right."""
            raised = values + adding @ (np.maximum(pulls - lam, 0.0) * rooms)
            tops, moved = np.maximum.reduceat(raised, starts), adding @ ((pulls > lam) * rooms)
            moved = np.minimum.reduceat(
                np.where(raised < tops[pieces.block], np.inf, moved), starts
            )
            weights = self._weights(costs := tops.sum(axis=0), level)
            return lam, budget * lam + weights @ costs, budget - weights @ moved.sum(axis=0)

        # The dual is convex and piecewise linear, so the tangents soon meet on it.
        left, right = tangent(least), tangent(steepest)
        for _ in range(200 if left[2] < 0 else 0):
            lam = (right[1] - left[1] + left[2] * left[0] - right[2] * right[0]) / (
                left[2] - right[2]
            )
            if not left[0] < lam < right[0]:
                break
            middle = tangent(lam)
            left, right = (middle, right) if middle[2] < 0 else (left, middle)
        return float(min(left[1], right[1]))

    def _steepest(self, pieces: Pieces, slopes: Array) -> tuple[Array, Array]:
        """Return the length of each piece's slopes, and the greatest in each block."""
        lengths = self._lengths(slopes, pieces.piece, pieces.count)
        return lengths, np.maximum.reduceat(lengths, np.unique(pieces.block, return_index=True)[1])

    def along_steepest(
        self, pieces: Pieces, radius: float, level: float | None, cost: Callable[[Array], Array]
    ) -> Moved:
        """Return the worst points and masses for order 1 with no walls.

        The samples at which the cost is steepest share the distance.
        """
        n, values = len(self.masses), pieces.values.reshape(pieces.count, -1)
        slopes = pieces.slopes.reshape(len(pieces.piece), -1)[:, pieces.group]
        lengths, tops = self._steepest(pieces, slopes)
        rank = np.where(lengths < (1 - ROUNDING) * tops[pieces.block], -np.inf, values)
        here, last = cost(self.samples), np.r_[np.diff(pieces.block) > 0, True]
        moves, rates = np.zeros_like(self.samples), np.full(n, -np.inf)
        blocks, turn = (np.tile(k[:, None], n) for k in (pieces.block, np.arange(pieces.count)))
        for tie in (1, -1):  # the two asymptotes of a smooth loss have one value
            chosen = np.zeros(rank.shape)
            np.put_along_axis(chosen, np.lexsort([tie * turn, rank, blocks], axis=0)[last], 1, 0)
            dense = picking(pieces.column, moves.shape[1]).T @ (slopes * chosen[pieces.piece])
            tried = self.directions(dense.T)
            rate = (cost(self.samples + radius * tried) - here) / radius
            moves[rate > rates], rates = tried[rate > rates], np.maximum(rate, rates)
        counted = self._weights(here, level) * (1 - (level or 0.0))
        best = rates[counted > 0].max()
        movers = counted * (rates >= best - SOLVER_NOISE * abs(best))
        return self.partly_moved(moves * radius / movers.sum(), movers)

    def pushed_scores(
        self, pieces: Pieces, radius: float, level: float | None
    ) -> tuple[float, Array]:
        """Return the worst value of a loss of one score, and the samples after their moves."""
        loss: Any = pieces.loss
        scores, slopes = pieces.values, np.zeros((pieces.n_groups, self.samples.shape[1]))
        slopes[:, pieces.column] = pieces.slopes.reshape(len(pieces.piece), pieces.n_groups).T
        steps = np.where(loss.even & (scores < 0), -radius, radius)
        if self.order == 2 and scores.any():
            steps = radius * scores / np.sqrt(self.masses @ scores**2)
        pushed = scores + steps * np.linalg.norm(slopes, self.dual_norm, axis=1)[pieces.group]
        costs = loss.weight * loss.function(pushed).value + loss.rest
        moves = steps[:, None] * self.directions(slopes)[pieces.group]
        return float(self._weights(costs, level) @ costs), self.samples + moves

    def coupled(self, pieces: Pieces, masses: Array, moves: Array) -> Moved:
        """Return points and probabilities, from each sample's mass and move on each piece.

        The blocks split a sample independently of each other, so any coupling of them will do.
        """
        n, width = self.samples.shape
        masses, moves = masses.reshape(-1, n), moves.reshape(-1, n).copy()
        shares = np.where(masses > NO_SHARE * self.masses, masses / self.masses, 0.0)
        # A move with no mass runs off along an open side, and another sample can make it.
        lost = np.where(shares[pieces.piece] == 0, moves, 0.0).sum(axis=1)
        moves[np.arange(len(moves)), masses.argmax(axis=1)[pieces.piece]] += lost
        moves = np.where(
            shares[pieces.piece] > 0, moves / np.maximum(masses[pieces.piece], TINY), 0
        )
        starts = np.unique(pieces.block, return_index=True)[1]
        ends = np.cumsum(shares, axis=0)
        ends = np.round(np.minimum(ends - (ends - shares)[starts][pieces.block], 1.0), 6)
        begins = np.roll(ends, 1, axis=0)
        begins[starts] = 0.0
        points, probabilities = [], []
        for i in range(n):
            cuts = np.unique(np.r_[0.0, ends[:, i], 1.0])
            active = (begins[:, i] <= cuts[:-1, None]) & (cuts[:-1, None] < ends[:, i])
            steps = sp.csr_array(
                (moves[:, i], (pieces.piece, pieces.column)), (pieces.count, width)
            )
            points.append(self.samples[i] + active @ steps)
            probabilities.append(self.masses[i] * np.diff(cuts))
        origins = np.arange(n).repeat([len(each) for each in probabilities])
        return Moved(np.concatenate(points), np.concatenate(probabilities), origins)
