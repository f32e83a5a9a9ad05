"""Unimodal masses as sums of steps. The program has a row for each bound, however many cells.

A step is a uniform density between one edge and a central one. Where the mode is decides only the
signs that the steps' weights may have.
"""

from typing import NamedTuple

import numpy as np

from cvxdro.inputs import Array
from cvxdro.numerics import simplex


class Prices(NamedTuple):
    """A solution of the dual program."""

    of_rows: Array
    worth: float  # of the bounds at these prices


class StepProgram:
    """`shares` has a row for each bound, with the share of each cell that it covers.

    Cells of no width are outside the shape. Splits are edges of all the cells, as `centre` is.
    """

    def __init__(
        self, shares: Array, bounds: Array, widths: Array, costs: Array, centre: int
    ) -> None:
        self._shaped, self._apart = np.flatnonzero(widths), np.flatnonzero(widths == 0)
        self._widths, self._count = widths[self._shaped], len(self._shaped)
        self._centre = middle = int(np.clip(self._rank(centre), 1, self._count - 1))
        self._lengths = self._outwards(self._widths)
        self._rows = np.vstack([costs, np.ones(len(widths)), shares])
        columns = self._outwards(self._rows[:, self._shaped] * self._widths) / self._lengths
        columns = np.c_[columns, self._rows[:, self._apart]]
        # The last row is the rise at the centre.
        rise = np.where(np.arange(self._count) < middle, -1.0, 1.0) / self._lengths
        rise = np.r_[rise / np.abs(rise).max(), np.zeros(len(self._apart))]
        self._limits = np.r_[1.0, bounds[:, 0], -np.inf], np.r_[1.0, bounds[:, 1], np.inf]
        self._signs = np.zeros(len(widths)), np.full(len(widths), np.inf)
        self.highs = simplex.model(
            -columns[0], self._signs, np.vstack([columns[1:], rise]), self._limits
        )
        self.highs.setOptionValue("simplex_scale_strategy", 0)
        self.highs.setOptionValue("simplex_strategy", 4 if costs.any() else 1)  # primal, or dual
        self._at = middle

    def _rank(self, split: int | Array) -> Array:
        return np.searchsorted(self._shaped, split)

    def _outwards(self, values: Array) -> Array:
        """Return sums from the centre out to each cell."""
        left = np.cumsum(values[..., self._centre - 1 :: -1], axis=-1)[..., ::-1]
        return np.concatenate([left, np.cumsum(values[..., self._centre :], axis=-1)], axis=-1)

    def solve(self, split: int) -> bool:
        rank, middle = int(self._rank(split)), self._centre
        for column in range(
            max(min(rank, self._at) - 1, 1), min(max(rank, self._at) + 1, self._count - 1)
        ):
            # Between the centre and the mode the density rises outwards.
            edge, side = (column, -1) if column < middle else (column + 1, 1)
            beyond = side * (edge - rank)
            self.highs.changeColBounds(
                column, 0 if beyond > 0 else -np.inf, 0 if beyond < 0 else np.inf
            )
        rise = 0.0 if rank > middle else -np.inf, 0.0 if rank < middle else np.inf
        self.highs.changeRowBounds(len(self._limits[0]) - 1, *rise)
        self._at = rank
        return simplex.solved(self.highs)

    @property
    def value(self) -> float:
        return -self.highs.getObjectiveValue()

    def masses(self) -> Array:
        weights, masses = (
            np.array(self.highs.getSolution().col_value),
            np.zeros(self._rows.shape[1]),
        )
        heights, middle = weights[: self._count] / self._lengths, self._centre
        heights = np.r_[np.cumsum(heights[:middle]), np.cumsum(heights[: middle - 1 : -1])[::-1]]
        masses[self._shaped], masses[self._apart] = heights * self._widths, weights[self._count :]
        return np.maximum(masses, 0.0)

    def prices(self) -> Prices:
        return Prices(np.array(self.highs.getSolution().row_dual[:-1]), self.value)

    def at_most(self, value: float, prices: Prices, splits: Array) -> Array:
        """Return the splits whose optimum these prices show to be at most `value`, whatever the
        costs.

        A unimodal density is a mixture of uniform ones that end at its mode, so it is enough that
        none of those gains more.
        """
        gains = self._rows[0] + prices.of_rows @ self._rows[1:] + (prices.worth - value)
        if np.any(gains[self._apart] > 0):
            return np.zeros(len(splits), dtype=bool)
        sums = self._outwards(gains[self._shaped] * self._widths)
        totals = np.concatenate([-sums[: self._centre], [0.0], sums[self._centre :]])
        lowest, highest = np.minimum.accumulate(totals), np.maximum.accumulate(totals[::-1])[::-1]
        return ((totals <= lowest) & (totals >= highest))[self._rank(splits)]
