"""Solve a CVXPY problem with Clarabel, to the same accuracy in any units.

Clarabel's tolerances are partly absolute and its own scaling ignores the right-hand side. With
data near 1e9 it calls feasible problems infeasible, and with data far from zero the optimum is
lost in cancellation. So the conic program is rescaled first, and solved again around the first
answer if that one is not accurate.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro import cvxpy_internals, scaling
from cvxdro.inputs import Array

ACCURACY = 1e-6
FAR = 100.0
OTHER_MODES = ("gp", "qcp", "nlp", "requires_grad", "bibtex")
SOLVED = ("Solved", "AlmostSolved")
FINAL = ("PrimalInfeasible", "DualInfeasible", "MaxIterations", "MaxTime")


class _Attempt(NamedTuple):
    status: str
    x: Array
    z: Array
    objective: float
    error: float  # in the objective's units: complementarity plus both weighted residuals
    seconds: float
    iterations: int

    @property
    def settled(self) -> bool:
        if self.status == "Solved":
            return self.error <= ACCURACY * abs(self.objective)
        return self.status in FINAL


def solve(problem: cp.Problem, *, verbose: bool = False, **options: Any) -> None:
    """As `problem.solve(solver=cp.CLARABEL, ...)`."""
    compiling = {key: options.pop(key) for key in ("canon_backend", "ignore_dpp") if key in options}
    options.pop("warm_start", None)
    options = {key: value for key, value in options.items() if value or key not in OTHER_MODES}
    if not problem.variables():
        problem.solve()
        return
    data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=options, **compiling)
    matrix, limits, costs = sp.csc_array(data["A"]), data["b"], data["c"]
    quadratic = sp.csc_array(data.get("P", (len(costs), len(costs))))
    cones, bounded = scaling.cone_of_row(data["dims"]), np.isfinite(limits)

    inequalities = np.zeros(len(limits), dtype=bool)
    inequalities[data["dims"].zero :][: data["dims"].nonneg] = True

    def attempt(columns: Array, centre: Array, *, rescale: bool = True, **quick: Any) -> _Attempt:
        rows, slack, weight = np.ones(len(limits)), limits - matrix @ centre, 1.0
        if rescale:
            rows = scaling.row_scales(scaling.scaled(matrix, None, columns), cones)
            size = scaling.typical(rows * slack)
            rows, columns = rows / size, columns * size
            # A far-off bound would loosen the solver's tolerances, which follow the largest limit.
            far = np.flatnonzero(bounded & inequalities & (rows * slack > FAR))
            rows[far] = FAR / slack[far]
        gradient = columns * (costs + quadratic @ centre)
        hessian = scaling.scaled(quadratic, columns, columns)
        if rescale:
            weight = 1 / (np.abs(np.r_[gradient, hessian.data]).max() or 1.0)
        changed = {"A": scaling.scaled(matrix, rows, columns), "b": rows * slack}
        changed |= {"c": weight * gradient, "P": weight * hessian}
        raw = chain.solve_via_data(problem, data | changed, False, verbose, quick | options)
        x, z, s = centre + columns * raw.x, rows * raw.z / weight, np.array(raw.s) / rows
        with np.errstate(all="ignore"):
            step = x - centre
            primal = np.abs(z * (matrix @ step + s - slack))[bounded].sum()
            dual = np.abs(step * (quadratic @ x + costs + matrix.T @ z)).sum()
            error = abs(s[bounded] @ z[bounded]) + primal + dual
            error = error if costs.any() or quadratic.nnz else 0.0
            objective = costs @ x + x @ (quadratic @ x) / 2
        return _Attempt(str(raw.status), x, z, objective, error, raw.solve_time, raw.iterations)

    augmented = sp.hstack([matrix, sp.csc_array(np.where(bounded, limits, 0.0)[:, None])])
    linear = data["dims"].zero + data["dims"].nonneg == len(limits) and not quadratic.nnz
    origin, best = np.zeros(len(costs)), None
    # Tiny entries are usually data that fade out, but may be a constraint in other units.
    for negligible in (scaling.NEGLIGIBLE, 1e-14, None):
        scales = np.ones(len(costs) + 1)
        if negligible:
            scales = scaling.column_scales(augmented, cones, {}, negligible)
        columns = scales[:-1] / scales[-1]
        if best is None and linear:
            # A well-scaled LP seldom needs its Newton steps refined, and that is 40% of the time.
            unrefined = attempt(columns, origin, iterative_refinement_enable=False)
            if unrefined.status == "Solved" and unrefined.settled:
                best = unrefined
                break
        latest = attempt(columns, origin, rescale=bool(negligible))
        if latest.status in SOLVED and not latest.settled:
            latest = _better(latest, attempt(columns, latest.x))
        best = latest if best is None else _better(best, latest)
        # An optimum near zero is judged against the terms that cancel in it.
        near_zero = best.status == "Solved" and best.error <= 1e-9 * np.abs(costs * best.x).sum()
        if best.settled or near_zero:
            break
    assert best is not None
    cvxpy_internals.unpack_clarabel(
        problem,
        chain,
        inverse,
        status=best.status,
        x=best.x,
        z=best.z,
        obj_val=best.objective,
        solve_time=best.seconds,
        iterations=best.iterations,
    )


def _better(first: _Attempt, second: _Attempt) -> _Attempt:
    if first.status not in SOLVED:
        return second if second.status in FINAL + SOLVED else first
    if second.status in SOLVED and second.error < first.error:
        return second._replace(status="Solved") if first.status == "Solved" else second
    return second if second.status == "Solved" != first.status else first


def optimum(problem: cp.Problem) -> float:
    """The optimal value of a problem that is known to have one."""
    solve(problem)
    if problem.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        raise cp.SolverError(f"Clarabel ended as {problem.status} on a worst-case subproblem.")
    return float(problem.value)


def solve_with(problem: cp.Problem, solver: Any = None, **options: Any) -> None:
    """Solve by `solver`, which is Clarabel by default and HiGHS for integers."""
    if solver is None and problem.is_mixed_integer():
        try:
            problem.solve(solver=cp.HIGHS, **options)
        except cp.SolverError as error:
            raise cp.SolverError(
                "HiGHS failed; it takes integer variables in piecewise linear models only. For any "
                "other, install a mixed-integer conic solver and name it, as in solver=cp.SCIP."
            ) from error
    elif solver is None or str(solver).upper() == cp.CLARABEL:
        solve(problem, **options)
    else:
        problem.solve(solver=solver, **options)
