"""A worst-case distribution, and its picture."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cvxdro.bands.base import Band
from cvxdro.bands.cells import Cells
from cvxdro.display import drawing
from cvxdro.inputs import Array, within


@dataclass(frozen=True, repr=False, eq=False)
class Distribution:
    """A worst-case distribution: `probabilities` on `points`.

    `density` holds the probabilities divided by their cells' widths where the points are the
    centres of cells on a line, and is None elsewhere. A point mass adds nothing to it.
    """

    points: Array
    probabilities: Array
    density: Array | None = None
    _band: Band | None = field(default=None)
    _cells: Cells | None = field(default=None)

    def plot(self, ax: Any = None) -> Any:
        """Draw the worst case, inside its band if it has one."""
        cells = self._cells
        if self._band is not None:
            ax = self._band.plot(ax)
        window = self._band.window if self._band else (-np.inf, np.inf)
        if cells is not None and cells.lattice:
            shown = within(self.points, window)
            each = self.probabilities * cells.widths.min() / cells.widths
            return drawing.worst_bars(ax, self.points[shown], cells.widths[shown], each[shown])
        if self.density is None:
            return drawing.masses(
                ax,
                self.points.reshape(len(self.points), -1) if self.points.ndim > 2 else self.points,
                self.probabilities,
            )
        own = np.zeros(len(self.points), dtype=bool) if cells is None else cells.widths == 0
        shown, held = within(self.points, window) & ~own, self.probabilities[own]
        ax = drawing.worst_density(ax, self.points[shown], self.density[shown])
        return drawing.point_masses(ax, self.points[own], held, held, drawing.WORST)

    def __repr__(self) -> str:
        mean = np.array2string(
            np.tensordot(self.probabilities, self.points, 1), precision=4, threshold=6
        )
        return f"Distribution({len(self.points)} points, mean={mean})"


def on_cells_of(band: Band, cells: Cells, probabilities: Array) -> Distribution:
    """Return the distribution with these probabilities on a band's cells."""
    widths = np.where(cells.widths > 0, cells.widths, np.inf)
    return Distribution(cells.points, probabilities, probabilities / widths, band, cells)
