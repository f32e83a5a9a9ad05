"""Solve a CVXPY problem in any units, and report only a status that has been checked."""

import time
import warnings
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.errors import ModelError
from cvxdro.inputs import Array
from cvxdro.numerics.solving import memory, semidefinite, solver_options, strategies
from cvxdro.numerics.solving.attempts import SOLVED, Attempt
from cvxdro.numerics.solving.by_highs import linear, outer_approximation
from cvxdro.numerics.solving.cones import ConeProgram
from cvxdro.numerics.solving.solver_options import seconds_until
from cvxdro.tolerances import SOLVER_NOISE

OTHER_MODES = ("gp", "qcp", "nlp", "requires_grad", "bibtex")
COMPILING: tuple[str, ...] = ("canon_backend", "ignore_dpp")
CLOSER = 1e-4  # of a first answer's error: what a second look at a value near zero must reach
OPTIMAL = (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)


class Report(NamedTuple):
    """How a problem was solved. `error` and `unit` are zero where the solver ran unchecked."""

    error: float = 0.0  # in the objective's units: how far off the optimal value may be
    unit: float = 0.0  # the objective's natural size
    strategy: str = "as written"
    gap: float = 0.0  # with integers: how far below the value the proven lower bound lies


def solve(
    problem: cp.Problem, solver: Any = None, *, deadline: float = np.inf, **options: Any
) -> Report:
    """Solve as `problem.solve(solver, ...)` does. The default is Clarabel, and HiGHS for integers.

    `deadline` is on the clock of `time.perf_counter`. If Clarabel proves the problem infeasible,
    the duals hold its proof, and if unbounded, the variables hold a direction of descent.
    With `any_size=True`, a program that is far too large for Clarabel goes to SCS unasked. With
    `relax=True`, integers may take any value. `within` asks Clarabel and HiGHS for a value that is
    off by no more than that. `sizes` gives HiGHS those of all the variables, if they are known.
    """
    options = {key: value for key, value in options.items() if value or key not in OTHER_MODES}
    name = solver.upper() if isinstance(solver, str) else solver
    # CVXPY multiplies infinite bounds by zero as it compiles.
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        # The caller reads the status, and warns about the solve that counts.
        warnings.filterwarnings("ignore", r"\s*(Solution may be inacc|The problem is either inf)")
        if not problem.variables():
            problem.solve()
            return Report()
        if name in (None, cp.CLARABEL, cp.HIGHS):
            report = _solve_scaled(problem, name, deadline, options)
        else:
            report = _as_written(problem, solver, deadline, options)
    if problem.status == cp.settings.INFEASIBLE_OR_UNBOUNDED:
        feasibility = cp.Problem(cp.Minimize(0 * problem.objective.expr), problem.constraints)
        solve(feasibility, solver, deadline=deadline, **options)
        status = cp.UNBOUNDED if feasibility.status in OPTIMAL else feasibility.status
        status = cp.INFEASIBLE if status == cp.settings.INFEASIBLE_OR_UNBOUNDED else status
        cvxpy_internals.store_outcome(problem, status, None, problem.solver_stats)
    return report


def _solve_scaled(
    problem: cp.Problem, name: str | None, deadline: float, options: dict[str, Any]
) -> Report:
    options = dict(options)
    compiling = {key: options.pop(key) for key in COMPILING if key in options}
    compiling["verbose"] = options.pop("verbose", False)
    verbose = options.pop("solver_verbose", compiling["verbose"])
    any_size = options.pop("any_size", False)
    options.pop("warm_start", None)
    within, sizes = options.pop("within", None), options.pop("sizes", None)
    if options.pop("relax", False):
        return _solve_relaxed(problem, deadline, compiling)
    if name != cp.HIGHS and not problem.is_mixed_integer():
        compiled = cvxpy_internals.for_clarabel(problem, solver_opts=options, **compiling)
        # FiniteSet shows its integers only now, and Clarabel would drop them without a word.
        if not cvxpy_internals.has_integers(compiled):
            program = ConeProgram.from_data(compiled.data, cvxpy_internals.offset(compiled))
            solver = _interior_or_first_order(program, name, any_size)
            asked = options if within is None else options | {"within": within}
            best = strategies.best_attempt(program, asked, verbose, deadline, solver)
            cvxpy_internals.unpack_clarabel(problem, compiled, best)
            return Report(best.error, best.unit, best.strategy)
    if name == cp.CLARABEL:
        raise cp.SolverError("Clarabel takes no integer variables. Leave out solver= to use HiGHS.")
    options = options if within is None else {"mip_rel_gap": 0.0, "mip_abs_gap": within} | options
    try:
        compiled = cvxpy_internals.for_highs(problem, **compiling)
    except cp.SolverError as error:
        if name == cp.HIGHS:
            raise cp.SolverError(
                "HiGHS takes piecewise linear models only, and a quadratic objective if there are "
                "no integers. Leave out solver= to solve any other."
            ) from error
        return _by_cuts(problem, deadline, options | {"verbose": verbose}, compiling, within)
    unit, gap = linear.solve(problem, compiled, options, verbose, deadline, sizes)
    return Report(0.0, unit, "balanced", gap)


