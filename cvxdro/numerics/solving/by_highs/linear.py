"""Hand HiGHS a linear program, with integers or without, in units that suit its tolerances."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.cvxpy_internals import Compiled, columns_of, run_solver, unpack
from cvxdro.inputs import Array
from cvxdro.numerics.simplex import fresh_threads
from cvxdro.numerics.solving import scaling, solver_options
from cvxdro.numerics.solving.by_highs import driver
from cvxdro.numerics.solving.cones import ConeProgram
from cvxdro.tolerances import FLOAT_NOISE, LAST_BITS, ROUNDING, SOLVER_NOISE

GAPS = {"mip_rel_gap": 1e-6, "mip_abs_gap": 1e-9}
SECOND_LOOK = {"presolve": "off", "mip_max_nodes": 1000}
CLAIMS = ("kInfeasible", "kUnbounded", "kUnboundedOrInfeasible")
STRICT = {"mip_feasibility_tolerance": 1e-10, "primal_feasibility_tolerance": 1e-10}  # the least
FAR, RECENTRINGS = 1e8, 2
BIGGEST_M = 1e13  # HiGHS refuses matrix entries that are much larger
FAR_FROM_ZERO = 1e3  # the size of an integer from which the origin moves to it
WIDE = 1e4  # the size of an integer from which it is first taken as continuous
NEARBY = 1000.0  # how far from its continuous value a whole one is then sought
BRIEFLY = {"mip_max_nodes": 200, "time_limit": 1.0}  # the limits of that search
FAINTEST_INTEGER = 1e-3  # HiGHS drops matrix entries that are much smaller


class Units(NamedTuple):
    """A linear program's variables as centre + columns * z, with its rows and costs scaled."""

    centre: Array
    columns: Array
    rows: Array
    unit: float  # the objective's natural size
    data: dict[str, Any]  # the program in z, as CVXPY hands it to HiGHS


class Found(NamedTuple):
    """HiGHS's answer, and the units that it is in."""

    units: Units
    raw: dict[str, Any]

    @property
    def has_a_point(self) -> bool:
        value = self.raw["info"].objective_function_value
        return self.raw["model_status"] not in CLAIMS and value < np.inf

    @property
    def x(self) -> Array:
        return self.units.centre + self.units.columns * self.raw["solution"].col_value


Run = Callable[..., dict[str, Any]]  # of HiGHS, on a program in some units


def solve(
    problem: cp.Problem,
    compiled: Compiled,
    options: dict[str, Any],
    verbose: bool,
    deadline: float,
    sizes: dict[cp.Variable, Array] | None = None,
) -> tuple[float, float]:
    """Solve and unpack. Return the objective's natural size, or 0 if unscaled, and the gap."""
    data = compiled.data

    def run(in_use: dict[str, Any], unit: float, **more: Any) -> dict[str, Any]:
        settings = GAPS | solver_options.for_highs(options, unit)
        if deadline < np.inf:
            seconds = solver_options.seconds_until(deadline)
            settings = solver_options.with_time_limit(cp.HIGHS, settings, seconds)
        if "c" in data:
            return driver.run(in_use, settings | more, verbose)
        with fresh_threads():
            return run_solver(problem, compiled, in_use, verbose, settings | more)

    if "c" not in data or not data["A"].shape[0]:  # quadratic, or bounds alone
        unpack(problem, compiled, run(data, 1.0))
        return 0.0, 0.0
    program, known = ConeProgram.from_data(data), None
    if sizes is not None:
        known = np.ones(len(data["c"]))
        known[columns_of(compiled, list(sizes))] = np.concatenate(list(sizes.values()))
    whole = [*data["bool_vars_idx"], *data["int_vars_idx"]]
    relaxed = _in_units(program, data | driver.NO_INTEGERS, np.zeros(len(data["c"])), known)
    wide = [column for column in data["int_vars_idx"] if relaxed.columns[column] > WIDE]
    search = partial(_searched, program, run, relaxed, known)
    if not whole:
        units, raw = relaxed, _answer(relaxed, program, run)
    elif wide and known is None:
        asked = GAPS | solver_options.for_highs(options)
        units, raw = _with_wide_integers(program, data, wide, run, search, asked)
    else:
        units, raw = search(data)

    centre, columns, rows, unit, _ = units
    raw["solution"] = SimpleNamespace(
        col_value=centre + columns * raw["solution"].col_value,
        row_dual=unit * rows * np.asarray(raw["solution"].row_dual),
    )
    if "dual_ray" in raw:  # a proof of infeasibility has an entry for each row
        raw["dual_ray"] = (*raw["dual_ray"][:2], rows * raw["dual_ray"][2])
    info = raw["info"]
    gap = unit * max(info.objective_function_value - info.mip_dual_bound, 0.0) if whole else 0.0
    info.objective_function_value = unit * info.objective_function_value + program.costs @ centre
    unpack(problem, compiled, raw)
    return unit, gap


