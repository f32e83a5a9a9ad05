"""Worst-case constraints: priced during the steps, and met exactly after each round."""

import cvxpy as cp
import numpy as np

from cvxdro.inputs import Array
from cvxdro.solvers.cuts.feasible_set import FeasibleSet
from cvxdro.solvers.cuts.oracle import Oracle, Trial
from cvxdro.tolerances import PRECISION, TINY

MOST_CORRECTIONS = 30
INSIDE = 0.05  # of a violation: how far inside the constraints a correction aims
LEARNING_RATE = 0.2  # the share of the way from a multiplier to its price, at each refresh


class Prices:
    """The augmented Lagrangian's price max(0, μ + ρ g(x)) on each constraint g(x) ≤ 0.

    Between two exact evaluations g is taken as linear, so that a price has no sampling noise.
    """

    def __init__(self, start: Trial) -> None:
        self.at = start
        self._multipliers, self._penalties = np.zeros((2, len(start.excess)))
        self._normals = start.normals

    def rescale(self, trial: Trial, radius: Array, descent: Array) -> None:
        """Set ρ so that a move of one radius changes a price by what would stop the descent."""
        pulls = np.linalg.norm(trial.normals * radius, axis=1)
        # Well inside, a constraint may be flat. Its slack then says how much it can change.
        pulls = np.maximum(np.maximum(pulls, np.abs(trial.excess)), PRECISION * trial.excess_units)
        self._penalties = np.linalg.norm(descent * radius) / np.maximum(pulls**2, TINY)
        self.at, self._normals = trial, trial.normals

    def refresh(self, trial: Trial) -> None:
        self.at, self._normals = trial, trial.normals
        self._multipliers += LEARNING_RATE * (self(trial.x) - self._multipliers)

    def __call__(self, x: Array) -> Array:
        excess = self.at.excess + self._normals @ (x - self.at.x)
        return np.maximum(self._multipliers + self._penalties * excess, 0.0)


class Correction:
    """Moves a point a short way, into the worst-case constraints, by projecting on their cuts."""

    def __init__(self, oracle: Oracle, constraints: list[cp.Constraint]) -> None:
        self._oracle = oracle
        limited = oracle.model.robust_constraints
        self._region = FeasibleSet(oracle.model.variables, constraints) if limited else None

    def __call__(self, x: Array, scale: Array) -> Trial | None:
        """Return the trial at a feasible point near x, or None. `scale` is a typical move."""
        rows, limits = np.zeros((0, len(x))), np.zeros(0)
        for _ in range(MOST_CORRECTIONS):
            trial = self._oracle(x)
            if trial is None or self._region is None or trial.violation <= PRECISION:
                return trial
            rows = np.vstack([rows, trial.normals])
            limits = np.r_[limits, trial.normals @ x - trial.excess]
            margins = np.resize(INSIDE * trial.violation * trial.excess_units, len(limits))
            felt = rows.any(axis=1)
            answers = (
                self._region.minimise(
                    x, scale, squares=np.ones(len(x)), rows=rows[felt], limits=each[felt]
                )
                for each in (limits - margins, limits)
            )
            answer = next((each for each in answers if each.feasible), None)
            if answer is None:
                return None
            x = answer.point
        return None
