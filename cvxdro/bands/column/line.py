"""The line on which every outcome has a density.

A value of a lattice is spread over its step. A point mass among continuous outcomes is spread
over a cell that is let into the line for it. Positions are in units of the samples' spread.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxdro.bands.cells import Cells
from cvxdro.bands.column.lattice import Lattice
from cvxdro.inputs import Array

MASS_WIDTH = 0.01


@dataclass(frozen=True, eq=False)
class Line:
    origin: float
    scale: float
    point_masses: Array
    lattice: Lattice | None = None

    @property
    def step(self) -> float:
        return self.lattice.step / self.scale if self.lattice else 0.0

    def position(self, values: Any) -> Any:
        """Return where each value is on the line.

        A point mass is at the start of its cell, and a value of a lattice at the centre.
        """
        if self.lattice:
            return self.lattice.index(values) * self.step
        before = np.searchsorted(self.point_masses, values)
        return (values - self.origin) / self.scale + MASS_WIDTH * before

    def outcome(self, positions: Any) -> Any:
        if not self.lattice and self.point_masses.size:
            starts = self.position(self.point_masses)
            last = np.maximum(np.searchsorted(starts, positions, side="right") - 1, 0)
            positions = (
                positions - MASS_WIDTH * last - np.clip(positions - starts[last], 0, MASS_WIDTH)
            )
        return self.origin + self.scale * positions

    def stretch(self, values: Array) -> tuple[Array, Array]:
        """Return where the outcomes equal to each value start and end."""
        if self.lattice:
            index = np.round(self.lattice.index(values))
            return (index - 0.5) * self.step, (index + 0.5) * self.step
        start = self.position(values)
        return start, start + MASS_WIDTH * np.isin(values, self.point_masses)

    def snapped(self, positions: Array, rounding: Any = np.round) -> Array:
        """Return the positions moved to the edges between two values, if there is a lattice."""
        if not self.lattice:
            return positions
        return (rounding(np.round(positions / self.step + 0.5, 6)) - 0.5) * self.step

    def cells(self, edges: Array) -> Cells:
        if self.lattice:
            first = np.round(self.snapped(edges[:-1], np.floor) / self.step + 0.5)
            last = np.maximum(np.round(self.snapped(edges[1:], np.ceil) / self.step - 0.5), first)
            values = (self.lattice.values(k) for k in (np.round((first + last) / 2), first, last))
            return Cells(
                next(values), next(values), next(values), self.scale * np.diff(edges), True
            )
        low, high = self.outcome(edges[:-1]), self.outcome(edges[1:])
        held = np.searchsorted(edges, self.position(self.point_masses) + MASS_WIDTH / 2) - 1
        low[held] = high[held] = self.point_masses
        return Cells((low + high) / 2, low, high, high - low)
