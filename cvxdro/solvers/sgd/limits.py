"""Multipliers of the worst-case constraints, which the repair meets after each round."""

import numpy as np

from cvxdro.inputs import Array
from cvxdro.solvers.cuts.oracle import Trial
from cvxdro.tolerances import PRECISION, TINY

MOST_PULL = 3.0  # times the multiplier that would just stop the descent
LEARNING_RATE = 0.2  # the share of the way from μ to the present multiplier, at each refresh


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
