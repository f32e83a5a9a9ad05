"""The two ways in which "sgd" takes its steps: the paper's Algorithm 3, and our adaptive rule."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from cvxdro.errors import ModelError
from cvxdro.inputs import Array
from cvxdro.solvers.cuts.oracle import Trial
from cvxdro.solvers.first_order.oracle import NotFinite, Oracle
from cvxdro.solvers.first_order.setting import Setting
from cvxdro.solvers.sgd.algorithm_3 import Step, algorithm_3, published_step
from cvxdro.solvers.sgd.lagrangian import Lagrangian
from cvxdro.solvers.sgd.probes import Probes
from cvxdro.solvers.sgd.riding import RidingMultipliers

FIRST_SLOPE = 1e-6  # of the largest effect: AdaGrad's sums start here, so that none is zero

# It is given a function that makes the step, and returns whether to stop.
Watcher = Callable[[Callable[[], Step]], bool] | None


class StepRule:
    """`run` takes some steps and returns their average. `settle` makes a decision of that.

    `multipliers` are the first ones. If there are fewer than the model has, they are its λ's.
    """

    stratify = False
    searching = False  # still finding the scale, so longer runs would be wasted

    def __init__(self, setting: Setting, multipliers: Array | None, seed: int, size: int) -> None:
        self.setting, self.trial, self.steps_taken = setting, setting.start, 0
        self.rng, self.size = np.random.default_rng([seed, 3]), size
        self.subgradients = Lagrangian(setting, size, self.stratify)
        self.probes = Probes(setting, seed, size, self.stratify)
        self.constants: dict[str, Any] = {}  # the options that would repeat the run
        self._given = multipliers

    def _first_multipliers(self) -> Array:
        """Return those that were given, and for the rest the best at the start."""
        found = self.subgradients.best_multipliers(self.setting.start.x)
        if self._given is not None:
            found[: len(self._given)] = self._given
        return found

    def run(self, steps: int, watch: Watcher) -> Array | None:
        raise NotImplementedError

    def settle(self, average: Array | None) -> Trial:
        raise NotImplementedError


class Algorithm3(StepRule):
    """With no `step` it takes the published one. What is not given is probed."""

    def __init__(
        self,
        *shared: Any,
        step: Callable[[int], float] | None = None,
        distance: float | None = None,
        gradient_bound: float | None = None,
    ) -> None:
        super().__init__(*shared)
        lam = self.probes.multipliers if self._given is None else self._first_multipliers()
        if any(self.subgradients.has_lambda):
            self.constants["multiplier"] = float(lam[0]) if len(lam) == 1 else lam.tolist()
        if step is None:
            distance = distance or self.probes.distance(lam)
            gradient_bound = gradient_bound or self.probes.gradient_bound(lam, distance)
            self.constants |= {"distance": distance, "gradient_bound": gradient_bound}
            step = published_step(distance, gradient_bound)
        # The paper has no worst-case constraints, and their penalty needs a scale. It is taken near
        # the optimum, since well inside a constraint may be flat.
        self._metric = self.probes.radius if len(self.trial.excess) else None
        if self._metric is not None:
            self.subgradients.restart(self.probes.guess, self._metric)
        oracle = Oracle(self.setting, subgradients=self.subgradients)
        self._steps: Iterator[Step] = algorithm_3(oracle, lam, step, self.rng, self.size)

    def run(self, steps: int, watch: Watcher) -> Array:
        try:
            with np.errstate(all="ignore"):
                for step in islice(self._steps, steps):
                    self.steps_taken += 1
                    if watch and watch(lambda: step):  # noqa: B023 (it is called at once)
                        break
        except NotFinite as error:
            raise ModelError(
                f"Step {self.steps_taken + 1} of Algorithm 3 met a subgradient that is not finite: "
                "x has grown too large, or is on the edge of the cost's domain. Use a shorter "
                'step, keep x off that edge by a bound, or use step="adaptive".'
            ) from error
        return step.average

    def settle(self, average: Array | None) -> Trial:
        assert average is not None
        self.trial = self.setting.exact.feasible_near(average, self._metric) or self.trial
        return self.trial


class Adaptive(StepRule):
    """AdaGrad on z = (x, multipliers) with a radius for each entry, averaged with weights k.

    A restart sets each radius to about the distance that its entry has just moved. The radii so
    grow while the optimum is far and shrink near it, whatever the units or the origin.

    The part of the subgradient that the constraints absorb is left out of AdaGrad's sums. On a
    simplex it dwarfs the rest, and would make the steps along the simplex far too short.
    """

    stratify = True
    _normal: Array | float = 0.0

    def __init__(self, *shared: Any) -> None:
        super().__init__(*shared)
        self.slopes, self.radius = self.probes.slopes, self.probes.radius

    def run(self, steps: int, watch: Watcher) -> Array | None:
        n, start = len(self.radius), self.trial
        effect = self.radius * self.slopes[:n]
        # The multipliers must keep up with the costs as x moves.
        owners = self.subgradients.term_of_multipliers
        shifts = np.linalg.norm(effect) / start.unit
        radius = np.concatenate([self.radius, start.term_units[owners] * (0.1 + shifts)])
        squares = (FIRST_SLOPE * (effect.max(initial=0.0) or start.unit) / radius) ** 2
        self.subgradients.restart(start, self.radius)
        riding = RidingMultipliers(self.subgradients, start.x)
        z = np.r_[start.x, riding.best if self.steps_taken else self._first_multipliers()]
        average = self._average(riding, z, radius, squares, steps, watch)
        self._latest_slopes = np.sqrt(squares / steps)
        return average

    def settle(self, average: Array | None) -> Trial:
        n, start, exact = len(self.radius), self.trial, self.setting.exact
        trial = None if average is None else exact.feasible_near(average[:n], self.radius)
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
        self,
        riding: RidingMultipliers,
        z: Array,
        radius: Array,
        squares: Array,
        steps: int,
        watch: Watcher,
    ) -> Array | None:
        n, origin = len(self.radius), z
        total, normal, blocked = np.zeros(len(z)), self._normal, np.zeros(len(z))
        squares += (0.03 * normal) ** 2

        def average() -> Array:
            return origin + total / (k * (k + 1) / 2)

        def latest() -> Step:
            return Step(sizes[:n], z[:n], riding.multipliers(z), average()[:n])

        with np.errstate(all="ignore"):
            for k in range(1, steps + 1):
                gradient = riding.gradient(z, self.rng, self.size)
                self.steps_taken += 1
                squares += (gradient - normal) ** 2
                sizes = radius / np.sqrt(squares)
                z = z - sizes * gradient
                # A sum is the cheapest test for a NaN, which marks a step out of the domain.
                if not abs(z.sum()) < np.inf or not sizes.all():
                    return None
                nearest = self.setting.project(z[:n], sizes[:n])
                if 2 * k > steps and k % 2:
                    blocked[:n] += (nearest - z[:n]) / sizes[:n]
                z[:n] = nearest
                total += k * (z - origin)
                if watch and watch(latest):
                    break
        self._normal = blocked / max(1, steps // 4)
        return average()
