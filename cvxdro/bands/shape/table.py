"""A shape-restricted band at some hundreds of nodes, and rounded outwards between them."""

from typing import NamedTuple

import numpy as np

from cvxdro.bands.cells import subdivided
from cvxdro.bands.shape.envelope import cell_extremes, envelope
from cvxdro.bands.step_densities import StepDensities
from cvxdro.inputs import Array

CELLS, MORE_NODES = 256, 1200
NEAR_THE_MODE = np.geomspace(1e-7, 0.05, 12)  # of the samples' spread
BESIDE_THE_MODES = np.geomspace(2e-4, 0.1, 16)  # the same for the coarse table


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


def tabulate_tightly(densities: StepDensities) -> BandTable:
    """Return a table from the exact band, with the most nodes where rounding would add the most."""
    near = np.add.outer(densities.mode_range, np.r_[0, NEAR_THE_MODE, -NEAR_THE_MODE]).ravel()
    cuts = densities.known.grid(densities.edges, CELLS // 2)
    nodes = np.union1d(cuts, np.clip(near, *densities.known.ends))  # u is steep beside the modes
    band = np.array(envelope(densities, nodes))
    with np.errstate(invalid="ignore"):
        changes = np.nan_to_num(np.abs(np.diff(band)), posinf=0.0).sum(axis=0)
    # A cell's mass matters only up to 1, so a steep u counts by its relative change.
    needs = np.sqrt(changes / (1 + band[1, 1:]) * np.diff(nodes))
    most = MORE_NODES / np.sqrt(len(densities.splits))  # each mode has programs of its own
    counts = 1 + np.round(most * needs / (needs.sum() or 1.0)).astype(int)
    if (more := np.setdiff1d(subdivided(nodes, counts), nodes)).size:
        at_more = envelope(densities, more)
        order = np.argsort(nodes := np.r_[nodes, more])
        nodes, band = nodes[order], np.hstack([band, at_more])[:, order]
    return _rounded_outwards(nodes, *band)


def _rounded_outwards(nodes: Array, lower: Array, upper: Array) -> BandTable:
    """The band is monotone on each side of the modes, so a cell's two ends bound it."""
    return BandTable(nodes, np.minimum(lower[:-1], lower[1:]), np.maximum(upper[:-1], upper[1:]))


def tabulate(densities: StepDensities) -> BandTable:
    cuts = densities.known.grid(densities.edges, CELLS, fewest=2)
    if not densities.known.smooth:
        return _from_cell_masses(*densities.refined(cuts))
    # u is steep beside the modes, and the cell that touches them counts as one of them.
    low, high = densities.mode_range
    near = np.r_[low, high, low - BESIDE_THE_MODES, high + BESIDE_THE_MODES]
    nodes = np.union1d(cuts, np.clip(near, *densities.known.ends))
    return _rounded_outwards(nodes, *envelope(densities, nodes))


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
