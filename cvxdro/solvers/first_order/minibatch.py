"""Stochastic subgradients of the dual objective, from fresh points."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.costs.tape import Tape, Values
from cvxdro.inputs import Array
from cvxdro.modeling.parts.base import mean_deviation
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.solvers.cuts.oracle import ExactOracle, Trial
from cvxdro.solvers.sgd.limits import ConstraintMultipliers
from cvxdro.tolerances import FLOAT_NOISE, TINY

POINTS_PER_DRAW = 8192
NEAR = 0.1  # of the costs' spread
FEWEST_STEPS = 8  # between two refreshes of the worst cases

Batch = tuple[Values, Array, Array]


class StochasticObjective:
    """The loss as a function of z = (x, then lambda and beta for each part).

    beta is CVaR's threshold; for a mean it stays unused.

    A set with bounds on its masses draws its own points. For any other, the points are drawn from
    its worst case, which is refreshed now and then. That gives a subgradient at a point a few steps
    back, and the error vanishes as the steps shorten.

    If `adaptive`, the points are stratified, and lambda and beta ride on the costs that they cut
    through: z holds their offsets from a linear function of x. That change of variables adds no
    bias. Without it, a cost that is flat in the outcome, such as a profit once stock has sold out,
    crosses them at all points at once whenever x moves, and the noise drowns the slope.
    """

    def __init__(
        self, oracle: ExactOracle, start: Trial, rng: np.random.Generator, size: int, adaptive: bool
    ) -> None:
        model = oracle.model
        self._oracle, self.model = oracle, model
        self.n = sum(variable.size for variable in model.variables)
        self._parts = [
            (k, part, Tape([part.cost], model.variables)) for k, part in model.parts_on_points()
        ]
        self._batches: dict[PartOnPoints, Iterator[Batch]] = {}
        self._refreshed = []
        for _, part, tape in self._parts:
            if draw := abilities.minibatches(part.ambiguity, published=not adaptive):
                self._batches[part] = _batches(tape, draw, rng, size, adaptive)
            else:
                self._refreshed.append((part, tape))
        self._rng, self._size, self._steps = rng, size, 0
        self._constraint_multipliers = (
            ConstraintMultipliers(start) if model.robust_constraints else None
        )
        # A refresh looks at every point, so the steps between two look at half as many.
        most = max((len(oracle.sets[part].points) for part, _ in self._refreshed), default=0)
        self._interval = max(FEWEST_STEPS, most // (2 * size))
        self._affine = oracle.loss.is_affine()
        # Where the terms enter the loss linearly, their weights need no estimate of their values.
        self._tracks = not self._affine and oracle.evaluator.as_solved.loss.weights is None
        self._terms, self._count = np.zeros(len(model.terms)), 0
        self._outer: tuple[Any, ...] = ()
        self._adaptive, self._origin = adaptive, np.zeros(self.n)
        self._has_multiplier = [False] * len(self._parts)
        self._drift = np.zeros((2 * len(self._parts), self.n))

    def restart(self, trial: Trial, radius: Array | None = None) -> Array:
        """Return z for the trial's x, with the best multipliers. `radius` is a typical move."""
        x, terms, self._steps = trial.x, trial.terms, 0
        multipliers = []
        for k, (_, part, _) in enumerate(self._parts):
            costs = self._oracle.costs[part].costs(x)
            multiplier, threshold = part.multipliers(costs, self._oracle.sets[part])
            self._has_multiplier[k] = multiplier is not None
            multipliers += [multiplier or 0.0, threshold]
            if self._adaptive:
                self._drift[2 * k : 2 * k + 2] = self._slopes(part, x, costs, multiplier, threshold)
        self._origin, self._terms, self._count = x.copy(), terms.copy(), 0
        self._outer = self._oracle.outer(x, terms)
        if self._constraint_multipliers and radius is not None:
            descent = np.abs(trial.loss_slope) + np.abs(self._outer[2] @ trial.slopes)
            self._constraint_multipliers.rescale(trial, radius, descent)
        return np.concatenate([x, multipliers])

    def _refresh(self, x: Array) -> None:
        """Work out the worst cases and the constraints at x. Outside the domain they stay."""
        for part, tape in self._refreshed:
            if (found := self._oracle.worst(part, x)) is not None:
                draw = _draws_from(self._oracle.sets[part].points, *found[:2])
                count = min(self._interval, max(1, POINTS_PER_DRAW // self._size))
                self._batches[part] = _batches(
                    tape, draw, self._rng, self._size, self._adaptive, count
                )
        if self._constraint_multipliers and (trial := self._oracle(x)) is not None:
            self._constraint_multipliers.refresh(trial)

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

    def multipliers(self, z: Array) -> list[float | None]:
        """Return each part's lambda at z, or None where its set has none."""
        levels = z[self.n :] + self._drift.dot(z[: self.n] - self._origin)
        return [
            float(level) if has else None for level, has in zip(levels[::2], self._has_multiplier)
        ]

    def term_of_multipliers(self) -> Array:
        return np.repeat([index for index, *_ in self._parts], 2).astype(int)

    def gradient(self, z: Array) -> Array:
        x, gradient, at = z[: self.n], np.zeros(len(z)), 0
        levels, along_x, along_levels = z[self.n :], gradient[: self.n], gradient[self.n :]
        levels = levels + self._drift.dot(x - self._origin)
        _, direct, through = self._outer if self._affine else self._oracle.outer(x, self._terms)
        if self._steps % self._interval == 0:
            self._refresh(x.copy())
        self._steps += 1
        if self._constraint_multipliers:
            multipliers = self._constraint_multipliers(x)
            direct = direct + multipliers @ self._constraint_multipliers.at.excess_slopes
            through = through + multipliers @ self._constraint_multipliers.at.excess_weights
        along_x += direct
        estimates = np.zeros(len(self._terms)) if self._tracks else None
        for index, part, tape in self._parts:
            bound, lower, upper = next(self._batches[part])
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


def _draws_from(points: Array, costs: Array, probabilities: Array) -> abilities.Minibatches:
    """Return minibatches from one distribution. Strata run from the lowest cost to the highest."""
    order = np.argsort(costs)

    def draw(
        rng: np.random.Generator, count: int, size: int, stratify: bool
    ) -> tuple[Array, Array, Array]:
        rows = order[
            abilities.drawn_rows(probabilities[order] + TINY, rng, count, size, stratify)[0]
        ]
        masses = np.full(len(rows), 1 / size)
        return points[rows], masses, masses

    return draw


def _batches(
    tape: Tape, draw: Any, rng: np.random.Generator, size: int, stratify: bool, count: int = 0
) -> Iterator[Batch]:
    """Yield the tape's values on each minibatch, with its lower and upper masses.

    Many batches are drawn at once, since each call to NumPy costs more than its arithmetic.
    """
    count = count or max(1, POINTS_PER_DRAW // size)
    while True:
        points, lower, upper = draw(rng, count, size, stratify)
        bound, drawn = tape.bind(points), len(points) // count
        for start in range(0, len(points), drawn):
            rows = slice(start, start + drawn)
            yield tape.rows(bound, rows), lower[rows], upper[rows]
