"""Probabilities on a line of cells, under bounds on the mass of runs of cells."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import takewhile

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array
from cvxdro.numerics import simplex
from cvxdro.numerics.best_split import BestSplit, Hint, best_split
from cvxdro.numerics.pieces import picking
from cvxdro.numerics.steps import StepProgram

MAX_DENSE = 2_000_000


def differences(pairs: Array, size: int) -> sp.csr_array:
    """Return the matrix that maps v to v[j] - v[i], one row for each pair (i, j)."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    signs = np.tile([-1.0, 1.0], len(pairs))
    return sp.csr_array((signs, (rows, np.ravel(pairs))), shape=(len(pairs), size))


def neighbours(size: int) -> Array:
    return np.column_stack([np.arange(size - 1), np.arange(1, size)])


def slope_matrix(widths: Array) -> sp.csr_array:
    """Return the matrix that maps masses to the rise in height from each cell to the next."""
    narrower = np.minimum(widths[:-1], widths[1:])
    steps = differences(neighbours(len(widths)), len(widths))
    return sp.csr_array(sp.diags_array(narrower) @ steps @ sp.diags_array(1 / widths))


def _cumulative(knots: Array, places: Array) -> sp.csr_array:
    """Return the mass up to each place, from that up to the knots.

    A fraction is a share of a cell.
    """
    whole = np.floor(places)
    rows, share = np.tile(np.arange(len(places)), 2), places - whole
    columns = np.searchsorted(knots, np.r_[whole, np.ceil(places)])
    return sp.csr_array((np.r_[1 - share, share], (rows, columns)), (len(places), len(knots)))


