"""Stochastic subgradients of the dual objective, from fresh points."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.costs.tape import Tape, Values
from cvxdro.inputs import Array
from cvxdro.modeling.part_on_points import PartOnPoints
from cvxdro.reformulation.items import term_weights
from cvxdro.solvers.cuts.oracle import Oracle, mean_deviation
from cvxdro.tolerances import FLOAT_NOISE

POINTS_PER_DRAW = 8192
NEAR = 0.1  # of the costs' spread


class StochasticObjective:
    """The loss as a function of z = (x, then lambda and beta for each part).

    beta is CVaR's threshold; for a mean it stays unused.

    If `adaptive`, the points are stratified, and lambda and beta ride on the costs that they cut
    through: z holds their offsets from a linear function of x. That change of variables adds no
    bias. Without it, a cost that is flat in the outcome, such as a profit once stock has sold out,
    crosses them at all points at once whenever x moves, and the noise drowns the slope.
    """

    def __init__(self, oracle: Oracle, rng: np.random.Generator, size: int, adaptive: bool) -> None:
        model = oracle.model
        self._oracle = oracle
        self.n = sum(variable.size for variable in model.variables)
        self._parts = []
        for index, part in model.parts_on_points():
            tape = Tape([part.cost], model.variables)
            batches = _batches(tape, abilities.minibatches(part.ambiguity), rng, size, adaptive)
            self._parts.append((index, part, tape, batches))
        self._affine = oracle.loss.is_affine()
        # Where the terms enter the loss linearly, their weights need no estimate of their values.
        self._tracks = not self._affine and term_weights(model) is None
        self._terms, self._count = np.zeros(len(model.terms)), 0
        self._outer: tuple[Any, ...] = ()
        self._adaptive, self._origin = adaptive, np.zeros(self.n)
        self._drift = np.zeros((2 * len(self._parts), self.n))

    def restart(self, x: Array, terms: Array) -> Array:
        """Return z for this x, with the best multipliers."""
        multipliers = []
        for k, (_, part, _, _) in enumerate(self._parts):
            costs = self._oracle.costs[part].costs(x)
            multiplier, threshold = part.multipliers(costs, self._oracle.sets[part])
            multipliers += [multiplier or 0.0, threshold]
            if self._adaptive:
                self._drift[2 * k : 2 * k + 2] = self._slopes(part, x, costs, multiplier, threshold)
        self._origin, self._terms, self._count = x.copy(), terms.copy(), 0
        self._outer = self._oracle.outer(x, terms)
        return np.concatenate([x, multipliers])

    def _slopes(
        self, part: PartOnPoints, x: Array, costs: Array, multiplier: float | None, threshold: float
    ) -> Array:
        """Return how the best lambda and beta move with x: as the costs near them do."""
        ambiguity, slopes = self._oracle.sets[part], np.zeros((2, self.n))
        worst = part.worst(costs, ambiguity)[0]
        width = NEAR * mean_deviation(costs, worst) + FLOAT_NOISE * np.abs(costs).max()

        def slope_at(level: float) -> Array:
            near = ambiguity.most_masses(worst) * (np.abs(costs - level) <= width)
            return self._oracle.costs[part].gradient(x, near / (near.sum() or 1.0))

        if part.level is not None:
            slopes[1] = slope_at(threshold)
        if multiplier is not None and (part.level is None or multiplier > 0):
            slopes[0] = slope_at(threshold + multiplier) - slopes[1]
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def term_of_multipliers(self) -> Array:
        return np.repeat([index for index, *_ in self._parts], 2).astype(int)

    def gradient(self, z: Array) -> Array:
        x, gradient, at = z[: self.n], np.zeros(len(z)), 0
        levels, along_x, along_levels = z[self.n :], gradient[: self.n], gradient[self.n :]
        levels = levels + self._drift.dot(x - self._origin)
        _, direct, through = self._outer if self._affine else self._oracle.outer(x, self._terms)
        along_x += direct
        estimates = np.zeros(len(self._terms)) if self._tracks else None
        for index, part, tape, batches in self._parts:
            bound, lower, upper = next(batches)
            values = tape.forward(bound, x)
            costs, weight = tape.costs(values, len(lower)), through[index]
            multiplier, beta, share = levels[at], 0.0, 1.0
            if part.level is not None:
                beta, share = levels[at + 1], 1 - part.level
                costs = np.maximum(costs - beta, 0.0)
            masses = np.where(costs < multiplier, lower, upper)
            along_levels[at] = weight / share * (1 - masses.sum())
            if estimates is not None:
                estimates[index] += beta + (multiplier + masses @ (costs - multiplier)) / share
            if part.level is not None:
                masses = masses * (costs > 0) / share
                along_levels[at + 1] = weight * (1 - masses.sum())
            along_x += weight * tape.gradient(values, masses)
            at += 2
        along_x += along_levels.dot(self._drift)
        if estimates is not None:
            self._count += 1
            self._terms += (estimates - self._terms) / np.sqrt(self._count + 1)
        return gradient


def _batches(
    tape: Tape, draw: Any, rng: np.random.Generator, size: int, stratify: bool
) -> Iterator[tuple[Values, Array, Array]]:
    """Yield the tape's values on each minibatch, with its lower and upper masses.

    Many batches are drawn at once, since each call to NumPy costs more than its arithmetic.
    """
    count = max(1, POINTS_PER_DRAW // size)
    while True:
        points, lower, upper = draw(rng, count, size, stratify)
        bound, drawn = tape.bind(points), len(points) // count
        for start in range(0, len(points), drawn):
            rows = slice(start, start + drawn)
            yield tape.rows(bound, rows), lower[rows], upper[rows]
