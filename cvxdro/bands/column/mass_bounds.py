"""What the samples say of the masses on the line, and cells to carry it."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from cvxdro.bands.cells import subdivided
from cvxdro.bands.column.line import Line
from cvxdro.bands.column.tails import Hazard
from cvxdro.inputs import Array
from cvxdro.numerics.densities import Budget
from cvxdro.numerics.polytope import MassPolytope
from cvxdro.tolerances import NUDGE, ROUNDING

SAME_EDGE = 1e-12
NARROWEST_CELL = 1e-8
SLENDER = 8.0  # the most that a cell beyond the samples is wider than their range


def edge_index(edges: Array, cuts: Any) -> Array:
    return np.searchsorted(edges, cuts, side="right") - 1


@dataclass(frozen=True, eq=False)
class MassBounds:
    """`bounds` on the masses of `intervals`, and on the hazard in each tail. All are positions.

    Each of `flat`, a pair of positions, is one outcome. It is never cut, and an interval that ends
    inside it takes its share. The hazards are those of the lower tail, mirrored, and the upper.
    """

    line: Line
    ends: tuple[float, float]
    intervals: Array
    bounds: Array
    flat: Array = field(default_factory=lambda: np.zeros((0, 2)))
    hazards: tuple[Hazard | None, Hazard | None] = (None, None)
    tail_cuts: tuple[float, ...] = ()
    budget: Budget | None = None

    @property
    def smooth(self) -> bool:
        """Whether it is a plain density on a bounded support."""
        return not (self.line.lattice or self.flat.size or any(self.hazards))

    def flat_cell(self, positions: Array) -> Array:
        """Return which of `flat` each position lies strictly inside, or -1."""
        found = np.searchsorted(self.flat[:, 0], positions) - 1
        return np.where(positions < np.r_[self.flat[:, 1], -np.inf][found], found, -1)

    @cached_property
    def resolved(self) -> Array:
        """Which intervals end where the solvers can tell them from their neighbours.

        Leaving an interval out only widens the set.
        """
        cuts, fixed = np.unique(self.intervals), np.unique(np.r_[self.ends, self.flat.ravel()])
        clear = np.abs(cuts[:, None] - fixed).min(axis=1) > NARROWEST_CELL
        clear &= np.diff(cuts, prepend=-np.inf) > NARROWEST_CELL
        kept = np.r_[cuts[clear | (self.flat_cell(cuts) >= 0)], fixed]
        usable = np.isin(self.intervals, kept).all(axis=1) & (np.diff(self.intervals).ravel() > 0)
        # A sample on the upper end leaves no room for the mass that must lie beyond it.
        return usable & ~((self.intervals[:, 1] == self.ends[1]) & (self.bounds[:, 1] < 1))

    @property
    def resolved_budget(self) -> Budget | None:
        return self.budget and self.budget.of(self.resolved)

    @cached_property
    def knots(self) -> Array:
        """The edges that any cells must have."""
        cuts = self.intervals[self.resolved].ravel()
        return np.unique(np.r_[self.ends, self.flat.ravel(), cuts[self.flat_cell(cuts) < 0]])

    @cached_property
    def _far_cuts(self) -> Array:
        """Cells grow by steps towards a far end, which keeps the programs well scaled."""
        inner = self.knots[1:-1] if len(self.knots) > 2 else np.zeros(1)
        steps = max(np.ptp(inner), 1.0) * 4.0 ** np.arange(40)
        gaps = inner[0] - self.ends[0], self.ends[1] - inner[-1]
        down, up = (steps[(2 * steps < gap) & (gap > SLENDER * steps[0])] for gap in gaps)
        return np.r_[inner[0] - down, inner[-1] + up, self.tail_cuts]

    def allowed(self, cuts: Any, kept: Array) -> Array:
        """Return the edges `kept`, with those of the cuts that split no outcome."""
        cuts = self.line.snapped(np.asarray(cuts, dtype=float))
        cuts = cuts[(self.flat_cell(cuts) < 0) & (cuts > self.ends[0]) & (cuts < self.ends[1])]
        after = np.searchsorted(kept, cuts)
        room = np.minimum(kept[after] - cuts, cuts - kept[after - 1])
        return np.union1d(kept, cuts[room > SAME_EDGE * np.maximum(np.abs(cuts), 1.0)])

    def edges(self, cuts: Any = ()) -> Array:
        return self.allowed(cuts, self.allowed(self._far_cuts, self.knots))

    def grid(self, edges: Array, size: int, fewest: int = 1) -> Array:
        """Return cuts at most 1 / size of the line apart, and closer where the samples are."""
        length, widths, step = self.ends[1] - self.ends[0], np.diff(edges), self.line.step
        if step and length / step < 2.5 * size:
            return self.ends[0] + step * np.arange(round(length / step))
        near = np.minimum(np.ceil(size / 5 * widths - NUDGE), np.ceil(size / 12))
        counts = np.maximum(np.ceil(size * widths / length - NUDGE), near)
        return subdivided(edges, np.maximum(counts, fewest).astype(int))

    def spans(self, edges: Array) -> tuple[Array, Array]:
        """Return the intervals as pairs of edges, with their bounds.

        A fraction is a share of a cell.
        """
        cuts = self.intervals[self.resolved]
        index = edge_index(edges, cuts)
        share = (cuts - edges[index]) / np.r_[np.diff(edges), 1.0][index]
        return index + share * (self.flat_cell(cuts) >= 0), self.bounds[self.resolved]

    def shaped(self, edges: Array) -> Array:
        """Return which cells are part of the shape: those that are no point mass."""
        centres = np.mean(self.line.stretch(self.line.point_masses), axis=0)
        return ~np.isin(np.arange(len(edges) - 1), edge_index(edges, centres))

    def decays(self, edges: Array) -> tuple[Array, Array]:
        """Return, for each tail and cell, the most of the mass reaching it that goes on."""
        starts, ends = (
            self.line.snapped(edges[:-1], np.ceil),
            self.line.snapped(edges[1:], np.floor),
        )
        ratios = np.ones((2, len(starts)))
        for side, inner in enumerate((-ends, starts)):
            if hazard := self.hazards[side]:
                ratios[side] = np.exp(-hazard.at(inner + ROUNDING) * np.maximum(ends - starts, 0.0))
        return ratios[0], ratios[1]

    def polytope(self, edges: Array, cap: float | None = None) -> MassPolytope:
        """Return the masses that fit on these cells. Given a `cap`, they must also be unimodal."""
        size, spans, decays = len(edges) - 1, self.spans(edges), self.decays(edges)
        budget = self.resolved_budget
        if cap is None:
            return MassPolytope(size, *spans, decays=decays, budget=budget)
        widths = np.diff(edges) * self.shaped(edges)
        return MassPolytope(size, *spans, widths=widths, cap=cap, decays=decays, budget=budget)
