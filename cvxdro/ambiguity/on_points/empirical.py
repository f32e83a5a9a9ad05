"""The empirical distribution, as a set of one."""

from collections.abc import Collection

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro.ambiguity.abilities import Minibatches, drawn_rows
from cvxdro.ambiguity.base import Majorant, PointAmbiguity, Step, frozen
from cvxdro.ambiguity.distribution import Distribution, on_rows
from cvxdro.inputs import Array, as_weights
from cvxdro.inputs.observations import observed, without_weightless
from cvxdro.inputs.recipe import remembers_its_options


class EmpiricalAmbiguity(PointAmbiguity):
    """The samples' own distribution. Its optimal value is an optimistic estimate, not a bound.

    Parameters
    ----------
    samples : array of shape (N,) or (N, m)
        Independent observations, one in each row.
    weights : array or parameter of shape (N,), optional
        How much each sample counts. They are scaled to sum to 1, and are equal by default. A row of
        weight 0 is no outcome.

    See Also
    --------
    fit_and_certify : Gives its decision a bound, from held-out rows.
    DivergenceAmbiguity : Lets the weights change.

    Examples
    --------
    >>> import cvxdro as dro
    >>> dro.EmpiricalAmbiguity([3, 1, 2])
    EmpiricalAmbiguity(3 samples)
    """

    only_at_points = ranks_alone = True

    @remembers_its_options
    def __init__(self, samples: ArrayLike, *, weights: ArrayLike | None = None) -> None:
        self._rows, self.data = observed(samples, weights=weights, at_least=1)
        self.points = without_weightless(self._rows, self.data.weights)
        self.support = self.points.min(axis=0), self.points.max(axis=0)
        self.weights = frozen(as_weights(self.data.weights, len(self.points)))
        self.lower_mass = self.upper_mass = self.weights

    def worst_case(self, costs: Array) -> Array:
        return self.lower_mass.copy()

    def distribution(self, probabilities: Array) -> Distribution:
        return on_rows(self._rows, self.points, probabilities)

    def nominal_risk(self, risk: float) -> float:
        return risk

    def majorant(self, cases: Collection[int]) -> Majorant:
        epigraph = cp.Variable(len(self.points), name="f")
        return Majorant(epigraph, self.lower_mass @ epigraph, [])

    @property
    def minibatches(self) -> Minibatches:
        def batches(
            rng: np.random.Generator, count: int, size: int, stratify: bool
        ) -> tuple[Array, Array, Array]:
            n, total = len(self.points), count * size
            if stratify and n <= size:  # one pass is exact, and evaluates no sample twice
                rows = np.tile(np.arange(n), count)
                return self.points[rows], self.weights[rows], self.weights[rows]
            if np.ptp(self.weights):
                rows = drawn_rows(self.weights, rng, count, size, stratify)
            elif stratify and n <= total:
                passes = np.tile(np.arange(n), (-(-total // n), 1))
                rows = rng.permuted(passes, axis=1).ravel()[:total]
            else:
                rows = rng.integers(n, size=total)
            masses = np.full(total, 1 / size)
            return self.points[rows], masses, masses

        return batches

    def derivation(self) -> list[Step]:
        n = len(self.points)
        return [
            Step(
                f"The set holds one distribution, so this is the mean over the {n:,} samples",
                "Σ p_i f(x, ξ_i)" if np.ptp(self.weights) else "(1/N) Σ f(x, ξ_i)",
                rf"\sum_{{i=1}}^{{{n}}} p_i\, f(x, \xi_i)",
            )
        ]

    def __repr__(self) -> str:
        return f"EmpiricalAmbiguity({len(self.points)} samples)"
