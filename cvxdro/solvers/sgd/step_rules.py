"""Two ways to choose the steps of the stochastic subgradient method.

Each runs a number of steps and returns the exact `Trial` at the decision that it would report.
"""

from typing import Any

import numpy as np

from cvxdro.inputs import Array
from cvxdro.solvers.cuts.oracle import Trial
from cvxdro.solvers.sgd.limits import Correction
from cvxdro.solvers.sgd.minibatch import StochasticObjective
from cvxdro.solvers.sgd.projection import Projection

FIRST_SLOPE = 1e-6  # of the largest effect: AdaGrad's sums start here, so that none is zero


class StepRule:
    def __init__(
        self, objective: StochasticObjective, settle: Correction, project: Projection, start: Trial
    ) -> None:
        self.objective, self.settle, self.project, self.trial = objective, settle, project, start
        self.z = objective.restart(start)
        self.searching = False  # still finding the scale, so longer runs would be wasted
        with np.errstate(all="ignore"):
            probes = np.nan_to_num(
                [objective.gradient(self.z) for _ in range(8)], posinf=0, neginf=0
            )
        self.slopes = np.sqrt(np.mean(probes**2, axis=0))
        felt = self.slopes[: objective.n]
        # An entry that the loss does not feel may still be felt by a constraint.
        limited = np.abs(start.normals / start.excess_units[:, None]).max(axis=0, initial=0.0)
        felt = np.where(felt > 0, felt, start.unit * limited)
        # The distance over which each entry changes the loss by as much as the outcome does.
        self.radius = np.divide(
            start.unit, felt, out=np.maximum(np.abs(start.x), 1.0), where=felt > 0
        )

    def run(self, steps: int) -> Trial:
        raise NotImplementedError


class Adaptive(StepRule):
    """AdaGrad with a radius for each entry, averaged with weights k, and restarted.

    A restart sets each radius to about the distance that its entry has just moved. The radii so
    grow while the optimum is far and shrink near it, whatever the units or the origin.

    The part of the subgradient that the constraints absorb is left out of AdaGrad's sums. On a
    simplex it dwarfs the rest, and would make the steps along the simplex far too short.
    """

    _normal: Array | float = 0.0

    def run(self, steps: int) -> Trial:
        n, start = self.objective.n, self.trial
        effect = self.radius * self.slopes[:n]
        # The multipliers must keep up with the costs as x moves.
        owners = self.objective.term_of_multipliers()
        shifts = np.linalg.norm(effect) / start.unit
        radius = np.concatenate([self.radius, start.term_units[owners] * (0.1 + shifts)])
        squares = (FIRST_SLOPE * (effect.max(initial=0.0) or start.unit) / radius) ** 2
        average = self._average(self.objective.restart(start, self.radius), radius, squares, steps)
        trial = None if average is None else self.settle(average[:n], self.radius)
        self.searching = trial is None or abs(trial.loss - start.loss) > 0.3 * start.unit
        if trial is None:
            self.radius = self.radius / 8
            return start
        self.slopes = np.sqrt(squares / steps)
        moved = np.abs(trial.x - start.x)
        if trial.loss <= start.loss:
            self.trial, radius = trial, np.clip(0.7 * moved, self.radius / 4, 8 * self.radius)
        else:
            radius = self.radius / (8 if trial.loss - start.loss > start.unit else 2)
        # An entry resting on its bound must stay able to leave it.
        effect = radius * self.slopes[:n]
        self.radius = np.minimum(
            np.maximum(radius, 0.05 * effect.max() / self.slopes[:n]), 8 * self.radius
        )
        return self.trial

    def _average(self, z: Array, radius: Array, squares: Array, steps: int) -> Array | None:
        n, origin = self.objective.n, z
        total, normal, blocked = np.zeros(len(z)), self._normal, np.zeros(len(z))
        squares += (0.03 * normal) ** 2
        with np.errstate(all="ignore"):
            for k in range(1, steps + 1):
                gradient = self.objective.gradient(z)
                squares += (gradient - normal) ** 2
                sizes = radius / np.sqrt(squares)
                z = z - sizes * gradient
                # A sum is the cheapest test for a NaN, which marks a step out of the domain.
                nearest = self.project(z[:n], sizes[:n], self.radius) if z.sum() < np.inf else None
                if nearest is None:
                    return None
                if 2 * k > steps and k % 2:
                    blocked[:n] += (nearest - z[:n]) / sizes[:n]
                z[:n] = nearest
                total += k * (z - origin)
        self._normal = blocked / max(1, steps // 4)
        return origin + total / (steps * (steps + 1) / 2)


class Published(StepRule):
    """One step sqrt(2) D / (M sqrt(k)) for x and lambda alike, averaged with those weights."""

    def __init__(
        self,
        objective: StochasticObjective,
        settle: Correction,
        project: Projection,
        start: Trial,
        distance: float | None,
        gradient_bound: float | None,
    ) -> None:
        super().__init__(objective, settle, project, start)
        if distance is None:
            start = self.trial = self._downhill(start)
            self.z = objective.restart(start)
            # As far as it takes to remove the whole loss, in lambda and at the starting slopes.
            size = max(abs(start.loss), start.unit)
            reach = size / (np.linalg.norm(self.slopes[: objective.n]) or np.inf)
            distance = float(np.hypot(size, reach) / np.sqrt(2))
        self._first_step = np.sqrt(2) * distance / (gradient_bound or self._steepest(distance))
        objective.restart(start, self.radius)
        self._k, self._weight, self._total = 0, 0.0, np.zeros(objective.n)

    def _downhill(self, start: Trial) -> Trial:
        """Return a start within a factor of two of the lowest point along the first slope.

        D is estimated from the loss there, and one step size cannot make up for a poor estimate.
        """
        with np.errstate(all="ignore"):
            direction = -np.sign(self.objective.gradient(self.z)[: len(start.x)]) * self.radius
        best = start
        for length in 2.0 ** np.arange(-2, 40):
            x = self.project(start.x + length * direction, self.radius, self.radius)
            trial = None if x is None else self.settle(x, self.radius)
            if trial is None or not trial.loss < best.loss:
                break
            best = trial
        return best

    def _steepest(self, distance: float) -> float:
        """Return the longest subgradient at the start and a `distance` to either side."""
        lengths: list[Any] = [np.linalg.norm(self.slopes)]
        with np.errstate(all="ignore"):
            direction = np.sign(self.objective.gradient(self.z)) * distance / np.sqrt(len(self.z))
            for z in (self._feasible(self.z + sign * direction, distance) for sign in (1, -1)):
                lengths.append(np.nan if z is None else np.linalg.norm(self.objective.gradient(z)))
        return float(max(filter(np.isfinite, lengths))) or 1.0

    def _feasible(self, z: Array, size: float) -> Array | None:
        n = self.objective.n
        sizes = np.full(n, size)
        nearest = self.project(z[:n], sizes, sizes) if np.isfinite(z).all() else None
        return None if nearest is None else np.concatenate([nearest, z[n:]])

    def run(self, steps: int) -> Trial:
        n = self.objective.n
        with np.errstate(all="ignore"):
            for _ in range(steps):
                self._k += 1
                size = self._first_step / np.sqrt(self._k)
                self._weight += size
                self._total += size * self.z[:n]
                z = self._feasible(self.z - size * self.objective.gradient(self.z), size)
                self.z = self.z if z is None else z
        self.trial = self.settle(self._total / self._weight, self.radius) or self.trial
        return self.trial
