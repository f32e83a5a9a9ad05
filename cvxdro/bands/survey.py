"""Where the mass of a band on a line lies, if there are no samples to show that."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxdro.bands.cells import between, subdivided
from cvxdro.inputs import Array, Support
from cvxdro.tolerances import LAST_BITS

EVEN_CELLS, ROUNDS = 2**15, 4
NEAR_AN_END = np.geomspace(1e-10, 0.01, 400)  # of the support: a density may be steep there
QUARTILES = np.array([0.25, 0.5, 0.75])
FINE_ENOUGH = 2e-4  # of the mass, in one cell
CROWDED = 0.01  # of the mass, in a thousandth of the support

Bounds = Callable[[Array], tuple[Array, Array]]  # the two densities at some points


class Survey(NamedTuple):
    """The band's masses on so many cells that each one's centre can stand for it."""

    edges: Array
    lower: Array
    upper: Array
    shares: Array  # of the two densities' finite mass, up to each edge

    def suits_equal_cells(self, bounds: Bounds) -> bool:
        """Return whether 1,000 of them would be fine enough, with the band at their centres."""
        even = np.linspace(self.edges[0], self.edges[-1], 1001)
        if np.diff(np.interp(even, self.edges, self.shares)).max() > CROWDED:
            return False
        cells = between(even)
        at_centres = np.minimum(np.array(bounds(cells.points)) * cells.widths, 1.0)
        errors = np.abs(at_centres - np.minimum(self.masses(even), 1.0)).sum(axis=1)
        return bool(np.all(errors <= CROWDED * np.maximum(at_centres.sum(axis=1), 1.0)))

    def grid(self, size: int) -> Array:
        """Return the edges of cells, in four equal shares.

        They are even, or follow the mass, or its square root, or grow away from the median. The
        last two give the tails their due.
        """
        widths = np.diff(self.edges)
        low, median, high = np.interp(self.shares[-1] * QUARTILES, self.shares, self.edges)
        growing = np.diff(np.arcsinh((self.edges - median) / (high - low)))
        masses = np.diff(self.shares)
        measure = np.sum(
            [*map(_running_share, (widths, masses, np.sqrt(masses * widths), growing))], axis=0
        )
        return np.unique(np.interp(np.linspace(0, measure[-1], size + 1), measure, self.edges))

    def masses(self, edges: Array) -> tuple[Array, Array]:
        """Return the masses of other cells, each as a sum of its own pieces.

        Differences of a running total would round a far tail to 0, where a cost may be huge.
        """
        cuts = np.union1d(edges, self.edges)
        cuts = cuts[
            (cuts >= max(edges[0], self.edges[0])) & (cuts <= min(edges[-1], self.edges[-1]))
        ]
        source = np.searchsorted(self.edges, cuts[:-1], side="right") - 1
        target = np.searchsorted(edges, cuts[:-1], side="right") - 1
        shares = np.diff(cuts) / np.diff(self.edges)[source]
        lower, upper = (
            np.bincount(target, shares * np.minimum(side[source], 1.0), len(edges) - 1)
            for side in (self.lower, self.upper)
        )
        return lower, np.maximum(upper, lower)


def survey(bounds: Bounds, support: Support) -> Survey:
    """Look at a band on fine cells, and cut those that hold much of its mass finer still."""
    low, high = support
    offsets = (high - low) * np.r_[NEAR_AN_END, -NEAR_AN_END]
    near = np.clip(np.add.outer([low, 0.0, high], offsets).ravel(), low, high)
    edges = np.union1d(np.linspace(low, high, EVEN_CELLS + 1), near)
    for _ in range(ROUNDS):
        edges = edges[np.r_[True, np.diff(edges) > LAST_BITS * np.abs(edges[1:])]]
        edges[-1], cells = high, between(edges)
        lower, upper = (side * cells.widths for side in bounds(cells.points))
        shares = (_running_share(lower) + _running_share(np.where(upper < np.inf, upper, 0.0))) / 2
        found = Survey(edges, lower, upper, shares)
        if np.diff(shares).max() <= FINE_ENOUGH:
            break
        # A peak may lie beside the centre that caught a glimpse of it.
        heavy = np.convolve(np.diff(shares), np.ones(3), "same") / FINE_ENOUGH
        edges = subdivided(edges, np.clip(heavy, 1, 64).astype(int))
    return found


def _running_share(masses: Array) -> Array:
    return np.r_[0.0, np.cumsum(masses) / (masses.sum() or 1.0)]
