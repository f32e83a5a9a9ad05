"""One run of a conic solver on a rescaled program, checked in the program's own units.

Clarabel's tolerances are partly absolute and its own scaling ignores the right-hand side. With
data near 1e9 it calls feasible problems infeasible, and with data far from zero the optimum is
lost in cancellation. So no status is believed until it has been checked here.
"""

from types import SimpleNamespace
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxdro import cvxpy_internals
from cvxdro.inputs import Array
from cvxdro.numerics.solving import scaling, semidefinite
from cvxdro.numerics.solving.cones import ConeProgram, Cones
from cvxdro.numerics.solving.scaling import Scales
from cvxdro.tolerances import PRECISION

ACCURACY = 1e-6  # of the optimal value: an answer this close needs no second attempt
CANCELLATION = 1e-9  # of the objective's terms: an optimum near zero is known no better
UNBALANCED = 0.01  # of a column's own terms: a dual equation that is off by more has failed
RAY_NOISES = (1e-6, 1e-4, 1e-8, 1e-2)  # shares of a ray's largest entry that may be rounding
RAY_RESIDUAL = 1e-3  # of a row's own terms: what a ray may leave of a sum that must vanish
# The duals of a worst case are small probabilities. Scaling them up can halve the iterations.
QUICK_COSTS = 100.0
# In exponential and power cones, Clarabel's usual step ends so near the edge that the next is
# short. One short step turns it for good to another method, which among thousands of cones stalls
# unless it starts near the answer. So stay further inside, and turn only at a far shorter step.
CAUTIOUS_STEPS = {
    "max_step_fraction": 0.8,
    "linesearch_backtrack_step": 0.7,
    "min_switch_step_length": 0.03,
}
MORE_DIGITS = dict.fromkeys(("tol_feas", "tol_gap_abs", "tol_gap_rel"), 1e-12)
SOLVED = ("Solved", "AlmostSolved")
CLAIMS = ("PrimalInfeasible", "DualInfeasible")
LIMITS = ("MaxIterations", "MaxTime")


class Setup(NamedTuple):
    """How to present a program to the solver."""

    scales: Scales | None  # None leaves it as it is
    centre: Array | None = None  # the origin of the variables
    quick: bool = False  # whether to leave the Newton steps unrefined
    precise: bool = False  # whether to ask for MORE_DIGITS
    change: sp.sparray | None = None  # of the rows, before they are scaled: see `cone_units`

    def repeats(self, other: "Setup") -> bool:
        """Return whether the solver would be given the very same program and settings."""
        if self.scales is None or other.scales is None or self.change is not other.change:
            return False
        return (
            (self.quick, self.precise) == (other.quick, other.precise)
            and self.centre is other.centre
            and all(map(np.array_equal, self.scales, other.scales))
        )


class Attempt(NamedTuple):
    """A solver's answer, in the program's own units. After a claim, x or z is its ray."""

    status: str  # Clarabel's. A claim that fails its check is "Almost" that claim.
    x: Array
    z: Array
    objective: float
    error: float  # in the objective's units: complementarity plus both weighted residuals
    unit: float  # the objective's size if every variable had its own scale
    settled: bool  # whether it passed its check, or met a limit that the user set
    seconds: float
    iterations: int
    imbalance: Array  # the residual of the dual equations
    setup: Setup
    strategy: str = ""
    solver: str = "CLARABEL"
    within: float = np.inf  # the error that the caller asked for


def run_clarabel(
    quadratic: sp.sparray, costs: Array, matrix: sp.sparray, limits: Array, cones: Any, setup: Any
) -> Any:
    """Return Clarabel's solution. A panic in its Rust code, which is no Exception, is a status."""
    try:
        return clarabel.DefaultSolver(quadratic, costs, matrix, limits, cones, setup).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        x, z = np.zeros(len(costs)), np.zeros(len(limits))
        return SimpleNamespace(status="NumericalError", x=x, z=z, s=z, solve_time=0, iterations=0)


