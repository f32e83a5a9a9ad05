"""A cost on fixed points, in NumPy and in bounded memory."""

from collections.abc import Sequence
from contextlib import suppress

import cvxpy as cp
import numpy as np

from cvxdro.costs.tape import OUTSIDE_A_DOMAIN, Tape, Values
from cvxdro.expressions import trees
from cvxdro.inputs import Array

ENTRIES_PER_CHUNK = 400_000
NO_OUTCOME = np.zeros(1)  # the one point of an expression with no random variable


class NumericCost:
    """The cost at every point, and subgradients of weighted sums of it."""

    def __init__(
        self, cost: cp.Expression | Tape, variables: Sequence[cp.Variable], points: Array
    ) -> None:
        self._tape = tape = cost if isinstance(cost, Tape) else Tape([cost], variables)
        entries = sum(node.expression.size for node in tape.nodes if node.random)
        step = max(1, ENTRIES_PER_CHUNK // max(entries, 1))
        self._count = len(points)
        self._chunks = [
            (slice(start, start + step), tape.bind(points[start : start + step]))
            for start in range(0, len(points), step)
        ]
        self._latest: tuple[Array, Values] | None = None

    def _forward(self, bound: Values, x: Array) -> Values:
        """Return every node's value on one chunk of points.

        Only a single chunk is kept for the gradient; more would hold S values for each node.
        """
        if len(self._chunks) > 1:
            return self._tape.forward(bound, x)
        if self._latest is None or not np.array_equal(self._latest[0], x):
            self._latest = x.copy(), self._tape.forward(bound, x.copy())
        return self._latest[1]

    def costs(self, x: Array) -> Array:
        costs = np.empty(self._count)
        with np.errstate(all="ignore"):
            for rows, bound in self._chunks:
                costs[rows] = self._tape.costs(self._forward(bound, x), len(costs[rows]))
        return costs

    def gradient(self, x: Array, weights: Array) -> Array:
        gradient = np.zeros(len(x))
        with np.errstate(all="ignore"):
            for rows, bound in self._chunks:
                gradient += self._tape.gradient(self._forward(bound, x), weights[rows])
        return gradient


class NumericVector:
    """Every entry of an expression at every point, and a subgradient of each one on request."""

    def __init__(
        self, vector: cp.Expression, variables: Sequence[cp.Variable], points: Array = NO_OUTCOME
    ) -> None:
        self._tape = tape = Tape([vector], variables)
        self._bound, self._count = tape.bind(points, finite=False), len(points)
        entries = tape.size + sum(node.expression.size for node in tape.nodes if node.decided)
        self.size = vector.size
        self.chunk = max(1, ENTRIES_PER_CHUNK // max(entries, 1))  # rows that fit in memory

    def values(self, x: Array) -> Array:
        """Return a row for each point. With no outcome, x may have many rows, and each gets one."""
        count = self._count if x.ndim == 1 else len(x)
        table, step = np.full((count, self.size), np.nan), self.chunk
        with np.errstate(all="ignore"), suppress(*OUTSIDE_A_DOMAIN):
            for rows in (slice(start, start + step) for start in range(0, count, step)):
                at = x if x.ndim == 1 else x[rows]
                values = self._tape.forward(self._tape.rows(self._bound, rows), at)
                table[rows] = values[self._tape.roots[0]]
        return table

    def largest(self, x: Array) -> tuple[float, Array]:
        """Return the largest entry at the one point, and its subgradient. It is the quick way."""
        with np.errstate(all="ignore"), suppress(*OUTSIDE_A_DOMAIN):
            values = self._tape.forward(self._bound, x)
            entries = values[self._tape.roots[0]]
            chosen = 1.0 * (np.arange(self.size) == entries.argmax())
            return float(entries.max()), self._tape.gradient(values, chosen[None])
        return np.nan, np.full(len(x), np.nan)

    def slopes(self, x: Array, points: Array, weights: Array) -> tuple[Array, Array]:
        """Return `Tape.jacobian`, for one of the `points` with each row of `weights`."""
        with np.errstate(all="ignore"), suppress(*OUTSIDE_A_DOMAIN):
            values = self._tape.forward(self._tape.rows(self._bound, points), x)
            return self._tape.jacobian(values, weights)
        return np.full((len(weights), len(x)), np.nan), np.zeros(len(weights))

    def picking(self, entries: Array) -> Array:
        """Return the `weights` that pick these entries."""
        return 1.0 * (entries[:, None] == np.arange(self.size))


def costs_at(cost: cp.Expression, points: Array) -> Array:
    """Return a scalar cost at each point, at the variables' present values."""
    return NumericCost(cost, [], points).costs(np.zeros(0))


def stacked_values(roots: Sequence[cp.Expression], points: Array) -> list[Array]:
    """Return expressions at all points and the present decision, stacked as by `Lifter`."""
    tape = Tape(roots, list(dict.fromkeys(v for root in roots for v in root.variables())))
    with np.errstate(all="ignore"):
        values = tape.forward(tape.bind(points), trees.pack(tape.variables))
    sizes = [(len(points), root.size) for root in roots]
    return [np.broadcast_to(values[k], size).T.ravel() for k, size in zip(tape.roots, sizes)]
