"""Estimates of what Algorithm 3 must be told: its first λ, and the D and M of its step."""

from functools import cached_property
from typing import Any

import numpy as np

from cvxdro.inputs import Array
from cvxdro.solvers.cuts.oracle import Trial
from cvxdro.solvers.first_order.setting import Setting
from cvxdro.solvers.sgd.lagrangian import Lagrangian
from cvxdro.tolerances import scale_of

BATCHES = 8


class Probes:
    """Looks at the model near the start, when first asked. It never moves the start.

    It has draws of its own, so a run that is given its estimates takes the very same steps.
    """

    def __init__(self, setting: Setting, seed: int, size: int, stratify: bool) -> None:
        self._setting, self._size, self._stratify = setting, size, stratify
        self._start, self._rng = setting.start, np.random.default_rng([seed, 4])

    @cached_property
    def _subgradients(self) -> Lagrangian:
        return Lagrangian(self._setting, self._size, self._stratify)

    def _gradient(self, x: Array, multipliers: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.concatenate(self._subgradients(x, multipliers, self._rng, self._size))

    @cached_property
    def _at_the_start(self) -> Array:
        """Some subgradients at the start and its best multipliers, one in each row."""
        multipliers = self._subgradients.best_multipliers(self._start.x)
        found = [self._gradient(self._start.x, multipliers) for _ in range(BATCHES)]
        return np.nan_to_num(found, posinf=0, neginf=0)

    @cached_property
    def slopes(self) -> Array:
        """The root mean square of each entry of the subgradient."""
        return np.sqrt(np.mean(self._at_the_start**2, axis=0))

    @cached_property
    def radius(self) -> Array:
        """The distance over which each entry of x changes the loss as much as the outcome does."""
        start = self._start
        felt = self.slopes[: len(start.x)]
        # An entry that the loss does not feel may still be felt by a constraint.
        limited = np.abs(start.normals / start.excess_units[:, None]).max(axis=0, initial=0.0)
        felt = np.where(felt > 0, felt, start.unit * limited)
        return np.divide(start.unit, felt, out=np.maximum(np.abs(start.x), 1.0), where=felt > 0)

    @cached_property
    def guess(self) -> Trial:
        """A rough guess at the optimum: the lowest point along the first slope."""
        best, (exact, _, start, project) = self._start, self._setting
        direction = -np.sign(self._at_the_start.mean(axis=0)[: len(start.x)]) * self.radius
        for length in 2.0 ** np.arange(-2, 40):
            x = project(start.x + length * direction, self.radius)
            trial = exact.feasible_near(x, self.radius)
            if trial is None or not trial.loss < best.loss:
                break
            best = trial
        return best

    @cached_property
    def multipliers(self) -> Array:
        """The best at the guess. At a poor start they are far too high, and would fall slowly."""
        return self._subgradients.best_multipliers(self.guess.x)

    def distance(self, multipliers: Array) -> float:
        """Return D, from the way to the guess and the loss that is left there."""
        way = np.r_[self.guess.x - self._start.x, self.multipliers - multipliers]
        left = scale_of(self.guess.loss, self.guess.unit)
        reach = left / (np.linalg.norm(self.slopes[: len(self._start.x)]) or np.inf)
        return float(np.linalg.norm(np.r_[way, left, reach]) / np.sqrt(2)) or 1.0

    def gradient_bound(self, multipliers: Array, distance: float) -> float:
        """Return M: the longest subgradient at the start, and a `distance` to either side."""
        z, n = np.r_[self._start.x, multipliers], len(self._start.x)
        signs = np.sign(np.nan_to_num(self._gradient(z[:n], z[n:])))
        lengths: list[Any] = [np.linalg.norm(self.slopes)]
        for moved in (z + side * signs * distance / np.sqrt(len(z)) for side in (1, -1)):
            # This works out the constraints afresh, whose penalty may be the steepest of all.
            self._subgradients.restart(self.guess, self.radius)
            slope = self._gradient(self._setting.project(moved[:n]), moved[n:])
            lengths.append(np.linalg.norm(slope))
        return float(max(filter(np.isfinite, lengths))) or 1.0