def _searched(
    program: ConeProgram, run: Run, relaxed: Units, known: Array | None, data: dict[str, Any]
) -> Found:
    """Search the integers, from an origin that is near the answer."""
    booleans, centre = list(data["bool_vars_idx"]), relaxed.centre
    whole = [*booleans, *data["int_vars_idx"]]
    if relaxed.columns[list(data["int_vars_idx"])].max(initial=0.0) > FAR_FROM_ZERO:
        # An integer cannot be rescaled, so beside a large one a step of 1 is lost in the
        # tolerances. The origin moves to the solution without integers.
        raw = run(relaxed.data, relaxed.unit)
        if raw["model_status"] == "kOptimal":
            centre = _origin(relaxed.columns * raw["solution"].col_value, whole, booleans)
    units = _in_units(program, data, centre, known)
    raw = _answer(units, program, run)
    for _ in range(RECENTRINGS if known is None else 0):
        # Any variable may be far from zero, but only an answer shows where the origin belongs.
        step = units.columns * raw["solution"].col_value
        around = replace(program, limits=program.limits - program.matrix @ units.centre)
        if raw["model_status"] != "kOptimal" or not is_far_from_zero(around, step, booleans):
            break
        closer = _in_units(program, data, _origin(units.centre + step, whole, booleans), None)
        again = _answer(closer, program, run)
        if not Found(closer, again).has_a_point:
            raw["info"].mip_dual_bound = -np.inf
            raw["model_status"] = (
                "kTimeLimit" if again["model_status"] == "kTimeLimit" else "kOptimal"
            )
            break
        units, raw = closer, again
    return Found(units, raw)


def _with_wide_integers(
    program: ConeProgram,
    data: dict[str, Any],
    wide: list[int],
    run: Run,
    search: Callable[[dict[str, Any]], Found],
    gaps: dict[str, Any],
) -> Found:
    """Solve a program with integers so large that no units show both their size and a step of 1.

    With those taken as continuous, a search gives a true bound, and the other integers. A second
    makes them whole nearby. Only if that leaves a gap are all searched at once.
    """
    narrow = [column for column in data["int_vars_idx"] if column not in set(wide)]
    held = [*data["bool_vars_idx"], *narrow]
    first = search(data | {"int_vars_idx": narrow})
    if not first.has_a_point:
        return first
    info, centre = first.raw["info"], _origin(first.x, [*held, *wide], [])
    gap = info.objective_function_value - info.mip_dual_bound if held else 0.0
    bound = program.costs @ first.x - first.units.unit * max(gap, 0.0)

    fixed: dict[str, Any] = driver.with_fixed(data, held, centre[held])
    fixed["int_vars_idx"] = wide
    low, high = fixed["lower_bounds"], fixed["upper_bounds"]
    low[wide], high[wide] = (
        np.maximum(low, centre - NEARBY)[wide],
        np.minimum(high, centre + NEARBY)[wide],
    )
    columns = first.units.columns / np.median(first.units.columns[wide])
    columns[held] = 1.0
    units = _in_units(program, fixed, centre, columns)
    best = Found(units, _answer(units, program, partial(run, **BRIEFLY)))
    value = float(program.costs @ best.x) if best.has_a_point else np.inf
    is_open = not value - bound <= max(gaps["mip_rel_gap"] * abs(bound), gaps["mip_abs_gap"])
    status = first.raw["model_status"]
    if is_open and status == "kOptimal":
        whole = search(data)
        status = "kTimeLimit" if whole.raw["model_status"] == "kTimeLimit" else status
        is_no_worse = whole.has_a_point and program.costs @ whole.x <= value + ROUNDING * abs(value)
        if is_no_worse or not best.has_a_point:
            return whole
    if not best.has_a_point:
        return first  # it was stopped, and the gate rounds what it has
    best.raw["info"].mip_dual_bound = (bound - program.costs @ centre) / units.unit
    return Found(units, best.raw | {"model_status": status})


