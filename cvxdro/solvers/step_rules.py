"""Two ways to choose the steps of the stochastic subgradient method.

Each runs a number of steps and returns the exact `Trial` at the decision that it would report.
"""

import numpy as np

from cvxdro.inputs import Array
from cvxdro.solvers.minibatch import StochasticObjective
from cvxdro.solvers.oracle import Oracle, Trial
from cvxdro.solvers.projection import Projection


class StepRule:
    def __init__(
        self, objective: StochasticObjective, oracle: Oracle, project: Projection, start: Trial
    ) -> None:
        self.objective, self.oracle, self.project, self.trial = objective, oracle, project, start
        self.z = objective.restart(start.x, start.terms)
        self.searching = False  # still finding the scale, so longer runs would be wasted
        with np.errstate(all="ignore"):
            probes = np.nan_to_num(
                [objective.gradient(self.z) for _ in range(8)], posinf=0, neginf=0
            )
        self.slopes = np.sqrt(np.mean(probes**2, axis=0))
        felt = self.slopes[: objective.n]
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
    """

    def run(self, steps: int) -> Trial:
        n, start = self.objective.n, self.trial
        effect = self.radius * self.slopes[:n]
        # The multipliers must keep up with the costs as x moves.
        owners = self.objective.term_of_multipliers()
        shifts = np.linalg.norm(effect) / start.unit
        radius = np.concatenate([self.radius, start.term_units[owners] * (0.1 + shifts)])
        squares = (1e-6 * (effect.max(initial=0.0) or start.unit) / radius) ** 2
        average = self._average(
            self.objective.restart(start.x, start.terms), radius, squares, steps
        )
        trial = None if average is None else self.oracle(average[:n])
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
        n, total, origin = self.objective.n, np.zeros(len(z)), z
        with np.errstate(all="ignore"):
            for k in range(1, steps + 1):
                gradient = self.objective.gradient(z)
                squares += gradient * gradient
                sizes = radius / np.sqrt(squares)
                z = z - sizes * gradient
                # A sum is the cheapest test for a NaN, which marks a step out of the domain.
                nearest = self.project(z[:n], sizes[:n], self.radius) if z.sum() < np.inf else None
                if nearest is None:
                    return None
                z[:n] = nearest
                total += k * (z - origin)
        return origin + total / (steps * (steps + 1) / 2)


class Published(StepRule):
    """One step sqrt(2) D / (M sqrt(k)) for x and lambda alike, averaged with those weights."""

    def __init__(
        self,
        objective: StochasticObjective,
        oracle: Oracle,
        project: Projection,
        start: Trial,
        distance: float | None,
        gradient_bound: float | None,
    ) -> None:
        super().__init__(objective, oracle, project, start)
        # Left out, D is what it takes to remove the whole loss at the starting slopes.
        size = max(abs(start.loss), start.unit)
        guess = np.hypot(size, size / (np.linalg.norm(self.slopes[: objective.n]) or np.inf))
        bound = gradient_bound or float(np.linalg.norm(self.slopes)) or 1.0
        self._first_step = np.sqrt(2) * (distance or guess / np.sqrt(2)) / bound
        self._k, self._weight, self._total = 0, 0.0, np.zeros(objective.n)

    def run(self, steps: int) -> Trial:
        n = self.objective.n
        with np.errstate(all="ignore"):
            for _ in range(steps):
                self._k += 1
                size = self._first_step / np.sqrt(self._k)
                self._weight += size
                self._total += size * self.z[:n]
                z = self.z - size * self.objective.gradient(self.z)
                sizes = np.full(n, size)
                nearest = self.project(z[:n], sizes, sizes) if np.isfinite(z).all() else None
                if nearest is not None:
                    self.z = np.concatenate([nearest, z[n:]])
        self.trial = self.oracle(self._total / self._weight) or self.trial
        return self.trial
