"""Bands around a histogram and around its frequency polygon."""

import numpy as np
from numpy.typing import ArrayLike

from cvxdro.bands.base import Band, warn_of_ties, warn_uninformative
from cvxdro.inputs import (
    Array,
    Support,
    as_alpha,
    as_count,
    as_positive,
    in_order,
)
from cvxdro.inputs.observations import observed_column
from cvxdro.inputs.order import warn_if_dependent
from cvxdro.inputs.recipe import remembers_its_options
from cvxdro.tolerances import FLOAT_NOISE, ROUNDING

MAX_BINS = 100_000


class HistogramBand(Band):
    """The histogram plus and minus delta, for a Lipschitz density in one dimension.

    With K bins on [a, b], delta = C (b - a) / K + K / (b - a) sqrt(ln(2 K / alpha) / (2 N)).

    Parameters
    ----------
    samples : array of shape (N,)
        Independent observations, one in each row.
    support : (low, high)
        What the outcome can be, from what you know.
    lipschitz : float
        C, a bound on the density's slope. The guarantee rests on it.
    bins : int, optional
        By default, the number that makes delta least. It never depends on the samples' values.
    alpha : float
        The band holds with probability at least 1 - alpha.

    See Also
    --------
    ShapeRestrictedBand : Assumes one peak, and needs far fewer samples.

    Examples
    --------
    >>> import numpy as np, cvxdro as dro
    >>> samples = np.random.default_rng(0).beta(2, 2, 5000)
    >>> dro.HistogramBand(samples, support=(0, 1), lipschitz=6).bins
    15
    """

    guarantee = "finite-sample"

    @remembers_its_options
    def __init__(
        self,
        samples: ArrayLike,
        *,
        support: Support,
        lipschitz: float,
        bins: int | None = None,
        alpha: float = 0.1,
    ) -> None:
        given, data = observed_column(samples, type(self).__name__)
        self.columns = data.columns
        self.samples = samples = in_order(given)
        self.support = low, high = data.box(support)
        self.alpha = as_alpha(alpha)
        self.lipschitz = as_positive(lipschitz, "lipschitz", allow_zero=True)
        self.assumptions = f"the density's slope is at most {self.lipschitz:g} on the support"
        if bins is None:
            counts = np.arange(1, min(len(samples), MAX_BINS) + 1)
        else:
            counts = np.array([as_count(bins, "bins", 1, MAX_BINS)])
        widths = (high - low) / counts
        noise = np.sqrt(np.log(2 * counts / self.alpha) / (2 * len(samples))) / widths
        deltas = self.lipschitz * widths + noise
        self.bins, self.delta = int(counts[np.argmin(deltas)]), float(deltas.min())
        tally = np.bincount(self._bin_of(samples), minlength=self.bins)
        self._heights = tally * self.bins / (len(samples) * (high - low))
        self.dependence = warn_if_dependent(given)
        warn_of_ties(samples, type(self).__name__)
        # Two bins' true heights differ by at most the slope times the distance between them.
        jump = np.abs(np.diff(self._heights)).max(initial=0.0)
        if jump > 2 * self.delta - self.lipschitz * (high - low) / self.bins:
            self.contradiction = (
                f"The samples contradict lipschitz={self.lipschitz:g}: the histogram jumps by "
                f"{jump:.3g} between two bins, so the guarantee does not hold. Raise lipschitz."
            )
        if self.delta >= self._heights.max():
            remedy = "Gather more samples, or use ShapeRestrictedBand if the density has one mode."
            warn_uninformative(f"{self.delta:.3g}", f"{self._heights.max():.3g}", remedy)

    def _position(self, points: Array) -> Array:
        low, high = self.support
        return (points - low) / (high - low) * self.bins

    def _bin_of(self, points: Array) -> Array:
        # The nudge keeps a rounded value on a bin's edge in the same bin whatever the units.
        return np.minimum((self._position(points) + ROUNDING).astype(int), self.bins - 1)

    def _estimate(self, points: Array) -> Array:
        return self._heights[self._bin_of(points)]

    def _bounds(self, points: Array) -> tuple[Array, Array]:
        estimate = self._estimate(points)
        return np.maximum(estimate - self.delta, 0.0), estimate + self.delta

    def split(self, edges: Array, counts: Array) -> Array:
        """Return the edges of finer cells, with the band's own bends among them.

        Between the bins' edges and centres the band is straight, so a cell's centre is exact.
        """
        cuts, bends = super().split(edges, counts), np.linspace(*self.support, 2 * self.bins + 1)
        both = np.union1d(cuts, bends)
        return both[np.r_[np.diff(both) > FLOAT_NOISE * np.ptp(both), True]]

    def _details(self) -> list[str]:
        return [f"bins={self.bins}", f"delta={self.delta:.3g}"]


class FrequencyPolygonBand(HistogramBand):
    """The frequency polygon plus and minus the histogram's delta.

    The polygon joins the histogram's heights at the bins' centres and is flat in the two outer half
    bins.

    Parameters
    ----------
    samples : array of shape (N,)
        Independent observations of one column.
    support : (low, high)
        What the outcome can be, from what you know.
    lipschitz : float
        A bound on the density's slope. The guarantee rests on it.
    bins : int, optional
        By default, the number that makes the band narrowest.
    alpha : float, default 0.1
        The chance that the guarantee fails.

    See Also
    --------
    HistogramBand : The same width, around the histogram.

    Examples
    --------
    >>> import numpy as np, cvxdro as dro
    >>> samples = np.random.default_rng(0).beta(2, 2, 5000)
    >>> dro.FrequencyPolygonBand(samples, support=(0, 1), lipschitz=6).guarantee
    'finite-sample'
    """

    def _estimate(self, points: Array) -> Array:
        return np.interp(self._position(points), np.arange(self.bins) + 0.5, self._heights)
