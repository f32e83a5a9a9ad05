"""A worst-case distribution, and its picture."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxdro.bands.base import Band
from cvxdro.bands.cells import Cells
from cvxdro.display import drawing, worst_cases
from cvxdro.inputs import Array, within


@dataclass(frozen=True, repr=False, eq=False)
class Distribution:
    """A worst-case distribution, as a term's `distribution` gives it.

    Attributes
    ----------
    points, probabilities : arrays
        The outcomes, and the probability of each.
    density : array or None
        The probabilities divided by their cells' widths, where the points are the centres of cells
        on a line. A point mass adds nothing to it.
    """

    points: Array
    probabilities: Array
    density: Array | None = None
    _band: Band | None = field(default=None)
    _cells: Cells | None = field(default=None)
    _heights: Array | None = None  # the density at points that were drawn at random
    _costs: Array | None = None  # at the points
    _multiplier: float | None = None  # λ
    _samples: tuple[Array, Array] | None = None  # with their weights

    def plot(self, ax: Any = None) -> Any:
        """Draw the worst case on `ax`, and return the axes.

        On one column it is drawn inside its band, with the cost. Under a ball it is drawn beside
        the samples.
        """
        cells, points, band = self._cells, self.points, self._band
        heights = self._heights if self.density is None else self.density
        if heights is None and not (cells and cells.lattice):
            flat = points.reshape(len(points), -1) if points.ndim > 1 else points
            flat = flat.ravel() if flat.size == len(flat) else flat
            return worst_cases.masses(ax, (flat, self.probabilities), self._samples)
        ax = band.plot(ax) if band else ax
        shown = within(points, band.window if band else (-np.inf, np.inf))
        if cells and cells.lattice:
            each = self.probabilities * cells.widths.min() / cells.widths
            ax = worst_cases.bars(ax, points[shown], cells.widths[shown], each[shown])
        elif heights is not None:
            discrete = np.zeros(len(points), dtype=bool) if cells is None else cells.widths == 0
            ax = worst_cases.density(ax, points[shown & ~discrete], heights[shown & ~discrete])
            held = self.probabilities[discrete]
            ax = drawing.point_masses(ax, points[discrete], held, held, drawing.WORST)
        if self._costs is None:
            return ax
        return worst_cases.with_cost(ax, points[shown], self._costs[shown], self._multiplier)

    def __repr__(self) -> str:
        mean = np.array2string(
            np.tensordot(self.probabilities, self.points, 1), precision=4, threshold=6
        )
        return f"Distribution({len(self.points)} points, mean={mean})"


def on_cells_of(band: Band, cells: Cells, probabilities: Array) -> Distribution:
    """Return the distribution with these probabilities on a band's cells."""
    widths = np.where(cells.widths > 0, cells.widths, np.inf)
    return Distribution(cells.points, probabilities, probabilities / widths, band, cells)
