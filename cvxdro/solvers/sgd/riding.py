"""A change of variables in which λ and β move with the costs that they cut through."""

import numpy as np

from cvxdro.inputs import Array
from cvxdro.modeling.parts.base import mean_deviation
from cvxdro.solvers.first_order.subgradients import Subgradients
from cvxdro.tolerances import FLOAT_NOISE

NEAR = 0.1  # of the costs' spread


class RidingMultipliers:
    """z is x, and then each multiplier's offset from a linear function of x − `origin`.

    That adds no bias. Without it, a cost that is flat in the outcome, such as a profit once stock
    has sold out, crosses λ at all points at once whenever x moves, and the noise drowns the slope.
    """

    def __init__(self, subgradients: Subgradients, origin: Array) -> None:
        self._subgradients, self._origin, self._n = subgradients, origin, len(origin)
        self.best = subgradients.best_multipliers(origin)
        self._drift = np.zeros((len(self.best), self._n))
        for k in range(len(subgradients.parts)):
            self._set_drift(k)
        self._drift = np.nan_to_num(self._drift, posinf=0, neginf=0)

    def _set_drift(self, k: int) -> None:
        """Let one part's λ and β move as the costs near them do."""
        exact, (_, part) = self._subgradients.exact, self._subgradients.parts[k]
        ambiguity, costs = exact.sets[part], exact.costs[part].costs(self._origin)
        worst = part.worst(costs, ambiguity)[0]
        width = NEAR * mean_deviation(costs, worst) + FLOAT_NOISE * np.abs(costs).max()

        def slope_at(level: float) -> Array:
            near = ambiguity.most_masses(worst) * (np.abs(costs - level) <= width)
            return exact.costs[part].gradient(self._origin, near / (near.sum() or 1.0))

        lam, beta, with_beta = self.best[k], 0.0, np.zeros(self._n)
        if (at := self._subgradients.place_of_beta.get(k)) is not None:
            beta = self.best[at]
            self._drift[at] = with_beta = slope_at(beta)
        if self._subgradients.has_lambda[k] and (at is None or lam > 0):
            self._drift[k] = slope_at(beta + lam) - with_beta

    def multipliers(self, z: Array) -> Array:
        return z[self._n :] + self._drift.dot(z[: self._n] - self._origin)

    def gradient(self, z: Array, rng: np.random.Generator, size: int) -> Array:
        g_x, g_multipliers = self._subgradients(z[: self._n], self.multipliers(z), rng, size)
        return np.concatenate([g_x + g_multipliers.dot(self._drift), g_multipliers])