def is_far_from_zero(program: ConeProgram, x: Array, booleans: Any) -> bool:
    """Return whether the rows are small differences of large numbers at x, as for time stamps."""
    switches = np.zeros(len(x))
    switches[booleans] = x[booleans]
    terms, slack = abs(program.matrix) @ np.abs(x), np.abs(program.limits - program.matrix @ x)
    # A row that binds shows nothing, and nor does one that a boolean has switched off.
    telling = (slack > FLOAT_NOISE * terms) & (2 * abs(program.matrix) @ np.abs(switches) < terms)
    telling &= (np.abs(program.limits) > terms / 10) & (np.abs(program.limits) < 10 * terms)
    telling[: program.cones.dims.zero] = False
    return bool(telling.any() and np.median(slack[telling] / terms[telling]) < 1 / FAR_FROM_ZERO)


def _origin(x: Array, whole: list[int], booleans: list[int]) -> Array:
    """Return an origin near x from which the integers stay whole, and the booleans 0 or 1."""
    origin = x.copy()
    origin[whole] = np.round(origin[whole])
    origin[booleans] = 0.0
    return origin


def _answer(units: Units, program: ConeProgram, run: Run) -> dict[str, Any]:
    """Return HiGHS's answer in these units."""
    scaled, run = units.data, partial(run, unit=units.unit)
    # HiGHS errs beside a huge bound on an integer, so such rows are checked afterwards.
    limits = scaled["b"]
    far = program.cones.inequalities & (limits > FAR)
    raw = run(scaled | {"b": np.where(far, np.inf, limits)})
    if far.any():
        found = np.asarray(raw["solution"].col_value)
        no_answer = raw["model_status"] in CLAIMS or len(found) != len(units.columns)
        if no_answer or np.any((scaled["A"] @ found)[far] > limits[far]):
            raw = run(scaled)
    if raw["model_status"] in CLAIMS:
        # There is no proof to check with integers, and presolve makes such claims by rounding.
        again = run(scaled, **SECOND_LOOK)
        raw = again if again["model_status"] == "kOptimal" else raw
    if len(raw["solution"].col_value) != len(units.columns):
        raise cp.SolverError(
            f"HiGHS ended as {raw['model_status']}: its numbers span too wide a range."
        )
    has_integers = len(scaled["bool_vars_idx"]) or len(scaled["int_vars_idx"])
    if has_integers and raw["info"].objective_function_value < np.inf:
        return _with_exact_integers(raw, scaled, run)
    return raw


