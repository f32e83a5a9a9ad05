"""Unimodal step densities that meet bounds on the masses of intervals."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from cvxdro.bands.column.mass_bounds import SAME_EDGE, MassBounds, edge_index
from cvxdro.inputs import Array
from cvxdro.numerics.polytope import MassPolytope

MODE_ROUNDS, MODE_CUTS = 3, 17  # they narrow a cell to 1/4096 of its width


@dataclass(frozen=True, eq=False)
class StepDensities:
    """The step densities below `cap` whose mode lies in `modes`. The shape skips point masses.

    The cells are cut at the intervals' ends, at both ends of `modes` and at `extra_cuts`.
    A unimodal density's cell averages rise up to some edge in `modes` and fall after it,
    wherever in a cell its mode lies. So the union over those edges, the *splits*, covers
    every mode in the range.
    """

    known: MassBounds
    modes: tuple[float, float]
    cap: float
    extra_cuts: Any = ()
    solver: Any = None  # for the band's programs; None is HiGHS, from a warm basis

    @cached_property
    def edges(self) -> Array:
        return self.known.allowed(self.extra_cuts, self.known.edges(self.modes))

    @cached_property
    def widths(self) -> Array:
        return np.diff(self.edges)

    def edge_index(self, cuts: Any) -> Array:
        return edge_index(self.edges, cuts + SAME_EDGE * np.maximum(np.abs(cuts), 1.0))

    @cached_property
    def polytope(self) -> MassPolytope:
        return self.known.polytope(self.edges, self.cap)

    @cached_property
    def splits(self) -> list[int]:
        """The edges at which some density that fits has its mode."""
        first, last = self.edge_index(self.modes)
        candidates = range(first, last + 1)
        return list(compress(candidates, self.polytope.fits(candidates)))

    def refined(self, cuts: Array) -> tuple["StepDensities", list[int]]:
        """Return the same densities on cells with more cuts, and splits that cover them.

        Every second split is enough, since a peak cell belongs to both its edges.
        """
        fine = replace(self, extra_cuts=cuts)
        stated = fine.edge_index(self.modes)
        ends = []
        for side, step in ((0, -1), (-1, 1)):
            # Past the outermost coarse split, the modes that fit are one unbroken run.
            start = int(fine.edge_index(self.edges[self.splits[side]]))
            beyond = range(start + step, stated[side] + step, step)
            ends.append(start + step * fine.polytope.run_that_fits(beyond))
        return fine, [*range(ends[0], ends[1], 2), ends[1]]

    @cached_property
    def mode_range(self) -> tuple[float, float]:
        """The least and the greatest mode that fits, rounded outwards."""
        (first, last), low, high = self.edge_index(self.modes), self.splits[0], self.splits[-1]
        fits = self.edges[[low, high]]
        fails = self.edges[[max(low - 1, first), min(high + 1, last)]]
        # Within one cell, the modes that fit reach inwards from its edge. So each round cuts the
        # stretch that is in doubt into parts, and finds the first that fails.
        for _ in range(MODE_ROUNDS if np.any(fits != fails) else 0):
            fine = replace(self, extra_cuts=np.r_[fits, np.linspace(fits, fails, MODE_CUTS).flat])
            for side, step in enumerate((-1, 1)):
                start, stop = fine.edge_index(np.array([fits[side], fails[side]]))
                if start != stop:
                    reached = fine.polytope.run_that_fits(range(start + step, stop, step))
                    fits[side], fails[side] = fine.edges[start + step * (reached + np.arange(2))]
        return float(fails[0]), float(fails[1])

    def least_cap(self) -> float:
        """Return the lowest cap under which something fits, rounded up.

        Something must fit with none.
        """
        fails, fits = self.cap, 1 / self.widths.min()
        while fits > 1.001 * fails:
            middle = np.sqrt(fails * fits)
            if replace(self, cap=middle).splits:
                fits = middle
            else:
                fails = middle
        return float(fits)