def _solve_relaxed(problem: cp.Problem, deadline: float, compiling: dict[str, Any]) -> Report:
    compiled = cvxpy_internals.for_clarabel(problem, **compiling)
    booleans, offset = (
        cvxpy_internals.integer_columns(compiled)[0],
        cvxpy_internals.offset(compiled),
    )
    best = outer_approximation.continuous(compiled.data, offset, booleans, deadline)
    cvxpy_internals.unpack_clarabel(problem, compiled, best)
    return Report(best.error, best.unit, best.strategy)


def _as_written(
    problem: cp.Problem, solver: Any, deadline: float, options: dict[str, Any]
) -> Report:
    """Solve with a solver that the user named. A time limit is reported as one."""
    name = solver.upper() if isinstance(solver, str) else solver
    options = {key: value for key, value in options.items() if key != "within"}
    if deadline < np.inf:
        options = solver_options.with_time_limit(name, options, seconds_until(deadline))
    limit = time.perf_counter() + solver_options.time_limit_in(name, options)
    try:
        problem.solve(solver=solver, **options)
    except cp.SolverError:
        if time.perf_counter() < limit:
            raise
        for variable in problem.variables():
            cvxpy_internals.assign(variable, None)
        cvxpy_internals.store_outcome(problem, cp.USER_LIMIT, None)
        return Report(gap=np.inf)
    timed_out = problem.status in cp.settings.INACCURATE and time.perf_counter() >= limit
    if problem.status != cp.USER_LIMIT and not timed_out:
        return Report()
    value = problem.objective.value
    cvxpy_internals.store_outcome(problem, cp.USER_LIMIT, value, problem.solver_stats)
    return Report(gap=np.inf)


def _by_cuts(
    problem: cp.Problem,
    deadline: float,
    options: dict[str, Any],
    compiling: dict[str, Any],
    within: float | None,
) -> Report:
    """Solve a conic program with integers by outer approximation. `options` are for HiGHS."""
    compiled = cvxpy_internals.for_clarabel(
        problem, solver_opts={"use_quad_obj": False}, **compiling
    )

    def solve_linear(master: cp.Problem, sizes: dict[cp.Variable, Array] | None) -> float:
        return solve(master, cp.HIGHS, deadline=deadline, sizes=sizes, **options).gap

    status, best, gap = outer_approximation.solve(
        compiled.data,
        cvxpy_internals.offset(compiled),
        *cvxpy_internals.integer_columns(compiled),
        solve_linear,
        options.get("mip_rel_gap", outer_approximation.GAP),
        within,
        deadline,
    )
    if best is None:
        for variable in problem.variables():
            cvxpy_internals.assign(variable, None)
        cvxpy_internals.store_outcome(problem, status, None)
        return Report(gap=gap)
    cvxpy_internals.unpack_clarabel(problem, compiled, best)
    problem.solver_stats.solver_name = "HIGHS and CLARABEL"
    cvxpy_internals.store_outcome(problem, status, problem.solution.opt_val, problem.solver_stats)
    return Report(best.error, best.unit, "outer approximation", gap)


def _interior_or_first_order(program: ConeProgram, name: str | None, any_size: bool) -> str:
    """Return Clarabel's name, or SCS's if the semidefinite cones are too large for Clarabel."""
    entries = semidefinite.dense_entries(program.cones.dims)
    if entries <= semidefinite.MOST_DENSE_ENTRIES:
        return cp.CLARABEL
    needed = memory.BYTES_PER_DENSE_ENTRY * entries
    if not any_size and needed > memory.free_bytes():
        raise ModelError(
            "This semidefinite program is too large for Clarabel, whose factors would take "
            f'{memory.shortage(needed)}. Pass solver="SCS", which may take minutes.'
        )
    return name or cp.SCS


def minimiser(program: ConeProgram) -> Attempt | None:
    """Return the answer to a compiled program with a bounded objective, or None if infeasible."""
    best = strategies.best_attempt(
        program, {}, solver=_interior_or_first_order(program, None, True)
    )
    if best.status not in SOLVED and "PrimalInfeasible" not in best.status:
        raise cp.SolverError(f"Clarabel ended as {best.status} on a worst-case subproblem.")
    return best if best.status in SOLVED else None


def optimum(problem: cp.Problem) -> float:
    """Return the optimal value of a problem that is known to have one."""
    solve(problem, ignore_dpp=True, any_size=True)
    if problem.status not in OPTIMAL:
        raise cp.SolverError(f"Clarabel ended as {problem.status} on a worst-case subproblem.")
    return float(problem.value)


def least(value: cp.Expression, constraints: list[cp.Constraint]) -> float:
    """Return the least value under the constraints, which may be infinite.

    An error is small only beside something else, so a least value of zero is returned exactly.
    """
    problem = cp.Problem(cp.Minimize(value), constraints)
    report = solve(problem, ignore_dpp=True, any_size=True)
    if problem.status == cp.USER_LIMIT:
        raise cp.SolverError("Clarabel reached its limit on a worst-case subproblem.")
    if not abs(problem.value) < min(2 * report.error, SOLVER_NOISE * report.unit):
        return float(problem.value)
    closer = solve(problem, ignore_dpp=True, any_size=True, within=CLOSER * report.error)
    is_small = problem.status in OPTIMAL and abs(problem.value) > 2 * closer.error
    return float(problem.value) if is_small else 0.0