class MassPolytope:
    """Masses p >= 0 that sum to 1, with `bounds` on the cells between each pair in `spans`.

    Given `widths`, the masses are those of a step density, whose shape skips cells of no width.
    A *split* is the index of an edge: the heights rise before it and fall after it. Each split
    makes one polytope. `decays` has, for the lower and the upper tail, the most of the mass that
    reaches each cell which may lie beyond it.

    The variables are p and the cumulative mass at every end of a span, which keeps each span's
    row short.
    """

    def __init__(
        self,
        n_cells: int,
        spans: Array,
        bounds: Array,
        *,
        widths: Array | None = None,
        cap: float = np.inf,
        decays: tuple[Array, Array] | None = None,
    ) -> None:
        self.n_cells, self._spans, self._bounds = n_cells, spans, bounds
        self._widths, self._cap = widths, cap
        self._decays = decays or (np.ones(n_cells), np.ones(n_cells))
        self._shaped = np.zeros(0, dtype=int) if widths is None else np.flatnonzero(widths)
        plain = cap == np.inf and np.min(self._decays) == 1 and len(self._shaped) > 3
        self._by_steps = plain and len(spans) * n_cells < MAX_DENSE
        self._hint = Hint()

    @cached_property
    def _program(self) -> tuple[sp.csr_array, Array, Array]:
        """The matrix, and the bounds of all its rows but the last, which are the slopes."""
        n_cells, spans, bounds, widths = self.n_cells, self._spans, self._bounds, self._widths
        down, up = self._decays
        falls, rises = np.flatnonzero(up < 1), np.flatnonzero(down < 1)
        thinning = np.r_[falls, rises]
        knots = np.unique(
            np.r_[
                0, n_cells, np.floor(spans).ravel(), np.ceil(spans).ravel(), thinning, thinning + 1
            ]
        )
        stretch = np.searchsorted(knots, np.arange(n_cells), side="right") - 1
        totals = sp.csr_array((np.ones(n_cells), (stretch, np.arange(n_cells))))
        # Every row on the cumulative masses is a weighted difference of two of them.
        starts = np.r_[knots[:-1], 0, 0, spans[:, 0], thinning]
        ends = np.r_[knots[1:], 0, n_cells, spans[:, 1], thinning + 1]
        plain = np.ones(len(starts) - len(thinning))
        before = np.r_[plain, up[falls], np.ones(len(rises))]
        before[len(knots) - 1] = 0.0
        after = np.r_[plain, np.ones(len(falls)), down[rises]]
        sums = sp.diags_array(after) @ _cumulative(knots, ends)
        sums -= sp.diags_array(before) @ _cumulative(knots, starts)
        totals.resize((len(starts), n_cells))
        blocks = [[-totals, sums]]
        fixed = np.r_[np.zeros(len(knots)), 1.0]
        low = np.r_[fixed, bounds[:, 0], 1 - up[falls], np.zeros(len(rises))]
        high = np.r_[fixed, bounds[:, 1], np.full(len(thinning), np.inf)]
        if widths is not None and self._shaped.size:
            chosen = picking(self._shaped, n_cells)
            if np.isfinite(self._cap):
                blocks.append([chosen, None])
                low = np.r_[low, np.full(len(self._shaped), -np.inf)]
                high = np.r_[high, self._cap * widths[self._shaped]]
            if self._shaped.size > 1:
                blocks.append([slope_matrix(widths[self._shaped]) @ chosen, None])
        matrix = sp.csr_array(sp.block_array(blocks))
        matrix.eliminate_zeros()
        return matrix, low, high

    @property
    def matrix(self) -> sp.csr_array:
        return self._program[0]

    def _slope_bounds(self, rise_until: int, fall_from: int) -> tuple[Array, Array]:
        rising, falling = self._shaped[1:] < rise_until, self._shaped[:-1] >= fall_from
        return np.where(rising, 0.0, -np.inf), np.where(falling, 0.0, np.inf)

    def row_bounds(self, split: int) -> tuple[Array, Array]:
        low, high = self._slope_bounds(split, split)
        return np.r_[self._program[1], low], np.r_[self._program[2], high]

    def _steps(self, costs: Array, splits: Sequence[int]) -> StepProgram:
        assert self._widths is not None
        reached = np.clip(self._spans[:, :, None] - np.arange(self.n_cells), 0.0, 1.0)
        shares, centre = reached[:, 1] - reached[:, 0], splits[len(splits) // 2]
        return StepProgram(shares, self._bounds, self._widths, costs, centre)

    def fits(self, splits: Sequence[int]) -> Iterator[bool]:
        """Yield, for each split in turn, whether any masses fit."""
        if self._by_steps and len(splits):
            return map(self._steps(np.zeros(self.n_cells), splits).solve, splits)
        sweep = MassSearch(self).sweep(np.zeros(self.n_cells), splits)
        return (highs is not None for highs in sweep)

    def run_that_fits(self, splits: Sequence[int]) -> int:
        """Return how many splits fit, given that none does after the first that fails."""
        if not len(splits):
            return 0
        if not self._by_steps:
            return sum(takewhile(bool, self.fits(splits)))
        program = self._steps(np.zeros(self.n_cells), splits)
        return bisect_left(splits, True, key=lambda split: not program.solve(split))

    def maximise(self, costs: Array, splits: Sequence[int]) -> tuple[int, Array]:
        """Return the split and the masses with the highest expected cost. Some split must fit."""
        search = MassSearch(self, self._hint)
        best = search.maximise(costs, splits)
        self._hint = best.hint
        return best.split, best.masses

    def extremes(self, first: int, last: int) -> tuple[Array, Array]:
        """Return the least and the most mass of each cell, rounded outwards, over this range of
        splits.

        The mode is on one side of the cell or the other, and the heights near it are left free.
        """
        found = np.array([np.ones(self.n_cells), np.zeros(self.n_cells)])
        rising = [(k, max(first, k + 1), last) for k in range(min(last, self.n_cells))]
        falling = [(k, first, min(last, k)) for k in range(first, self.n_cells)]
        for row, sign in enumerate((1.0, -1.0)):
            highs, shape = self._model(np.zeros(self.n_cells), first), (first, first)
            highs.setOptionValue("simplex_strategy", simplex.PRIMAL)  # only the costs change
            for cell, *wanted in rising + falling:
                shape = self._reshape(highs, shape, (wanted[0], wanted[1]))
                highs.changeColCost(cell, sign)
                if simplex.solved(highs):
                    found[row, cell] = sign * min(
                        sign * found[row, cell], highs.getObjectiveValue()
                    )
                highs.changeColCost(cell, 0.0)
        return np.clip(found[0], 0.0, np.maximum(found[1], 0.0)), np.maximum(found[1], 0.0)

    def _reshape(
        self, highs: highspy.Highs, old: tuple[int, int], new: tuple[int, int]
    ) -> tuple[int, int]:
        if old != new:
            before, (low, high) = self._slope_bounds(*old), self._slope_bounds(*new)
            for row in np.flatnonzero((before[0] != low) | (before[1] != high)):
                highs.changeRowBounds(len(self._program[1]) + int(row), low[row], high[row])
        return new

    def _model(self, costs: Array, split: int) -> highspy.Highs:
        size = self.matrix.shape[1]
        costs = np.r_[-costs, np.zeros(size - self.n_cells)]
        return simplex.model(
            costs, (np.zeros(size), np.ones(size)), self.matrix, self.row_bounds(split)
        )

    def dual(self, split: int) -> tuple[cp.Expression, cp.Expression, list[cp.Constraint]]:
        """Return one split's dual: min cᵀy subject to f ≤ Aᵀy, y ≥ 0.

        The results are the ceiling Aᵀy, the value cᵀy and the constraints on y. The prices of
        equalities, among them λ for Σ p = 1, are the first entries of y and are free.
        """
        low, high = self.row_bounds(split)
        equal = low == high
        above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
        rows = sp.vstack([self.matrix[equal], self.matrix[above], -self.matrix[below]]).T.tocsr()
        y = cp.Variable(rows.shape[1], name="y")
        constraints = [rows[self.n_cells :] @ y == 0, y[int(equal.sum()) :] >= 0]
        bound = np.r_[high[equal], high[above], -low[below]] @ y
        return rows[: self.n_cells] @ y, bound, constraints


class MassSearch:
    """Maximises one cost after another on a polytope, each from where the last one ended."""

    def __init__(self, polytope: MassPolytope, hint: Hint | None = None) -> None:
        self._polytope, self._hint = polytope, hint or Hint()
        self._program: StepProgram | None = None
        self._highs: highspy.Highs | None = None  # the polytope's own program, with all its rows
        self._shape = 0, 0

    def maximise(self, costs: Array, splits: Sequence[int], level: float = -np.inf) -> BestSplit:
        """Return the best split, or any one if no split's expected cost lies above `level`."""
        least, spread = costs.min(), np.ptp(costs) or 1.0
        costs, level, best = (costs - least) / spread, (level - least) / spread, None
        if self._polytope._by_steps:
            if self._program is None:
                self._program = self._polytope._steps(costs, splits)
            else:
                self._program.set_costs(costs)
            best = best_split(self._program, np.array(splits), self._hint, level)
        best = best or self._best_by_sweep(costs, splits, level)
        self._hint = best.hint
        return best

    def _best_by_sweep(self, costs: Array, splits: Sequence[int], level: float) -> BestSplit:
        most, best, above = -np.inf, None, []
        for split, highs in zip(splits, self.sweep(costs, splits)):
            value = -np.inf if highs is None else -highs.getObjectiveValue()
            above += [split] if value > level else []
            if highs is not None and value > most:
                masses = highs.getSolution().col_value[: len(costs)]
                most, best = value, (split, np.maximum(masses, 0.0))
        if best is None:
            raise cp.SolverError("HiGHS found no masses within bounds that it had accepted before.")
        return BestSplit(*best, np.array(above, dtype=int), Hint())

    def sweep(self, costs: Array, splits: Sequence[int]) -> Iterator[highspy.Highs | None]:
        """Yield the solved program for each split, or None where nothing fits.

        Neighbouring splits differ in a few rows, so the simplex method starts warm.
        """
        if self._highs is None:
            self._highs, self._shape = self._polytope._model(costs, splits[0]), (splits[0],) * 2
        else:
            simplex.set_costs(self._highs, -costs)
        for split in splits:
            self._shape = self._polytope._reshape(self._highs, self._shape, (split, split))
            yield self._highs if simplex.solved(self._highs) else None
