"""Unimodal step densities on [0, 1] that meet bounds on the masses of intervals."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress, takewhile

import numpy as np

from cvxdro.inputs import Array
from cvxdro.numerics.polytope import MassPolytope

SAME_EDGE = 1e-12
NARROWEST_CELL = 1e-8


def subdivided(edges: Array, counts: Array) -> Array:
    """The edges, with each cell cut into its count of equal parts."""
    cells = zip(edges, edges[1:], counts)
    return np.concatenate([*(np.linspace(*cell, endpoint=False) for cell in cells), edges[-1:]])


@dataclass(frozen=True)
class StepDensities:
    """The step densities below `cap` whose mode lies in `modes`.

    The cells are cut at the intervals' ends, at both ends of `modes` and at `extra_cuts`.
    A unimodal density's cell averages rise up to some edge in `modes` and fall after it,
    wherever in a cell its mode lies. So the union over those edges, the *splits*, covers
    every mode in the range.
    """

    intervals: Array
    bounds: Array
    modes: tuple[float, float]
    cap: float
    extra_cuts: tuple[float, ...] = ()

    @cached_property
    def edges(self) -> Array:
        ends = self.intervals[self._resolved].ravel()
        cuts = np.unique(np.r_[0.0, ends, self.modes, self.extra_cuts, 1.0])
        return cuts[np.r_[True, np.diff(cuts) > SAME_EDGE]]

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.edges)

    def edge_index(self, cuts: Array | tuple[float, ...]) -> Array:
        return np.searchsorted(self.edges, cuts, side="right") - 1

    @cached_property
    def _resolved(self) -> Array:
        """Which intervals end where the solvers can tell them from their neighbours.

        That leaves out a sample on an end of the support, and samples a rounding error apart.
        Leaving an interval out only widens the band.
        """
        kept = [0.0]
        for cut in np.unique(self.intervals):
            if kept[-1] + NARROWEST_CELL < cut < 1 - NARROWEST_CELL:
                kept.append(cut)
        return np.isin(self.intervals, kept).all(axis=1) & (np.diff(self.intervals).ravel() > 0)

    @cached_property
    def spans(self) -> tuple[Array, Array]:
        """The intervals as pairs of edges, with their bounds."""
        return self.edge_index(self.intervals[self._resolved]), self.bounds[self._resolved]

    @cached_property
    def polytope(self) -> MassPolytope:
        return MassPolytope(len(self.widths), *self.spans, widths=self.widths, cap=self.cap)

    @cached_property
    def splits(self) -> list[int]:
        """The edges at which some density that fits has its mode."""
        first, last = self.edge_index(self.modes)
        candidates = range(first, last + 1)
        return list(compress(candidates, self.polytope.fits(candidates)))

    def refined(self, counts: Array) -> tuple["StepDensities", list[int]]:
        """The same densities on cells cut into `counts` parts, and splits that cover them.

        The first and the last split fit. Every second one is enough between them, since a peak
        cell belongs to both its edges.
        """
        fine = replace(self, extra_cuts=tuple(subdivided(self.edges, counts)))
        stated = fine.edge_index(self.modes)
        ends = []
        for side, step in ((0, -1), (-1, 1)):
            # Past the outermost coarse split, the modes that fit are one unbroken run.
            start = int(fine.edge_index(self.edges[self.splits[side]]))
            beyond = range(start + step, stated[side] + step, step)
            run = len(list(takewhile(bool, fine.polytope.fits(beyond)))) if beyond else 0
            ends.append(start + step * run)
        return fine, [*range(ends[0], ends[1], 2), ends[1]]

    @cached_property
    def mode_range(self) -> tuple[float, float]:
        """The least and the greatest mode that fits, rounded outwards."""
        first, last = self.edge_index(self.modes)
        low, high = self.splits[0], self.splits[-1]
        return (
            self._last_mode(self.edges[low], self.edges[max(low - 1, first)]),
            self._last_mode(self.edges[high], self.edges[min(high + 1, last)]),
        )

    def _last_mode(self, fits: float, fails: float) -> float:
        """Within one cell, the modes that fit reach inwards from its edges, so bisect."""
        for _ in range(12 if fits != fails else 0):
            middle = (fits + fails) / 2
            if replace(self, modes=(middle, middle), extra_cuts=()).splits:
                fits = middle
            else:
                fails = middle
        return float(fails)

    def least_cap(self) -> float:
        """The lowest cap under which something fits, rounded up. Something must fit with none."""
        fails, fits = max(self.cap, 0.5), 1 / self.widths.min()
        while fits > 1.001 * fails:
            middle = np.sqrt(fails * fits)
            if replace(self, cap=middle).splits:
                fits = middle
            else:
                fails = middle
        return float(fits)
