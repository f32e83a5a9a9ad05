"""The steps of the stochastic subgradient method: the paper's Algorithm 3, and our adaptive rule.

`run` takes a number of steps and returns their average. `settle` turns that into the exact `Trial`
at the decision which the rule would report.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from cvxdro.errors import ModelError
from cvxdro.inputs import Array, as_positive
from cvxdro.solvers.cuts.oracle import Trial
from cvxdro.solvers.first_order.minibatch import StochasticObjective
from cvxdro.solvers.first_order.projection import Projection
from cvxdro.solvers.result import Iterate
from cvxdro.tolerances import scale_of

FIRST_SLOPE = 1e-6  # of the largest effect: AdaGrad's sums start here, so that none is zero


# It is given a function that makes the iterate, and returns whether to stop.
Watcher = Callable[[Callable[[], Iterate]], bool] | None


class StepRule:
    """`z` is x, followed by lambda and CVaR's threshold for each part."""

    def __init__(
        self,
        objective: StochasticObjective,
        correct: Callable[[Array, Array], Trial | None],
        project: Projection,
        start: Trial,
        multipliers: Array | None,
    ) -> None:
        self.objective, self.correct, self.project, self.trial = objective, correct, project, start
        self.z, self.steps_taken = objective.restart(start), 0
        self._multipliers_given = multipliers is not None
        if multipliers is not None:
            self.z[objective.n :: 2] = multipliers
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

    def run(self, steps: int, watch: Watcher) -> Array | None:
        raise NotImplementedError

    def settle(self, average: Array | None) -> Trial:
        raise NotImplementedError

    def _iterate(self, step: Any, z: Array, average: Array) -> Iterate:
        objective, n = self.objective, self.objective.n
        return Iterate.of(
            objective.model, self.steps_taken, step, z[:n], average[:n], objective.multipliers(z)
        )


