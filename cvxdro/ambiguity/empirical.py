"""The empirical distribution, as a set of one."""

from collections.abc import Collection

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro.ambiguity.base import Majorant, Minibatches, PointAmbiguity, Step, frozen
from cvxdro.inputs import Array, as_samples
from cvxdro.inputs.columns import names_of


class EmpiricalAmbiguity(PointAmbiguity):
    """Mass 1/N on each sample. Its optimal value is an optimistic estimate, not a bound.

    Examples
    --------
    >>> EmpiricalAmbiguity([3, 1, 2])
    EmpiricalAmbiguity(3 samples)
    """

    only_at_points = True

    def __init__(self, samples: ArrayLike) -> None:
        self.points = as_samples(samples, at_least=1, must_vary=False)
        self.samples, self.columns = self.points, names_of(samples)
        self.support = self.points.min(axis=0), self.points.max(axis=0)
        self.lower_mass = self.upper_mass = frozen(np.full(len(self.points), 1 / len(self.points)))

    def worst_case(self, costs: Array) -> Array:
        return self.lower_mass.copy()

    def majorant(self, cases: Collection[int]) -> Majorant:
        ceiling = cp.Variable(len(self.points))
        return Majorant(ceiling, self.lower_mass @ ceiling, [])

    @property
    def minibatches(self) -> Minibatches:
        def batches(
            rng: np.random.Generator, count: int, size: int, stratify: bool
        ) -> tuple[Array, Array, Array]:
            n, total = len(self.points), count * size
            if stratify and n <= total:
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
                "(1/N) Σ f(x, ξ_i)",
                rf"\frac{{1}}{{{n}}} \sum_{{i=1}}^{{{n}}} f(x, \xi_i)",
            )
        ]

    def __repr__(self) -> str:
        return f"EmpiricalAmbiguity({len(self.points)} samples)"
