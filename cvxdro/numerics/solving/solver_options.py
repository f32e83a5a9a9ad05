"""Solver options in the spellings that CVXPY takes."""

import math
import time
from typing import Any

import cvxpy as cp

from cvxdro.errors import warn

# For each solver: the dict that its time limit goes in, if any, and its name there.
TIME_LIMITS = {
    cp.CBC: (None, "maximumSeconds"),
    cp.CLARABEL: (None, "time_limit"),
    cp.COPT: (None, "TimeLimit"),
    cp.CPLEX: ("cplex_params", "timelimit"),
    cp.GLOP: (None, "time_limit_sec"),
    cp.GUROBI: (None, "TimeLimit"),
    cp.HIGHS: (None, "time_limit"),
    cp.MOSEK: ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    cp.OSQP: (None, "time_limit"),
    cp.PDLP: (None, "time_limit_sec"),
    cp.SCIP: ("scip_params", "limits/time"),
    cp.SCIPY: ("scipy_options", "time_limit"),
    cp.SCS: (None, "time_limit_secs"),
    cp.XPRESS: (None, "timelimit"),
}
LEAST_SECONDS = 1e-6  # a solver may take a time limit of zero for none
HIGHS_IN_OBJECTIVE_UNITS = ("mip_abs_gap", "objective_bound", "objective_target")


def with_time_limit(solver: Any, options: dict[str, Any], seconds: float) -> dict[str, Any]:
    """Return the options with the time limit in this solver's spelling. A shorter one stays."""
    if solver not in TIME_LIMITS:
        warn(f"time_limit cannot be passed to {solver}. Set that solver's own option instead.")
        return options
    group, name = TIME_LIMITS[solver]
    limited = options if group is None else options.get(group, {})
    limited = limited | {name: min(seconds, limited.get(name, seconds))}
    return limited if group is None else options | {group: limited}


def time_limit_in(solver: Any, options: dict[str, Any]) -> float:
    """Return the seconds that the options allow this solver."""
    group, name = TIME_LIMITS.get(solver, (None, ""))
    return (options if group is None else options.get(group, {})).get(name, math.inf)


def for_highs(options: dict[str, Any], unit: float = 1.0) -> dict[str, Any]:
    """Return HiGHS's options in one flat dict, for an objective that is divided by `unit`."""
    flat = {key: value for key, value in options.items() if key != "highs_options"}
    flat |= options.get("highs_options", {})
    return flat | {key: flat[key] / unit for key in HIGHS_IN_OBJECTIVE_UNITS if key in flat}


def seconds_until(deadline: float) -> float:
    """Return the time left, on the clock of `time.perf_counter`, as a solver's time limit."""
    return max(deadline - time.perf_counter(), LEAST_SECONDS)
