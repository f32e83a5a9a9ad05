"""Small linear programs that HiGHS solves many times over, each from the last basis."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro import cvxpy_internals
from cvxdro.inputs import Array

MISSED = 1e-10  # absolute: a row that is missed by no more than this is met
OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "threads": 1,
    "presolve": "off",
    "primal_feasibility_tolerance": MISSED,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
OPTIMAL, INFEASIBLE = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
DUAL, PRIMAL = 1, 4  # HiGHS's numbers for the two simplex methods

Bounds = tuple[Array, Array]


class Polyhedron(NamedTuple):
    """The z with `columns` as bounds on z, and `rows` as bounds on matrix @ z."""

    matrix: sp.csr_array
    rows: Bounds
    columns: Bounds

    def in_units(self, units: Array) -> "Polyhedron":
        """Return the same in z / units, with the largest entry of each row at 1."""
        matrix = self.matrix.copy()
        matrix.data *= units[matrix.indices]
        sizes = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1])
        matrix.data /= np.repeat(sizes, np.diff(matrix.indptr))
        (low, high), (least, most) = self.rows, self.columns
        return Polyhedron(matrix, (low / sizes, high / sizes), (least / units, most / units))


def compiled(
    variable: cp.Variable, constraints: list[cp.Constraint], last: list[cp.Constraint]
) -> Polyhedron:
    """Return linear constraints as CVXPY compiles them. The variable has the first columns.

    The rows of `last` come last, as they are. Of the others, a limit on one entry becomes a bound
    on its column, and limits on both sides of one sum become one row.
    """
    problem = cp.Problem(cp.Minimize(0), [*constraints, *last])
    found = cvxpy_internals.for_clarabel(problem, ignore_dpp=True)
    matrix, high = sp.csr_array(found.data["A"]), found.data["b"]
    leading = cvxpy_internals.columns_of(found, [variable])
    matrix = matrix[:, np.r_[leading, np.setdiff1d(np.arange(matrix.shape[1]), leading)]]
    matrix.eliminate_zeros()
    matrix.sort_indices()
    low = np.where(np.arange(len(high)) < found.data["dims"].zero, high, -np.inf)
    final = np.concatenate([cvxpy_internals.rows_of(found, row) for row in last])
    counts = np.diff(matrix.indptr)
    counts[final] = 0

    # Each row is divided by its first entry, so that the two sides of a sum look alike.
    used = np.flatnonzero(counts)
    first, entry = matrix.data[matrix.indptr[used]], matrix.indices[matrix.indptr[used]]
    least, most = np.sort([low[used] / first, high[used] / first], axis=0)
    rows, single = sp.diags_array(1 / first) @ matrix[used], counts[used] == 1
    columns = _tightest(entry[single], least[single], most[single], matrix.shape[1])
    rows = sp.csr_array(rows)[~single]
    keys = rows @ np.random.default_rng(0).random(matrix.shape[1])
    _, kept, group = np.unique(keys, return_index=True, return_inverse=True)
    least, most = _tightest(group, least[~single], most[~single], len(kept))
    both = sp.csr_array(sp.vstack([rows[kept], matrix[final]]))
    return Polyhedron(both, (np.r_[least, low[final]], np.r_[most, high[final]]), columns)


def _tightest(group: Array, least: Array, most: Array, count: int) -> Bounds:
    low, high = np.full(count, -np.inf), np.full(count, np.inf)
    np.maximum.at(low, group, least)
    np.minimum.at(high, group, most)
    return low, high


def model(
    costs: Array,
    columns: Bounds,
    matrix: Array | sp.sparray,
    rows: Bounds,
    options: Mapping[str, Any] = OPTIONS,
) -> highspy.Highs:
    """Minimise costs @ x with x and matrix @ x within their bounds."""
    highs, matrix = highspy.Highs(), sp.csr_array(matrix)
    for name, value in options.items():
        if highs.setOptionValue(name, value) == highspy.HighsStatus.kError:
            raise ValueError(f"HiGHS does not take the option {name}={value!r}.")
    highs.addVars(len(columns[0]), *columns)
    set_costs(highs, costs)
    entries = matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    if highs.addRows(len(rows[0]), *rows, *entries) == highspy.HighsStatus.kError:
        raise cp.SolverError("HiGHS refused the program: its numbers span too wide a range.")
    return highs


def set_costs(highs: highspy.Highs, costs: Array) -> None:
    """Give the first columns these costs."""
    highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)


def minimise_violations(highs: highspy.Highs, count: int) -> None:
    """Let the first rows be missed, and add the sum of the misses to the costs.

    This is phase one of the simplex method, and it always has an optimum. Asked only whether the
    rows can be met, HiGHS must prove that they cannot, and on narrow bounds it often fails to.
    """
    ones, starts = np.ones(2 * count), np.arange(2 * count, dtype=np.int32)
    signs = np.tile([1.0, -1.0], count)
    highs.addCols(2 * count, ones, 0 * ones, np.inf * ones, 2 * count, starts, starts // 2, signs)


@contextmanager
def fresh_threads() -> Iterator[None]:
    """Run HiGHS on threads of its own, which end with the run.

    Otherwise the first run fixes their number for all later ones, those of other libraries too.
    """
    highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        highspy.Highs.resetGlobalScheduler(True)


def least(highs: highspy.Highs) -> float:
    """Solve, and return the least value, which may be infinite."""
    with fresh_threads():
        highs.run()
    if highs.getModelStatus() == OPTIMAL:
        return highs.getObjectiveValue()
    return np.inf if highs.getModelStatus() == INFEASIBLE else -np.inf


def solved(highs: highspy.Highs) -> bool:
    """Solve, and return True at an optimum or False if infeasible.

    Any other status is an error, since it would drop a mode in silence.
    """
    for fallback, strategy in ("", 0), ("simplex", DUAL), ("simplex", PRIMAL), ("ipm", DUAL):
        if fallback:
            highs.clearSolver()
            highs.setOptionValue("solver", fallback)
            highs.setOptionValue("simplex_scale_strategy", 2)
            highs.setOptionValue("simplex_strategy", strategy)
        with fresh_threads():
            highs.run()
        status = highs.getModelStatus()
        if fallback == "ipm":
            highs.setOptionValue("solver", "simplex")
        if status in (OPTIMAL, INFEASIBLE):
            return status == OPTIMAL
    raise cp.SolverError(f"HiGHS ended with {status.name} on the bounds of the interval masses.")
