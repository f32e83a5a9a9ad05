"""Hand HiGHS a linear program, with integers or without, in units that suit its tolerances."""

from types import SimpleNamespace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import Compiled, run_solver, unpack
from cvxdro.inputs import Array
from cvxdro.numerics.solving import scaling, solver_options
from cvxdro.numerics.solving.cones import ConeProgram

GAPS = {"mip_rel_gap": 1e-6, "mip_abs_gap": 1e-9}
SECOND_LOOK = {"presolve": "off", "mip_max_nodes": 1000}
CLAIMS = ("kInfeasible", "kUnbounded", "kUnboundedOrInfeasible")
FAR = 1e8
FAINTEST_INTEGER = 1e-3  # HiGHS drops matrix entries that are much smaller


def solve(
    problem: cp.Problem, compiled: Compiled, options: dict[str, Any], verbose: bool, deadline: float
) -> tuple[float, float]:
    """Solve and unpack. Return the objective's natural size, or 0 if unscaled, and the gap."""
    data = compiled.data

    def settings(unit: float) -> dict[str, Any]:
        own = GAPS | solver_options.for_highs(options, unit)
        if deadline == np.inf:
            return own
        return solver_options.with_time_limit(cp.HIGHS, own, solver_options.seconds_until(deadline))

    if "c" not in data or not data["A"].shape[0]:  # quadratic, or bounds alone
        unpack(problem, compiled, run_solver(problem, compiled, data, verbose, settings(1.0)))
        return 0.0, 0.0

    program = ConeProgram.from_data(data)
    columns, tilts = scaling.sized(program, scaling.natural_scales(program), program.limits, None)
    whole = [*data["bool_vars_idx"], *data["int_vars_idx"]]
    columns[whole] = 1.0
    rows = scaling.row_scales(program.matrix, program.cones, scaling.Scales(columns, tilts))
    integers, largest = abs(program.matrix[:, whole]).tocoo(), np.zeros(len(rows))
    np.maximum.at(largest, integers.row, integers.data)
    rows = np.maximum(rows, FAINTEST_INTEGER / np.where(largest > 0, largest, np.inf))
    unit = scaling.typical(columns * program.costs)
    changed = {
        "A": scaling.scaled(program.matrix, rows, columns),
        "c": columns * program.costs / unit,
    }
    for key in ("lower_bounds", "upper_bounds"):
        changed[key] = None if data.get(key) is None else data[key] / columns

    def run(limits: Array, **more: Any) -> dict[str, Any]:
        scaled = data | changed | {"b": limits}
        return run_solver(problem, compiled, scaled, verbose, settings(unit) | more)

    # HiGHS errs beside a huge bound on an integer, so such rows are checked afterwards.
    limits = rows * program.limits
    far = program.cones.inequalities & (limits > FAR)
    raw = run(np.where(far, np.inf, limits))
    if far.any():
        reached = changed["A"] @ np.asarray(raw["solution"].col_value)
        if raw["model_status"] in CLAIMS or np.any(reached[far] > limits[far]):
            raw = run(limits)
    if raw["model_status"] in CLAIMS:
        # There is no proof to check with integers, and presolve makes such claims by rounding.
        again = run(limits, **SECOND_LOOK)
        raw = again if again["model_status"] == "kOptimal" else raw
    if len(raw["solution"].col_value) != len(columns):
        raise cp.SolverError(
            f"HiGHS ended as {raw['model_status']}: its numbers span too wide a range."
        )
    raw["solution"] = SimpleNamespace(
        col_value=columns * raw["solution"].col_value,
        row_dual=unit * rows * raw["solution"].row_dual,
    )
    info = raw["info"]
    gap = unit * max(info.objective_function_value - info.mip_dual_bound, 0.0) if whole else 0.0
    info.objective_function_value *= unit
    unpack(problem, compiled, raw)
    return unit, gap