def _with_exact_integers(raw: dict[str, Any], data: dict[str, Any], run: Run) -> dict[str, Any]:
    """Return an answer that still holds once its integers are rounded, with a true gap.

    HiGHS takes 1e-7 for a whole number, which under x ≤ 1e8 z buys ten units for nothing. Its bound
    is true all the same, since that only widens the search.
    """
    whole = [*data["bool_vars_idx"], *data["int_vars_idx"]]

    def rounded(found: dict[str, Any]) -> dict[str, Any] | None:
        """Return the answer with its integers rounded, and the rest chosen to suit them."""
        x = np.array(found["solution"].col_value)
        x[whole] = np.round(x[whole])
        excess = data["A"] @ x - data["b"]
        excess[: data["dims"].zero] = np.abs(excess[: data["dims"].zero])
        if np.any(excess > LAST_BITS * (abs(data["A"]) @ np.abs(x) + 1)):
            rest = run(driver.with_fixed(data, whole, x[whole]), time_limit=np.inf, **STRICT)
            if rest["model_status"] != "kOptimal":
                return None
            x = np.array(rest["solution"].col_value)
        return found | {"solution": SimpleNamespace(col_value=x, row_dual=0 * excess)}

    def value(found: dict[str, Any] | None) -> float:
        return np.inf if found is None else float(data["c"] @ found["solution"].col_value)

    info, best = raw["info"], rounded(raw)
    claimed = info.objective_function_value
    lost = value(best) - claimed > ROUNDING * abs(claimed) + SOLVER_NOISE
    if lost and raw["model_status"] == "kOptimal":
        strict = run(data, **STRICT)
        if strict["model_status"] == "kInfeasible" and best is None:
            return strict
        if strict["info"].objective_function_value < np.inf:
            best = min(best, rounded(strict), key=value)
            # A search at this tolerance can lose its way, and a better point would show that.
            if strict["info"].mip_dual_bound <= value(best) + ROUNDING * abs(value(best)):
                info.mip_dual_bound = max(info.mip_dual_bound, strict["info"].mip_dual_bound)
        if strict["model_status"] == "kTimeLimit":
            raw = raw | {"model_status": "kTimeLimit"}
    if best is None:
        info.mip_dual_bound = -np.inf  # its point is not feasible, and the caller must know
        return raw
    info.objective_function_value = value(best)
    return raw | {"solution": best["solution"]}


def _row_scales(program: ConeProgram, scales: scaling.Scales, whole: list[int]) -> Array:
    """Return scales that bring each row near 1, leaving aside a huge factor on an integer.

    Divided by its M, the row x ≤ M z would have all of x below HiGHS's tolerances, and HiGHS would
    then prove bounds that are false.
    """
    if not whole:
        return scaling.row_scales(program.matrix, program.cones, scales)
    sizes = abs(scaling.scaled(program.matrix, None, scales.columns)).tocoo()
    integer = np.isin(sizes.col, whole)
    continuous, largest = np.zeros((2, sizes.shape[0]))
    smallest = np.full(sizes.shape[0], np.inf)
    np.maximum.at(continuous, sizes.row[~integer], sizes.data[~integer])
    np.maximum.at(largest, sizes.row[integer], sizes.data[integer])
    np.minimum.at(smallest, sizes.row[integer], sizes.data[integer])
    units = np.where(continuous > 0, continuous, np.minimum(largest, smallest / FAINTEST_INTEGER))
    units = np.where(
        largest > 0, np.clip(units, largest / BIGGEST_M, largest / FAINTEST_INTEGER), units
    )
    return 1 / np.where(units > 0, units, 1.0)


def _in_units(
    program: ConeProgram, data: dict[str, Any], centre: Array, known: Array | None
) -> Units:
    program = replace(program, limits=program.limits - program.matrix @ centre)
    # What rounding leaves of a row that binds at the centre says nothing of the row's size.
    # Nor does a shortage in the last bits, beside those of the other outcomes.
    noise = ROUNDING * (abs(program.matrix) @ np.abs(centre))
    noise += FLOAT_NOISE * scaling.typical(program.limits[scaling.forcing(program)])
    clean = replace(program, limits=np.where(np.abs(program.limits) > noise, program.limits, 0.0))
    if known is None:
        columns, tilts = scaling.sized(clean, scaling.natural_scales(clean), clean.limits, None)
    else:
        columns, tilts = np.where(known > 0, known, 1.0), np.ones(len(program.limits))
    whole = [*data["bool_vars_idx"], *data["int_vars_idx"]]
    columns[whole] = 1.0
    rows = _row_scales(program, scaling.Scales(columns, tilts), whole)
    unit = scaling.typical(columns * program.costs)
    scaled = {
        "A": scaling.scaled(program.matrix, rows, columns),
        "b": rows * program.limits,
        "c": columns * program.costs / unit,
    }
    for key in ("lower_bounds", "upper_bounds"):
        scaled[key] = None if data.get(key) is None else (data[key] - centre) / columns
    return Units(centre, columns, rows, unit, data | scaled)