def attempt(
    program: ConeProgram, setup: Setup, options: dict[str, Any], verbose: bool, solver: str
) -> Attempt:
    """Return the checked answer of one run. `options` are Clarabel's, in the user's units."""
    if setup.change is not None:
        changed = program.mapped(setup.change)
        found = attempt(changed, setup._replace(change=None), options, verbose, solver)
        return found._replace(z=setup.change.T @ found.z, setup=setup)
    matrix, costs, quadratic, cones = (
        program.matrix,
        program.costs,
        program.quadratic,
        program.cones,
    )
    options = dict(options)
    within = options.pop("within", np.inf)
    centre = np.zeros(len(costs)) if setup.centre is None else setup.centre
    slack = program.limits - matrix @ centre
    rows, columns = np.ones(len(slack)), np.ones(len(costs))
    if setup.scales is not None:
        rows, columns = scaling.rows_for(program, setup.scales, slack), setup.scales.columns
    gradient = columns * (costs + quadratic @ centre)
    hessian = scaling.scaled(quadratic, columns, columns)
    unit = float(np.abs(np.r_[gradient, hessian.data]).max()) or 1.0
    weight = 1.0 if setup.scales is None else (QUICK_COSTS if setup.quick else 1.0) / unit

    scaled = (
        sp.triu(weight * hessian, format="csc") if hessian.nnz else hessian,
        weight * gradient,
        cones.rotated(scaling.scaled(matrix, rows, columns)),
        cones.rotated(rows * slack),
    )
    if solver == "SCS":
        raw = semidefinite.run_scs(*scaled, cones.dims, options["time_limit"], verbose)
    else:
        gaps = {key: weight * gap for key, gap in options.items() if key.endswith("tol_gap_abs")}
        chosen = _settings_for(cones, setup) | options | gaps
        settings = cvxpy_internals.clarabel_settings(verbose, chosen)
        raw = run_clarabel(*scaled, cvxpy_internals.dims_to_solver_cones(cones.dims), settings)

    status, moves = _status_of(raw), np.array(raw.x)
    multipliers, rests = cones.rotated(np.array(raw.z)), cones.rotated(np.array(raw.s))
    step, z, s = columns * moves, rows * multipliers / weight, rests / rows
    x, bounded = centre + step, np.isfinite(slack)
    with np.errstate(all="ignore"):
        primal = np.abs(z * (matrix @ step + s - slack))[bounded].sum()
        imbalance = quadratic @ x + costs + matrix.T @ z
        dual = np.maximum(np.abs(step), _unseen_steps(program, x, z, imbalance)) @ np.abs(imbalance)
        error = abs(s[bounded] @ z[bounded]) + primal + dual if program.has_objective else 0.0
        objective = costs @ x + x @ (quadratic @ x) / 2
        size = min(abs(objective), abs(objective + program.offset))
        allowed = max(
            max(ACCURACY, options.get("tol_gap_rel", 0.0)) * size,
            CANCELLATION * np.abs(costs * step).sum(),
            options.get("tol_gap_abs", 0.0),
        )
    settled = status == "Solved" and error <= min(allowed, within)
    if status.removeprefix("Almost") == "PrimalInfeasible":
        rays = (cones.on_a_face(z * _above(noise, multipliers), True) for noise in RAY_NOISES)
        proof = next((ray for ray in rays if _proves_infeasible(program, ray)), None)
        settled, z = proof is not None, z if proof is None else proof
        status = "PrimalInfeasible" if settled else "AlmostPrimalInfeasible"
    elif status.removeprefix("Almost") == "DualInfeasible":
        x = step
        settled = any(
            _proves_descent(program, step * _above(noise, moves), s * _above(noise, rests))
            for noise in RAY_NOISES
        )
        status = "DualInfeasible" if settled else "AlmostDualInfeasible"
    settled |= status == "MaxTime" or (status == "MaxIterations" and "max_iter" in options)
    answer = status, x, cones.rotated(z), objective, error, unit, settled
    return Attempt(*answer, raw.solve_time, raw.iterations, imbalance, setup, "", solver, within)


def _unseen_steps(program: ConeProgram, x: Array, z: Array, imbalance: Array) -> Array:
    """Return how far each variable might move whose dual equation fails, and 0 for the others.

    One whose scale is far too small stays at zero, where its error costs nothing. But its equation
    then fails beside its own terms, and a row that binds shows the size that it could have.
    """
    sizes, limits = abs(program.matrix), np.abs(program.limits)
    terms = np.abs(program.costs) + abs(program.quadratic) @ np.abs(x) + sizes.T @ np.abs(z)
    if not (fails := np.abs(imbalance) > UNBALANCED * terms).any():
        return np.zeros(len(x))
    binds = np.abs(program.limits - program.matrix @ x) < limits / 2
    entries, steps = sizes.tocoo(), np.full(len(x), np.inf)
    # A row that hardly feels a variable, as a mean does a far tail's cost, shows no size.
    largest = np.zeros(len(limits))
    np.maximum.at(largest, entries.row, entries.data)
    is_felt = entries.data > scaling.NOISE * largest[entries.row]
    used = binds[entries.row] & fails[entries.col] & is_felt
    np.minimum.at(steps, entries.col[used], limits[entries.row[used]] / entries.data[used])
    return np.where(steps < np.inf, steps, 0.0)


def _status_of(raw: Any) -> str:
    """Return the status. If only the gap fell short it is "Solved", since `error` has the gap."""
    residual = max(getattr(raw, name, np.inf) for name in ("r_prim", "r_dual"))
    is_feasible = str(raw.status) == "AlmostSolved" and residual <= PRECISION
    return "Solved" if is_feasible else str(raw.status)


def _settings_for(cones: Cones, setup: Setup) -> dict[str, Any]:
    """Return Clarabel's settings for a program, which the user's own options override."""
    settings: dict[str, Any] = {"iterative_refinement_enable": not setup.quick}
    settings |= MORE_DIGITS if setup.precise else {}
    if cones.symmetric:
        return settings
    # Clarabel's own scaling on top of ours costs many such cones their last three digits.
    return settings | CAUTIOUS_STEPS | {"equilibrate_enable": setup.scales is None}


def _above(noise: float, ray: Array) -> Array:
    return np.abs(ray) > noise * np.abs(ray).max(initial=0.0)


def _cancels(matrix: sp.sparray, ray: Array) -> Array:
    """Return where the product is nil beside its own terms. No choice of units changes that."""
    return np.abs(matrix @ ray) <= RAY_RESIDUAL * (abs(matrix) @ np.abs(ray))


def _proves_infeasible(program: ConeProgram, ray: Array) -> bool:
    limits = np.where(ray != 0, program.limits, 0.0)
    return bool(limits @ ray < 0 and _cancels(program.matrix.T, ray).all())


def _proves_descent(program: ConeProgram, ray: Array, rests: Array) -> bool:
    cones, change = program.cones, -(program.matrix @ ray)
    terms = abs(program.matrix) @ np.abs(ray)
    curved = np.arange(len(change)) >= cones.n_flat
    flat = np.where(cones.inequalities, np.maximum(change, 0.0), 0.0)
    wanted = np.where(curved, cones.on_a_face(rests, False), flat)
    allowed = RAY_RESIDUAL * np.where(cones.share_a_unit, cones.largest(terms), terms)
    inside = (np.abs(change - wanted) <= allowed) | ~np.isfinite(program.limits)
    return bool(program.costs @ ray < 0 and inside.all() and _cancels(program.quadratic, ray).all())
