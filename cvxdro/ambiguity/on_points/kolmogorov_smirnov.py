"""The distributions that a Kolmogorov-Smirnov test does not reject."""

import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.ambiguity.abilities import fresh_copy
from cvxdro.ambiguity.base import Step, frozen
from cvxdro.ambiguity.coverage import Coverage
from cvxdro.ambiguity.polyhedral import DEFAULT_CELLS, LINEAR_DUAL, MAX_CELLS, PolyhedralAmbiguity
from cvxdro.bands.cells import Cells, graded, subdivided
from cvxdro.bands.column.lattice import lattice_of, tally
from cvxdro.errors import DataError
from cvxdro.inputs import Array, Support
from cvxdro.inputs.observations import observed_column
from cvxdro.inputs.order import warn_if_dependent
from cvxdro.inputs.recipe import remembers_its_options
from cvxdro.numerics.polytope import MassPolytope


class KolmogorovSmirnovAmbiguity(PolyhedralAmbiguity):
    """The distributions whose CDF is within the exact critical value of the empirical one.

    It assumes no shape and no density. The mass between two samples goes to the point of highest
    cost there. That is exact for a cost convex in the outcome; for any other, the search is over a
    grid.

    Parameters
    ----------
    samples : array of shape (N,)
        Independent observations, one in each row.
    support : (low, high)
        What the outcome can be, from what you know.
    alpha : float
        The set holds the true distribution with probability at least 1 - alpha.
    n_points : int, optional
        The size of the grid, beside the samples themselves. It is 200 by default.
    resolution : float, optional
        The step of counts or rounded data, inferred if samples are tied.

    See Also
    --------
    CDFBandAmbiguity : Assumes no shape either, and is tighter in the tails.

    References
    ----------
    D. Bertsimas, V. Gupta and N. Kallus, "Robust sample average approximation", 2018.

    Examples
    --------
    >>> import cvxdro as dro
    >>> round(dro.KolmogorovSmirnovAmbiguity(range(1, 21), support=(0, 25)).radius, 3)
    0.265
    """

    samples: Array
    cells: Cells

    @remembers_its_options
    def __init__(
        self,
        samples: ArrayLike,
        *,
        support: Support,
        alpha: float = 0.1,
        n_points: int | None = None,
        resolution: float | None = None,
    ) -> None:
        given, data = observed_column(samples, "KolmogorovSmirnovAmbiguity", must_vary=False)
        self.samples, self.support = inputs.in_order(given), data.box(support)
        alpha = inputs.as_alpha(alpha)
        n = len(self.samples)
        self._values, self._counts = values, counts = tally(self.samples)
        if len(values) > MAX_CELLS:
            raise DataError(
                f"KolmogorovSmirnovAmbiguity takes at most {MAX_CELLS:,} distinct samples, got "
                f"{len(values):,}. Pass a random subset."
            )
        from scipy.stats import kstwo  # slow to import, and seldom needed

        self.radius = float(kstwo.isf(alpha, n))
        self._lattice = lattice_of(values, bool(np.any(counts > 1)), resolution, self.support)
        self.resolution = self._lattice.step if self._lattice else None
        assumed = self._lattice.assumption if self._lattice else ""
        self.coverage = Coverage("finite-sample", alpha, assumed)
        self.has_default_points = n_points is None
        size = DEFAULT_CELLS if n_points is None else n_points
        size = inputs.as_count(size, "n_points", 2, MAX_CELLS)
        if self.resolution and np.ptp(self.support) / self.resolution < 2.5 * size:
            size = int(2 * np.ptp(self.support) / self.resolution) + 2
            self._place(np.linspace(*self.support, size))
        else:
            self._place(graded(values, self.support, size - 1))
        dependence = warn_if_dependent(given)
        self.data = data.but(
            samples=self.samples, stated_support=self.support, dependence=dependence
        )

    def split(self, counts: Array) -> "KolmogorovSmirnovAmbiguity":
        finer = fresh_copy(self)
        finer._place(subdivided(self.points, counts[1:]))
        return finer

    def _place(self, grid: Array) -> None:
        """Set the points, the cells and the polytope for this grid.

        A point also stands for the outcomes between it and the one before.
        """
        values, counts, lattice, n = self._values, self._counts, self._lattice, len(self.samples)
        if lattice:
            index = np.clip(
                np.round(lattice.index(np.r_[grid, values])), *lattice.ends(self.support)
            )
            index = np.unique(index)
            points, low = lattice.values(index), lattice.values(np.r_[index[0], index[:-1] + 1])
            widths = lattice.step * np.r_[1, np.diff(index)]
        else:
            points = np.union1d(grid, values)
            low, widths = np.r_[points[0], points[:-1]], np.r_[0, np.diff(points)]
        self.points = frozen(points)
        self.cells = Cells(points, low, points, widths, lattice is not None)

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
            self.linear_program(),
            LINEAR_DUAL,
        ]

    def __repr__(self) -> str:
        alpha = self.coverage.alpha
        return f"KolmogorovSmirnovAmbiguity({len(self.samples)} samples, alpha={alpha:g})"
