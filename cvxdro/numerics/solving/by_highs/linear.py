"""Hand HiGHS a linear program, with integers or without, in units that suit its tolerances."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import Compiled, run_solver, unpack
from cvxdro.inputs import Array
from cvxdro.numerics.simplex import own_threads
from cvxdro.numerics.solving import scaling, solver_options
from cvxdro.numerics.solving.cones import ConeProgram
from cvxdro.tolerances import ROUNDING

GAPS = {"mip_rel_gap": 1e-6, "mip_abs_gap": 1e-9}
SECOND_LOOK = {"presolve": "off", "mip_max_nodes": 1000}
CLAIMS = ("kInfeasible", "kUnbounded", "kUnboundedOrInfeasible")
FAR = 1e8
FAR_FROM_ZERO = 1e3  # the size of an integer from which the origin moves to it
FAINTEST_INTEGER = 1e-3  # HiGHS drops matrix entries that are much smaller


class Units(NamedTuple):
    """A linear program's variables as centre + columns * z, with its rows and costs scaled."""

    centre: Array
    columns: Array
    rows: Array
    unit: float  # the objective's natural size
    data: dict[str, Any]  # the program in z, as CVXPY hands it to HiGHS


def solve(
    problem: cp.Problem, compiled: Compiled, options: dict[str, Any], verbose: bool, deadline: float
) -> tuple[float, float]:
    """Solve and unpack. Return the objective's natural size, or 0 if unscaled, and the gap."""
    data = compiled.data

    def run(own: dict[str, Any], unit: float, **more: Any) -> dict[str, Any]:
        settings = GAPS | solver_options.for_highs(options, unit)
        if deadline < np.inf:
            seconds = solver_options.seconds_until(deadline)
            settings = solver_options.with_time_limit(cp.HIGHS, settings, seconds)
        with own_threads():
            return run_solver(problem, compiled, own, verbose, settings | more)

    if "c" not in data or not data["A"].shape[0]:  # quadratic, or bounds alone
        unpack(problem, compiled, run(data, 1.0))
        return 0.0, 0.0
    program, centre = ConeProgram.from_data(data), np.zeros(len(data["c"]))
    relaxed = _in_units(program, data | {"bool_vars_idx": [], "int_vars_idx": []}, centre)
    whole = [*data["bool_vars_idx"], *data["int_vars_idx"]]
    if relaxed.columns[list(data["int_vars_idx"])].max(initial=0.0) > FAR_FROM_ZERO:
        # An integer cannot be rescaled, so beside a large one a step of 1 is lost in the
        # tolerances. The origin moves to the solution without integers.
        raw = run(relaxed.data, relaxed.unit)
        if raw["model_status"] == "kOptimal":
            centre = relaxed.columns * raw["solution"].col_value
            centre[whole] = np.round(centre[whole])
            centre[data["bool_vars_idx"]] = 0.0
    centre, columns, rows, unit, scaled = _in_units(program, data, centre) if whole else relaxed

    # HiGHS errs beside a huge bound on an integer, so such rows are checked afterwards.
    limits = scaled["b"]
    far = program.cones.inequalities & (limits > FAR)
    raw = run(scaled | {"b": np.where(far, np.inf, limits)}, unit)
    if far.any():
        found = np.asarray(raw["solution"].col_value)
        no_answer = raw["model_status"] in CLAIMS or len(found) != len(columns)
        if no_answer or np.any((scaled["A"] @ found)[far] > limits[far]):
            raw = run(scaled, unit)
    if raw["model_status"] in CLAIMS:
        # There is no proof to check with integers, and presolve makes such claims by rounding.
        again = run(scaled, unit, **SECOND_LOOK)
        raw = again if again["model_status"] == "kOptimal" else raw
    if len(raw["solution"].col_value) != len(columns):
        raise cp.SolverError(
            f"HiGHS ended as {raw['model_status']}: its numbers span too wide a range."
        )
    raw["solution"] = SimpleNamespace(
        col_value=centre + columns * raw["solution"].col_value,
        row_dual=unit * rows * raw["solution"].row_dual,
    )
    if "dual_ray" in raw:  # a proof of infeasibility has an entry for each row
        raw["dual_ray"] = (*raw["dual_ray"][:2], rows * raw["dual_ray"][2])
    info = raw["info"]
    gap = unit * max(info.objective_function_value - info.mip_dual_bound, 0.0) if whole else 0.0
    info.objective_function_value = unit * info.objective_function_value + program.costs @ centre
    unpack(problem, compiled, raw)
    return unit, gap


def _in_units(program: ConeProgram, data: dict[str, Any], centre: Array) -> Units:
    program = replace(program, limits=program.limits - program.matrix @ centre)
    # What rounding leaves of a row that binds at the centre says nothing of the row's size.
    noise = ROUNDING * (abs(program.matrix) @ np.abs(centre))
    clean = replace(program, limits=np.where(np.abs(program.limits) > noise, program.limits, 0.0))
    columns, tilts = scaling.sized(clean, scaling.natural_scales(clean), clean.limits, None)
    whole = [*data["bool_vars_idx"], *data["int_vars_idx"]]
    columns[whole] = 1.0
    rows = scaling.row_scales(program.matrix, program.cones, scaling.Scales(columns, tilts))
    integers, largest = abs(program.matrix[:, whole]).tocoo(), np.zeros(len(rows))
    np.maximum.at(largest, integers.row, integers.data)
    rows = np.maximum(rows, FAINTEST_INTEGER / np.where(largest > 0, largest, np.inf))
    unit = scaling.typical(columns * program.costs)
    scaled = {
        "A": scaling.scaled(program.matrix, rows, columns),
        "b": rows * program.limits,
        "c": columns * program.costs / unit,
    }
    for key in ("lower_bounds", "upper_bounds"):
        scaled[key] = None if data.get(key) is None else (data[key] - centre) / columns
    return Units(centre, columns, rows, unit, data | scaled)
