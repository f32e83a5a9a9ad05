"""The function that "sgd" descends: the loss, with a multiplier on each worst-case constraint."""

import numpy as np

from cvxdro.ambiguity import abilities
from cvxdro.inputs import Array
from cvxdro.solvers.cuts.oracle import Trial
from cvxdro.solvers.first_order.setting import Setting
from cvxdro.solvers.first_order.subgradients import Subgradients
from cvxdro.tolerances import PRECISION, TINY

MOST_PULL = 3.0  # times the multiplier that would just stop the descent
LEARNING_RATE = 0.2  # the share of the way from μ to the present multiplier, at each refresh
FEWEST_STEPS = 8  # between two exact evaluations


class Lagrangian(Subgradients):
    """What needs an exact evaluation is refreshed only now and then.

    That gives a subgradient at a point a few steps back, and the error vanishes as the steps
    shorten. The constraints are met by a repair after each round.
    """

    def __init__(self, setting: Setting, size: int, stratify: bool) -> None:
        exact, start = setting.exact, setting.start
        # A refresh looks at every point, so the steps between two look at half as many.
        undrawn = (each for each in exact.sets.values() if not abilities.minibatches(each))
        most = max((len(each.points) for each in undrawn), default=0)
        self._lag, self._steps = max(FEWEST_STEPS, most // (2 * size)), 0
        super().__init__(exact, start.x, stratify=stratify, lag=self._lag)
        self._constraints = ConstraintMultipliers(start) if len(start.excess) else None

    def restart(self, trial: Trial, radius: Array | None) -> None:
        """Go on from this trial. `radius` is a typical move, which any constraints need."""
        self._steps = 0
        self.minibatches.forget_worst_cases()
        if self._constraints and radius is not None:
            through = self.exact.outer(trial.x, trial.terms)[2]
            descent = np.abs(trial.loss_slope) + np.abs(through @ trial.slopes)
            self._constraints.rescale(trial, radius, descent)

    def refresh(self, x: Array) -> None:
        if self._steps % self._lag == 0:
            super().refresh(x)
            if self._constraints and (trial := self.exact(x.copy())) is not None:
                self._constraints.refresh(trial)
        self._steps += 1

    def outer_slopes(self, x: Array) -> tuple[Array, Array]:
        in_x, in_terms = super().outer_slopes(x)
        if not self._constraints:
            return in_x, in_terms
        multipliers, at = self._constraints(x), self._constraints.at
        return in_x + multipliers @ at.excess_slopes, in_terms + multipliers @ at.excess_weights


class ConstraintMultipliers:
    """The augmented Lagrangian's multiplier max(0, μ + ρ g(x)) on each constraint g(x) ≤ 0.

    Between two exact evaluations g is taken as linear, so that a multiplier has no sampling noise.
    """

    def __init__(self, start: Trial) -> None:
        self.at = start
        self._multipliers, self._penalties = np.zeros((2, len(start.excess)))
        self._normals = start.normals

    def rescale(self, trial: Trial, radius: Array, descent: Array) -> None:
        """Set ρ so that moving one radius changes a multiplier by what would stop the descent."""
        pulls = np.linalg.norm(trial.normals * radius, axis=1)
        # Well inside, a constraint may be flat. Its slack then says how much it can change.
        pulls = np.maximum(np.maximum(pulls, np.abs(trial.excess)), PRECISION * trial.excess_units)
        self._penalties = np.linalg.norm(descent * radius) / np.maximum(pulls**2, TINY)
        # A step far outside teaches a multiplier so high that it would take for ever to unlearn.
        self._multipliers = np.minimum(self._multipliers, MOST_PULL * self._penalties * pulls)
        self.at, self._normals = trial, trial.normals

    def refresh(self, trial: Trial) -> None:
        self.at, self._normals = trial, trial.normals
        self._multipliers += LEARNING_RATE * (self(trial.x) - self._multipliers)

    def __call__(self, x: Array) -> Array:
        excess = self.at.excess + self._normals @ (x - self.at.x)
        return np.maximum(self._multipliers + self._penalties * excess, 0.0)
