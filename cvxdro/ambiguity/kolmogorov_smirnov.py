"""The distributions that a Kolmogorov-Smirnov test does not reject."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from cvxdro import inputs
from cvxdro.ambiguity.base import Step, frozen
from cvxdro.ambiguity.polyhedral import MAX_CELLS, PolyhedralAmbiguity
from cvxdro.errors import DataError
from cvxdro.inputs import Array, Support
from cvxdro.inputs.columns import names_of
from cvxdro.numerics.polytope import MassPolytope


class KolmogorovSmirnovAmbiguity(PolyhedralAmbiguity):
    """The distributions whose CDF is within the exact critical value of the empirical one.

    It assumes no shape and no density. The mass between two samples goes to the dearest point
    there. That is exact for a cost convex in the outcome; for any other, the search is over a grid.

    Parameters
    ----------
    samples : array of shape (N,)
    support : (low, high)
    alpha : float
        The set holds the true distribution with probability at least 1 - alpha.
    n_points : int
        The size of the grid, beside the samples themselves.

    References
    ----------
    D. Bertsimas, V. Gupta and N. Kallus, "Robust sample average approximation", 2018.

    Examples
    --------
    >>> round(KolmogorovSmirnovAmbiguity(range(1, 21), support=(0, 25)).radius, 3)
    0.265
    """

    guarantee = "finite-sample"
    samples: Array

    def __init__(
        self, samples: ArrayLike, *, support: Support, alpha: float = 0.1, n_points: int = 200
    ) -> None:
        self.samples = inputs.as_scalar_samples(samples, "KolmogorovSmirnovAmbiguity")
        self.columns = names_of(samples)
        self.support = low, high = inputs.as_support(support, self.samples)
        self.alpha = inputs.as_alpha(alpha)
        n = len(self.samples)
        values, counts = np.unique(self.samples, return_counts=True)
        if len(values) > MAX_CELLS:
            raise DataError(
                f"KolmogorovSmirnovAmbiguity takes at most {MAX_CELLS:,} distinct samples, got "
                f"{len(values):,}. Pass a random subset."
            )
        self.radius = float(stats.kstwo.isf(self.alpha, n))
        grid = np.linspace(low, high, inputs.as_count(n_points, "n_points", 2, MAX_CELLS))
        self.points = frozen(np.union1d(grid, values))

        # At each sample, P(X < v) is bounded from above and P(X <= v) from below. Between
        # samples the empirical CDF is flat, so those bounds imply the rest.
        place, reached = np.searchsorted(self.points, values), np.cumsum(counts) / n
        ends = np.r_[place, place + 1]
        least = np.r_[np.zeros(len(values)), np.maximum(reached - self.radius, 0.0)]
        most = np.r_[np.minimum(reached - counts / n + self.radius, 1.0), np.ones(len(values))]
        binding = (ends > 0) & ((least > 0) | (most < 1))
        spans = np.column_stack([np.zeros_like(ends), ends])[binding]
        self.polytope = MassPolytope(
            len(self.points), spans, np.column_stack([least, most])[binding]
        )

    def derivation(self) -> list[Step]:
        return [
            Step(
                f"The worst case over the distributions within d = {self.radius:.3g} of the "
                "empirical CDF",
                "sup { E f  :  |F(t) − F_N(t)| ≤ d  for all t }",
                r"\sup \{ \mathrm{E}\,f : |F(t) - F_N(t)| \le d \ \ \forall t \}",
            ),
            Step(
                f"On {len(self.points):,} points, the samples among them, it is a linear program",
                "max { fᵀp  :  A p ≤ c,  Σ p = 1,  p ≥ 0 }",
                r"\max \{ f^\top p : A p \le c,\ \mathbf{1}^\top p = 1,\ p \ge 0 \}",
            ),
            Step(
                "Its dual, with λ the price of Σ p = 1, is in DCP form",
                "min λ + cᵀy  subject to  f ≤ λ + Aᵀy,  y ≥ 0",
                r"\min\ \lambda + c^\top y \quad \text{s.t.} \quad f \le \lambda + A^\top y,"
                r"\ y \ge 0",
            ),
        ]

    def __repr__(self) -> str:
        return f"KolmogorovSmirnovAmbiguity({len(self.samples)} samples, alpha={self.alpha:g})"