class Adaptive(StepRule):
    """AdaGrad with a radius for each entry, averaged with weights k, and restarted.

    A restart sets each radius to about the distance that its entry has just moved. The radii so
    grow while the optimum is far and shrink near it, whatever the units or the origin.

    The part of the subgradient that the constraints absorb is left out of AdaGrad's sums. On a
    simplex it dwarfs the rest, and would make the steps along the simplex far too short.
    """

    _normal: Array | float = 0.0

    def run(self, steps: int, watch: Watcher) -> Array | None:
        n, start = self.objective.n, self.trial
        effect = self.radius * self.slopes[:n]
        # The multipliers must keep up with the costs as x moves.
        owners = self.objective.term_of_multipliers()
        shifts = np.linalg.norm(effect) / start.unit
        radius = np.concatenate([self.radius, start.term_units[owners] * (0.1 + shifts)])
        squares = (FIRST_SLOPE * (effect.max(initial=0.0) or start.unit) / radius) ** 2
        z = self.objective.restart(start, self.radius)
        average = self._average(z if self.steps_taken else self.z, radius, squares, steps, watch)
        self._latest_slopes = np.sqrt(squares / steps)
        return average

    def settle(self, average: Array | None) -> Trial:
        n, start = self.objective.n, self.trial
        trial = None if average is None else self.correct(average[:n], self.radius)
        self.searching = trial is None or abs(trial.loss - start.loss) > 0.3 * start.unit
        if trial is None:
            self.radius = self.radius / 8
            return start
        self.slopes = self._latest_slopes
        moved = np.abs(trial.x - start.x)
        if trial.loss <= start.loss:
            self.trial, radius = trial, np.clip(0.7 * moved, self.radius / 4, 8 * self.radius)
        else:
            radius = self.radius / (8 if trial.loss - start.loss > start.unit else 2)
        # An entry resting on its bound must stay able to leave it.
        effect = radius * self.slopes[:n]
        with np.errstate(all="ignore"):
            least = 0.05 * effect.max() / self.slopes[:n]
        self.radius = np.minimum(np.fmax(radius, least), 8 * self.radius)
        return self.trial

    def _average(
        self, z: Array, radius: Array, squares: Array, steps: int, watch: Watcher
    ) -> Array | None:
        n, origin = self.objective.n, z
        total, normal, blocked = np.zeros(len(z)), self._normal, np.zeros(len(z))
        squares += (0.03 * normal) ** 2
        with np.errstate(all="ignore"):
            for k in range(1, steps + 1):
                gradient = self.objective.gradient(z)
                self.steps_taken += 1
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
                if watch and watch(
                    partial(self._iterate, sizes[:n], z, origin + total / (k * (k + 1) / 2))
                ):
                    break
        self._normal = blocked / max(1, steps // 4)
        return origin + total / (k * (k + 1) / 2)


class Algorithm3(StepRule):
    """Algorithm 3 of Chen, Lin and Xu, with the step `step(k)` for x and lambda alike.

    x ← Proj(x − η_k g_x),    λ ← λ − η_k g_λ,    and the result is Σ η_k x_k / Σ η_k.
    """

    def __init__(self, *shared: Any, step: Callable[[int], float]) -> None:
        super().__init__(*shared)
        self._step, self._weight, self._total = step, 0.0, np.zeros(self.objective.n)
        self._probed = self._lowest_along_the_slope()
        # The best λ at a poor x is far too high, and one step size would take long to lower it.
        self._probed_z, n = self.objective.restart(self._probed), self.objective.n
        self.z[n + 1 :: 2] = self._probed_z[n + 1 :: 2]
        if not self._multipliers_given:
            self.z[n::2] = self._probed_z[n::2]
        self.objective.restart(self.trial, self.radius)

    def _lowest_along_the_slope(self) -> Trial:
        """Return a rough guess at the optimum. It is only looked at, and x does not go there."""
        best = self.trial
        with np.errstate(all="ignore"):
            direction = -np.sign(self.objective.gradient(self.z)[: len(best.x)]) * self.radius
        for length in 2.0 ** np.arange(-2, 40):
            x = self.project(self.trial.x + length * direction, self.radius, self.radius)
            trial = None if x is None else self.correct(x, self.radius)
            if trial is None or not trial.loss < best.loss:
                break
            best = trial
        return best

    def run(self, steps: int, watch: Watcher) -> Array | None:
        for _ in range(steps):
            k = self.steps_taken = self.steps_taken + 1
            eta = as_positive(self._step(k), f"step({k})")
            self._total += eta * self.z[: self.objective.n]
            self._weight += eta
            with np.errstate(all="ignore"):
                z = self._projected(self.z - eta * self.objective.gradient(self.z), eta)
            if z is None:
                raise ModelError(
                    f"Step {k} of Algorithm 3 met a subgradient that is not finite, or could not "
                    'be projected. Use a shorter step, bound the variables, or use step="adaptive".'
                )
            self.z = z
            if watch and watch(partial(self._iterate, eta, z, self._total / self._weight)):
                break
        return self._total / self._weight

    def settle(self, average: Array | None) -> Trial:
        assert average is not None
        self.trial = self.correct(average, self.radius) or self.trial
        return self.trial

    def _projected(self, z: Array, size: float) -> Array | None:
        n = self.objective.n
        sizes = np.full(n, size)
        nearest = self.project(z[:n], sizes, sizes) if np.isfinite(z).all() else None
        return None if nearest is None else np.concatenate([nearest, z[n:]])


class Published(Algorithm3):
    """The paper's step √2 D / (M √k).

    D² bounds half the squared distance to the optimum, and M² the mean squared subgradient. If
    they are not given, probes estimate them. The probes never move the start.
    """

    def __init__(
        self, *shared: Any, distance: float | None = None, gradient_bound: float | None = None
    ) -> None:
        super().__init__(*shared, step=lambda k: first / np.sqrt(k))
        distance = distance or self._distance()
        first = np.sqrt(2) * distance / (gradient_bound or self._steepest(distance))
        self.objective.restart(self.trial, self.radius)

    def _distance(self) -> float:
        """Return D from the way to the probed point, and the loss that is left there."""
        moved = np.linalg.norm(self._probed_z - self.z)
        left = scale_of(self._probed.loss, self._probed.unit)
        reach = left / (np.linalg.norm(self.slopes[: self.objective.n]) or np.inf)
        return float(np.linalg.norm(np.array([moved, left, reach])) / np.sqrt(2))

    def _steepest(self, distance: float) -> float:
        """Return M: the longest subgradient at the start and a `distance` to either side."""
        lengths: list[Any] = [np.linalg.norm(self.slopes)]
        with np.errstate(all="ignore"):
            direction = np.sign(self.objective.gradient(self.z)) * distance / np.sqrt(len(self.z))
            for z in (self._projected(self.z + sign * direction, distance) for sign in (1, -1)):
                lengths.append(np.nan if z is None else np.linalg.norm(self.objective.gradient(z)))
        return float(max(filter(np.isfinite, lengths))) or 1.0
