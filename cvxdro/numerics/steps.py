"""Unimodal masses as sums of steps. The program has a row for each bound, however many cells.

A step is a uniform density between one edge and a central one. Where the mode is decides only the
signs that the steps' weights may have.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxdro.inputs import Array
from cvxdro.numerics import simplex


class Multipliers(NamedTuple):
    """A solution of the dual program."""

    of_rows: Array
    worth: float  # of the bounds at these multipliers


class StepProgram:
    """A polytope's program after the change of variables from masses to steps.

    `shapeless` has all its constraints but the slopes. Its first columns are the masses, and any
    others are kept as they are. Cells of no width are outside the shape. Splits are edges of all
    the cells, as `centre` is.
    """

    def __init__(
        self, shapeless: simplex.Polyhedron, widths: Array, costs: Array, centre: int
    ) -> None:
        self._shaped, self._apart = np.flatnonzero(widths), np.flatnonzero(widths == 0)
        self._widths, self._count = widths[self._shaped], len(self._shaped)
        self._centre = middle = int(np.clip(self._rank(centre), 1, self._count - 1))
        self._lengths = self._outwards(self._widths)
        matrix, (low, high), (least, most) = shapeless
        entries, n = matrix.toarray(), len(widths)
        self._rows = np.vstack([costs, entries[:, :n]])
        columns = self._columns(self._rows)
        # The last row is the rise at the centre.
        rise = np.where(np.arange(self._count) < middle, -1.0, 1.0) / self._lengths
        rise = np.r_[rise / np.abs(rise).max(), np.zeros(entries.shape[1] - self._count)]
        self._last_row = len(entries)
        self.highs = simplex.model(
            -columns[0],
            (np.r_[np.zeros(n), least[n:]], np.r_[np.full(n, np.inf), most[n:]]),
            np.vstack([np.hstack([columns[1:], entries[:, n:]]), rise]),
            (np.r_[low, -np.inf], np.r_[high, np.inf]),
        )
        self.highs.setOptionValue("simplex_scale_strategy", 0)
        self.highs.setOptionValue(
            "simplex_strategy", simplex.PRIMAL if costs.any() else simplex.DUAL
        )
        self._at = middle

    def _rank(self, split: int | Array) -> Array:
        return np.searchsorted(self._shaped, split)

    def _outwards(self, values: Array) -> Array:
        """Return sums from the centre out to each cell."""
        left = np.cumsum(values[..., self._centre - 1 :: -1], axis=-1)[..., ::-1]
        return np.concatenate([left, np.cumsum(values[..., self._centre :], axis=-1)], axis=-1)

    def _columns(self, values: Array) -> Array:
        """Return the mean of the cells' values over each step, then those of the cells apart."""
        means = self._outwards(values[..., self._shaped] * self._widths) / self._lengths
        return np.concatenate([means, values[..., self._apart]], axis=-1)

    def set_costs(self, costs: Array) -> None:
        """Change the costs. The next solve starts from the last basis."""
        self._rows[0] = costs
        simplex.set_costs(self.highs, -self._columns(costs))
        self.highs.setOptionValue("simplex_strategy", simplex.PRIMAL)

    def solve(self, split: int) -> bool:
        rank, middle = int(self._rank(split)), self._centre
        low, high = sorted((rank, self._at))
        columns = np.arange(max(low - 1, 1), min(high + 1, self._count - 1), dtype=np.int32)
        # Between the centre and the mode the density rises outwards.
        beyond = np.where(columns < middle, rank - columns, columns + 1 - rank)
        signs = np.where(beyond > 0, 0.0, -np.inf), np.where(beyond < 0, 0.0, np.inf)
        self.highs.changeColsBounds(len(columns), columns, *signs)
        rise = 0.0 if rank > middle else -np.inf, 0.0 if rank < middle else np.inf
        self.highs.changeRowBounds(self._last_row, *rise)
        self._at = rank
        return simplex.solved(self.highs)

    @property
    def value(self) -> float:
        return -self.highs.getObjectiveValue()

    def masses(self) -> Array:
        masses = np.zeros(self._rows.shape[1])
        weights = np.array(self.highs.getSolution().col_value[: len(masses)])
        heights, middle = weights[: self._count] / self._lengths, self._centre
        heights = np.r_[np.cumsum(heights[:middle]), np.cumsum(heights[: middle - 1 : -1])[::-1]]
        masses[self._shaped], masses[self._apart] = heights * self._widths, weights[self._count :]
        return np.maximum(masses, 0.0)

    def multipliers(self) -> Multipliers:
        return Multipliers(np.array(self.highs.getSolution().row_dual[:-1]), self.value)

    def at_most(self, value: float, multipliers: Sequence[Multipliers], splits: Array) -> Array:
        """Return, for each dual solution, the splits whose optimum it shows to be at most `value`.

        The multipliers may come from other costs. A unimodal density is a mixture of uniform ones
        that end at its mode, so it is enough that none of those gains more.
        """
        of_rows, worth = (np.array(each) for each in zip(*multipliers))
        gains = self._rows[0] + of_rows @ self._rows[1:] + (worth[:, None] - value)
        sums, middle = self._outwards(gains[:, self._shaped] * self._widths), self._centre
        totals = np.hstack([-sums[:, :middle], np.zeros((len(multipliers), 1)), sums[:, middle:]])
        lowest = np.minimum.accumulate(totals, axis=1)
        highest = np.maximum.accumulate(totals[:, ::-1], axis=1)[:, ::-1]
        shown = ((totals <= lowest) & (totals >= highest))[:, self._rank(splits)]
        return shown & np.all(gains[:, self._apart] <= 0, axis=1, keepdims=True)
