"""Small linear programs that HiGHS solves many times over, each from the last basis."""

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array

OPTIONS: dict[str, bool | float | str] = {
    "output_flag": False,
    "presolve": "off",
    "primal_feasibility_tolerance": 1e-10,
    "dual_feasibility_tolerance": 1e-10,
    "small_matrix_value": 1e-12,
}
OPTIMAL, INFEASIBLE = highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible
DUAL, PRIMAL = 1, 4  # HiGHS's numbers for the two simplex methods

Bounds = tuple[Array, Array]


def model(costs: Array, columns: Bounds, matrix: Array | sp.sparray, rows: Bounds) -> highspy.Highs:
    """Minimise costs @ x with x and matrix @ x within their bounds."""
    highs, matrix = highspy.Highs(), sp.csr_array(matrix)
    for name, value in OPTIONS.items():
        highs.setOptionValue(name, value)
    highs.addVars(len(costs), *columns)
    set_costs(highs, costs)
    highs.addRows(len(rows[0]), *rows, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data)
    return highs


def set_costs(highs: highspy.Highs, costs: Array) -> None:
    """Give the first columns these costs."""
    highs.changeColsCost(len(costs), np.arange(len(costs), dtype=np.int32), costs)


def solved(highs: highspy.Highs) -> bool:
    """Solve, and return True at an optimum or False if infeasible.

    Any other status is an error, since it would drop a mode in silence.
    """
    for fallback in (None, "simplex", "ipm"):
        if fallback:
            highs.clearSolver()
            highs.setOptionValue("solver", fallback)
            highs.setOptionValue("simplex_scale_strategy", 2)
            highs.setOptionValue("simplex_strategy", DUAL)
        highs.run()
        status = highs.getModelStatus()
        if fallback == "ipm":
            highs.setOptionValue("solver", "simplex")
        if status in (OPTIMAL, INFEASIBLE):
            return status == OPTIMAL
    raise cp.SolverError(f"HiGHS ended with {status.name} on the bounds of the interval masses.")
