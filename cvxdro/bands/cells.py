"""Cells on a line, and grids that follow the samples."""

import warnings
from typing import NamedTuple

import numpy as np

from cvxdro.inputs import Array, Support

FILLED = 0.05  # of the support: if the middle half of the samples spans less, cells are unequal
GOLDEN = (5**0.5 - 1) / 2  # its multiples never repeat, and spread evenly between whole numbers


class Cells(NamedTuple):
    """Each point stands for the outcomes from its `low` to its `high`."""

    points: Array
    low: Array
    high: Array
    widths: Array  # a step for each value of a lattice, and 0 for a point mass
    lattice: bool = False


def between(edges: Array) -> Cells:
    return Cells((edges[:-1] + edges[1:]) / 2, edges[:-1], edges[1:], np.diff(edges))


def staggered(cells: Cells, shift: float) -> Array:
    """Return an outcome in each cell, at places in them that follow no period."""
    shares, lengths = (
        (shift + GOLDEN * np.arange(1, len(cells.low) + 1)) % 1,
        cells.high - cells.low,
    )
    if not cells.lattice:
        return cells.low + shares * lengths
    steps = np.where(lengths > 0, cells.widths - lengths, 1.0)
    return np.minimum(cells.low + steps * np.floor(shares * cells.widths / steps), cells.high)


def sobol_points(columns: int, rng: np.random.Generator, size: int) -> Array:
    """Return scrambled points that fill the unit cube more evenly than independent ones."""
    from scipy.stats import qmc  # slow to import, and seldom needed

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")
        return qmc.Sobol(columns, seed=rng).random(size)


def subdivided(edges: Array, counts: Array) -> Array:
    """Return the edges, with each cell cut into its count of equal parts."""
    cell = np.repeat(np.arange(len(counts)), counts)
    part = np.arange(len(cell)) - (np.cumsum(counts) - counts)[cell]
    return np.r_[edges[cell] + part * (np.diff(edges) / counts)[cell], edges[-1]]


def spread_of(values: Array) -> float:
    """Return the interquartile range of the distinct values, which no heap of zeros can shrink."""
    return float(np.ptp(np.percentile(np.unique(values), [25, 75])))


def fills_little(samples: Array | None, support: Support) -> bool:
    return samples is not None and 0 < spread_of(samples) < FILLED * (support[1] - support[0])


def graded(samples: Array | None, support: Support, size: int) -> Array:
    """Return the edges of `size` cells: equal ones, unless the samples fill little of the support.

    Then a third are equal, a third follow the quantiles, and a third grow away from the median.
    """
    if samples is None or not fills_little(samples, support):
        return np.linspace(*support, size + 1)
    values, levels = np.unique(samples), np.linspace(0, 1, 33)
    quantiles, middle, spread = np.quantile(values, levels), np.median(values), spread_of(values)
    reach = np.arcsinh((np.array(support) - middle) / spread)
    nodes = np.clip(middle + spread * np.sinh(np.linspace(reach[0], reach[1], 400)), *support)
    nodes = np.unique(np.r_[support, quantiles, nodes])
    shares = (nodes - support[0]) / (support[1] - support[0]) + np.interp(nodes, quantiles, levels)
    shares += (np.arcsinh((nodes - middle) / spread) - reach[0]) / np.ptp(reach)
    return np.interp(np.linspace(shares[0], shares[-1], size + 1), shares, nodes)
