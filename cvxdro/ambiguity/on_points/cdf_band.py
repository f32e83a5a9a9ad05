"""The distributions of any shape that meet bounds on the masses of intervals."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxdro import inputs
from cvxdro.ambiguity.abilities import fresh_copy
from cvxdro.ambiguity.base import Step, frozen
from cvxdro.ambiguity.coverage import Coverage
from cvxdro.ambiguity.polyhedral import DEFAULT_CELLS, LINEAR_DUAL, MAX_CELLS, PolyhedralAmbiguity
from cvxdro.bands.cells import Cells, subdivided
from cvxdro.bands.column.summary import ColumnSummary
from cvxdro.bands.rank_intervals import multiscale_family
from cvxdro.bands.shape.rejection import HEAVY_TAIL
from cvxdro.errors import EmptyAmbiguityError
from cvxdro.inputs import Array, Support
from cvxdro.inputs.columns import in_row_order
from cvxdro.inputs.observations import observed_column
from cvxdro.inputs.order import warn_if_dependent
from cvxdro.inputs.recipe import remembers_its_options
from cvxdro.tolerances import ROUNDING


class CDFBandAmbiguity(PolyhedralAmbiguity):
    """Finite-sample bounds on the masses of intervals at many scales, with no shape assumed.

    It takes any one column: ties, several peaks and all zeros too. Where one peak is a fair
    assumption, `UnimodalAmbiguity` is tighter.

    Parameters
    ----------
    samples : array of shape (N,)
        Independent observations of one column.
    support : (low, high)
        With tails="light", an end may be None or infinite.
    alpha : float
        The set holds the true distribution with probability at least 1 - alpha.
    resolution : float, optional
        The step of counts or rounded data, inferred if samples are tied.
    censored : booleans of shape (N,), optional
        True where the outcome was at least the recorded value.
    tails : "light", optional
        Assumes that an open tail is at most exponential.
    n_points : int, optional
        No cell is wider than the support over n_points, 200 by default.

    See Also
    --------
    UnimodalAmbiguity : Tighter, if the density has one peak.

    Examples
    --------
    >>> import cvxdro as dro
    >>> failed = dro.RandomVariable(dro.CDFBandAmbiguity([0] * 50, support=(0, 1)))
    >>> print(dro.max_expectation(failed).value < 0.15)
    True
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
        resolution: float | None = None,
        censored: ArrayLike | None = None,
        tails: Any = None,
        n_points: int | None = None,
    ) -> None:
        given, data = observed_column(samples, "CDFBandAmbiguity", must_vary=False)
        alpha = inputs.as_alpha(alpha)
        self.has_default_points = n_points is None
        size = DEFAULT_CELLS if n_points is None else n_points
        size = inputs.as_count(size, "n_points", 1, MAX_CELLS)
        # On a lattice too, a sample on an end leaves room for the mass beyond it only in a cell.
        ends = np.array(data.box(support, allow_infinite=True))
        self._column = column = ColumnSummary(
            given,
            partial(multiscale_family, seed=0),
            support=support,
            alpha=alpha,
            resolution=resolution,
            point_masses=ends[np.isin(ends, given)],
            censored=in_row_order(censored, samples, "censored"),
            tails=tails,
        )
        self.samples, self.support, self.data = (
            column.samples,
            column.support,
            column.describe(data),
        )
        self.coverage = Coverage("finite-sample", alpha, "; ".join(column.assumptions))
        self.resolution = column.line.lattice.step if column.line.lattice else None
        coarse = column.known.edges()
        self._cut_at(column.known.allowed(column.known.grid(coarse, size, fewest=2), coarse))
        if not next(self.polytope.fits([0])):
            raise EmptyAmbiguityError(f"At level alpha={alpha:g} the data reject {HEAVY_TAIL}")
        self.data = self.data.but(dependence=warn_if_dependent(given))

    def _cut_at(self, edges: Array) -> None:
        """Set the cells, the points and the polytope for these edges.

        Mass goes to the outcome of highest cost between two knots, which is often one of the two.
        """
        self._edges, known, cells = edges, self._column.known, self._column.cells(edges)
        # Beside a point mass, the nearest outcome is only just off it.
        nudge = np.maximum(ROUNDING * cells.widths, np.spacing(np.abs(cells.points)))
        nudge *= (cells.low < cells.high) & (not cells.lattice)
        low, high = (
            end + sign * nudge * np.isin(near, known.flat)
            for end, sign, near in ((cells.low, 1, edges[:-1]), (cells.high, -1, edges[1:]))
        )
        points = np.where(np.isin(edges[:-1], known.knots), low, cells.points)
        self.points = frozen(np.where(np.isin(edges[1:], known.knots), high, points))
        self.cells, self.polytope = cells._replace(points=self.points), known.polytope(edges)

    def split(self, counts: Array) -> "CDFBandAmbiguity":
        finer = fresh_copy(self)
        finer._cut_at(self._column.known.allowed(subdivided(self._edges, counts), self._edges))
        return finer

    def derivation(self) -> list[Step]:
        return [
            Step(
                f"The worst case over all distributions, with {len(self._column.known.bounds)} "
                "bounds on the masses of intervals",
                "sup { E f  :  c⁻_j ≤ P(I_j) ≤ c⁺_j }",
                r"\sup \{ \mathrm{E}\,f \;:\; c_j^- \le P(I_j) \le c_j^+ \}",
            ),
            self.linear_program(),
            LINEAR_DUAL,
        ]

    def __repr__(self) -> str:
        return f"CDFBandAmbiguity({len(self.samples)} samples, {len(self.points)} points)"
