"""A shape-restricted band at a few hundred nodes: rounded outwards, or interpolated."""

from typing import NamedTuple

import numpy as np

from cvxdro.bands.shape.envelope import cell_extremes, envelope
from cvxdro.bands.step_densities import StepDensities
from cvxdro.inputs import Array
from cvxdro.tolerances import TINY

CELLS = 256
NEAR_THE_MODE = np.geomspace(1e-7, 0.05, 12)  # of the samples' spread


class BandTable(NamedTuple):
    """Between two nodes: the least and the greatest density."""

    nodes: Array
    lower: Array
    upper: Array

    def rows(self, positions: Array) -> Array:
        return np.searchsorted(self.nodes[1:-1], positions, side="right")

    def sharpened(self, edges: Array, step: float) -> Array:
        """Return as many edges, with a thin cell at each end of a stretch of unbounded density.

        A worst case may put most of its mass there, and the cell's centre must be close to it.
        """
        free, edges = np.flatnonzero(np.isinf(self.upper)), edges.copy()
        if not free.size:
            return edges
        first, last = np.searchsorted(edges, self.nodes[[free[0], free[-1] + 1]])
        if last - first > 8:
            first, last = max(first, 1), min(last, len(edges) - 2)
            low, high = self.nodes[free[0]], self.nodes[free[-1] + 1]
            thin = np.maximum(0.02 * np.diff(edges)[[first, last - 1]], step)
            edges[first : first + 2] = low + thin[0] * (np.arange(2) + (low == edges[0]))
            edges[last - 1 : last + 1] = high - thin[1] * (np.arange(2)[::-1] + (high == edges[-1]))
        return np.sort(edges)

    def masses(self, edges: Array) -> tuple[Array, Array]:
        joint = np.union1d(self.nodes, edges)
        cell, row = np.searchsorted(edges[1:-1], joint[:-1], side="right"), self.rows(joint[:-1])
        widths = np.diff(joint)
        return np.bincount(cell, widths * self.lower[row]), np.bincount(
            cell, widths * self.upper[row]
        )


class BandCurve(NamedTuple):
    """The exact band at some nodes."""

    nodes: Array
    lower: Array
    upper: Array

    def at(self, positions: Array) -> Array:
        """Return the lower and the upper density. Between two nodes, l and 1 / u are straight."""
        with np.errstate(divide="ignore"):
            upper = 1 / np.interp(positions, self.nodes, 1 / np.maximum(self.upper, TINY))
        return np.array([np.minimum(np.interp(positions, self.nodes, self.lower), upper), upper])


def trace(densities: StepDensities) -> BandCurve:
    near = np.add.outer(densities.mode_range, np.r_[0, NEAR_THE_MODE, -NEAR_THE_MODE]).ravel()
    cuts = densities.known.grid(densities.edges, CELLS, fewest=4)
    # u is steep beside the modes, and l may dip at an edge that may be the mode.
    beside = np.add.outer(densities.edges[densities.splits], NEAR_THE_MODE[0] * np.array([-1, 1]))
    near = np.r_[near, beside.ravel()]
    nodes = np.union1d(cuts, np.clip(near, *densities.known.ends))
    return BandCurve(nodes, *envelope(densities, nodes, exact=True))


def tabulate(densities: StepDensities) -> BandTable:
    cuts = densities.known.grid(densities.edges, CELLS, fewest=2)
    if not densities.known.smooth:
        return _from_cell_masses(*densities.refined(cuts))
    nodes = np.union1d(cuts, densities.mode_range)
    lower, upper = envelope(densities, nodes, exact=False)
    least, greatest = np.minimum(lower[:-1], lower[1:]), np.maximum(upper[:-1], upper[1:])
    return BandTable(nodes, least, greatest)


def _from_cell_masses(fine: StepDensities, splits: list[int]) -> BandTable:
    """Return a table of the band from bounds on the cells' masses.

    One outcome has its own bounds. A wider cell's density is between its neighbours'.
    """
    least, most = cell_extremes(fine, splits[0], splits[-1])
    cells, lower, upper = fine.known.line.cells(fine.edges), least / fine.widths, most / fine.widths
    shaped = np.flatnonzero(fine.known.shaped(fine.edges))
    floors, tops = np.pad(lower[shaped], 1), np.pad(upper[shaped], 1)
    first, last = np.searchsorted(shaped, [splits[0], splits[-1]])
    stated, place = np.searchsorted(shaped, fine.edge_index(fine.modes)), np.arange(len(shaped))
    # The mode may lie within the cell beyond the last split that fits.
    peak = (place >= first - 1 - (first > stated[0])) & (place <= last + (last < stated[1]))
    wide = (cells.low < cells.high)[shaped]
    lower[shaped[wide]] = np.minimum(floors[:-2], floors[2:])[wide]
    upper[shaped[wide]] = np.where(peak, fine.cap, np.maximum(tops[:-2], tops[2:]))[wide]
    return BandTable(fine.edges, np.minimum(lower, upper), upper)
