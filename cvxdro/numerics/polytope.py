"""Probabilities on a line of cells, under bounds on the mass of runs of cells."""

from collections.abc import Iterator, Sequence

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array


def differences(pairs: Array, size: int) -> sp.csr_array:
    """The matrix that maps v to v[j] - v[i], one row for each pair (i, j)."""
    rows = np.repeat(np.arange(len(pairs)), 2)
    signs = np.tile([-1.0, 1.0], len(pairs))
    return sp.csr_array((signs, (rows, np.ravel(pairs))), shape=(len(pairs), size))


def neighbours(size: int) -> Array:
    return np.column_stack([np.arange(size - 1), np.arange(1, size)])


def slope_matrix(widths: Array) -> sp.csr_array:
    """Row i is positive where cell i + 1 is higher than cell i, given the cells' masses."""
    narrower = np.minimum(widths[:-1], widths[1:])
    steps = differences(neighbours(len(widths)), len(widths))
    return sp.csr_array(sp.diags_array(narrower) @ steps @ sp.diags_array(1 / widths))


def _cumulative(knots: Array, places: Array) -> sp.csr_array:
    """The mass up to each place, from that up to the knots. A fraction is a share of a cell."""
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
        self.n_cells = n_cells
        down, up = decays or np.ones((2, n_cells))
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
        self._low = np.r_[fixed, bounds[:, 0], 1 - up[falls], np.zeros(len(rises))]
        self._high = np.r_[fixed, bounds[:, 1], np.full(len(thinning), np.inf)]
        self._shaped = np.zeros(0, dtype=int) if widths is None else np.flatnonzero(widths)
        if widths is not None and self._shaped.size:
            chosen = sp.eye_array(n_cells, format="csr")[self._shaped]
            if np.isfinite(cap):
                blocks.append([chosen, None])
                self._low = np.r_[self._low, np.full(len(self._shaped), -np.inf)]
                self._high = np.r_[self._high, cap * widths[self._shaped]]
            if self._shaped.size > 1:
                blocks.append([slope_matrix(widths[self._shaped]) @ chosen, None])
        self.matrix = sp.csr_array(sp.block_array(blocks))
        self.matrix.eliminate_zeros()

    def _slope_bounds(self, rise_until: int, fall_from: int) -> tuple[Array, Array]:
        rising, falling = self._shaped[1:] < rise_until, self._shaped[:-1] >= fall_from
        return np.where(rising, 0.0, -np.inf), np.where(falling, 0.0, np.inf)

    def row_bounds(self, split: int) -> tuple[Array, Array]:
        low, high = self._slope_bounds(split, split)
        return np.concatenate([self._low, low]), np.concatenate([self._high, high])

    def fits(self, splits: Sequence[int]) -> Iterator[bool]:
        """For each split in turn, whether any masses fit."""
        return (highs is not None for highs in self._sweep(np.zeros(self.n_cells), splits))

    def maximise(self, costs: Array, splits: Sequence[int]) -> tuple[int, Array]:
        """The split and the masses with the highest expected cost. Some split must fit."""
        least, best = np.inf, None
        scaled = (costs - costs.min()) / (np.ptp(costs) or 1.0)
        for split, highs in zip(splits, self._sweep(scaled, splits)):
            if highs is not None and highs.getObjectiveValue() < least:
                least, best = highs.getObjectiveValue(), (split, highs.getSolution())
        if best is None:
            raise cp.SolverError("HiGHS found no masses within bounds that it had accepted before.")
        return best[0], np.maximum(best[1].col_value[: self.n_cells], 0.0)

    def extremes(self, first: int, last: int) -> tuple[Array, Array]:
        """The least and the most mass of each cell, rounded outwards, over this range of splits.

        The mode is on one side of the cell or the other, and the heights near it are left free.
        """
        found = np.array([np.ones(self.n_cells), np.zeros(self.n_cells)])
        rising = [(k, max(first, k + 1), last) for k in range(min(last, self.n_cells))]
        falling = [(k, first, min(last, k)) for k in range(first, self.n_cells)]
        for row, sign in enumerate((1.0, -1.0)):
            highs, shape = self._model(np.zeros(self.n_cells), first), (first, first)
            highs.setOptionValue("simplex_strategy", 4)  # the primal method: the costs change
            for cell, *wanted in rising + falling:
                shape = self._reshape(highs, shape, (wanted[0], wanted[1]))
                highs.changeColCost(cell, sign)
                if _solved(highs):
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
                highs.changeRowBounds(len(self._low) + int(row), low[row], high[row])
        return new

    def _sweep(self, costs: Array, splits: Sequence[int]) -> Iterator[highspy.Highs | None]:
        """Neighbouring splits differ in a few rows, so the simplex method starts warm."""
        highs, shape = self._model(costs, splits[0]), (splits[0], splits[0])
        for split in splits:
            shape = self._reshape(highs, shape, (split, split))
            yield highs if _solved(highs) else None

    def _model(self, costs: Array, split: int) -> highspy.Highs:
        n_rows, n_columns = self.matrix.shape
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("primal_feasibility_tolerance", 1e-10)
        highs.setOptionValue("dual_feasibility_tolerance", 1e-10)
        highs.setOptionValue("small_matrix_value", 1e-12)
        highs.addVars(n_columns, np.zeros(n_columns), np.ones(n_columns))
        highs.changeColsCost(self.n_cells, np.arange(self.n_cells, dtype=np.int32), -costs)
        (low, high), rows = self.row_bounds(split), self.matrix
        highs.addRows(n_rows, low, high, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        return highs

    def dual(self, ceiling: cp.Expression, split: int) -> tuple[cp.Expression, list[cp.Constraint]]:
        """The linear-programming dual of the highest expected `ceiling` under one split."""
        low, high = self.row_bounds(split)
        equal = low == high
        above, below = np.isfinite(high) & ~equal, np.isfinite(low) & ~equal
        rows = sp.vstack([self.matrix[equal], self.matrix[above], -self.matrix[below]]).T.tocsr()
        prices = cp.Variable(rows.shape[1])
        constraints = [
            rows[: self.n_cells] @ prices >= ceiling,
            rows[self.n_cells :] @ prices == 0,
            prices[int(equal.sum()) :] >= 0,
        ]
        return np.r_[high[equal], high[above], -low[below]] @ prices, constraints


def _solved(highs: highspy.Highs) -> bool:
    """True at an optimum, False if infeasible. Anything else would drop a mode in silence."""
    for fallback in (None, "simplex", "ipm"):
        if fallback:
            highs.clearSolver()
            highs.setOptionValue("solver", fallback)
        highs.run()
        status = highs.getModelStatus()
        if status in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible):
            return status == highspy.HighsModelStatus.kOptimal
    raise cp.SolverError(f"HiGHS ended with {status.name} on the bounds of the interval masses.")
