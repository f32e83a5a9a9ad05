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


class MassPolytope:
    """Masses p >= 0 that sum to 1, with `bounds` on the cells between each pair in `spans`.

    Given `widths`, the masses are those of a step density. A *split* is the index of an edge:
    the heights rise before it and fall after it. Each split makes one polytope.

    The variables are p and the cumulative mass at every end of a span, which keeps each span's
    row to two entries.
    """

    def __init__(
        self,
        n_cells: int,
        spans: Array,
        bounds: Array,
        *,
        widths: Array | None = None,
        cap: float = np.inf,
    ) -> None:
        self.n_cells = n_cells
        knots = np.union1d(spans.ravel(), [0, n_cells])
        stretch = np.searchsorted(knots, np.arange(n_cells), side="right") - 1
        totals = sp.csr_array((np.ones(n_cells), (stretch, np.arange(n_cells))))
        ends = sp.eye_array(len(knots), format="csr")[[0, len(knots) - 1]]
        blocks = [
            [totals, -differences(neighbours(len(knots)), len(knots))],
            [None, ends],
            [None, differences(np.searchsorted(knots, spans), len(knots))],
        ]
        fixed = np.r_[np.zeros(len(knots)), 1.0]
        self._low, self._high = np.r_[fixed, bounds[:, 0]], np.r_[fixed, bounds[:, 1]]
        if widths is not None:
            if np.isfinite(cap):
                blocks.append([sp.eye_array(n_cells), None])
                self._low = np.r_[self._low, np.full(n_cells, -np.inf)]
                self._high = np.r_[self._high, cap * widths]
            blocks.append([slope_matrix(widths), None])
        self.matrix = sp.csr_array(sp.block_array(blocks))

    def _slope_bounds(self, split: int) -> tuple[Array, Array]:
        rows = np.arange(self.matrix.shape[0] - len(self._low))
        return np.where(rows < split - 1, 0.0, -np.inf), np.where(rows >= split, 0.0, np.inf)

    def row_bounds(self, split: int) -> tuple[Array, Array]:
        low, high = self._slope_bounds(split)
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

    def _sweep(self, costs: Array, splits: Sequence[int]) -> Iterator[highspy.Highs | None]:
        """Neighbouring splits differ in a few rows, so the simplex method starts warm."""
        highs, previous = self._model(costs, splits[0]), splits[0]
        for split in splits:
            low, high = self._slope_bounds(split)
            for row in range(max(min(split, previous) - 1, 0), min(max(split, previous), len(low))):
                highs.changeRowBounds(len(self._low) + row, low[row], high[row])
            previous = split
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
