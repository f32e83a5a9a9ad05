"""A conic program with integers: HiGHS branches on linear cuts, and Clarabel supplies the cuts.

Every dual vector z of a cone gives the cut zᵀs ≥ 0. With the integers fixed, the cuts from the
optimal duals make the linear program exact for that choice, so no choice is tried twice. See
Coey, Lubin and Vielma, "Outer approximation with conic certificates", arXiv:1808.05290.
"""

import copy
import time
from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking
from cvxdro.numerics.solving import scaling, strategies
from cvxdro.numerics.solving.attempts import LIMITS, SOLVED, Attempt
from cvxdro.numerics.solving.by_highs.cone_cuts import ConeCuts
from cvxdro.numerics.solving.by_highs.linear import FAR_FROM_ZERO, is_far_from_zero
from cvxdro.numerics.solving.cones import ConeProgram
from cvxdro.tolerances import FLOAT_NOISE, SOLVER_NOISE

GAP = 1e-5  # of the objective, unless `mip_rel_gap` says otherwise
DIGITS = 6  # to which a relaxed integer is read, so that 2.9999999 is 3
MOST_REPEATS = 8  # of a choice, each with new cuts at the point that the noise let through


class Found(NamedTuple):
    status: str  # CVXPY's
    best: Attempt | None = None
    gap: float = np.inf


def solve(
    data: dict[str, Any],
    offset: float,
    booleans: Array,
    integers: Array,
    solve_linear: Callable[[cp.Problem, dict[cp.Variable, Array] | None], float],
    relative_gap: float,
    within: float | None,
    deadline: float,
) -> Found:
    """Return the best solution and its true gap.

    `solve_linear` takes a master problem and any sizes of its variables, and returns its gap.
    `within`, if given, is a gap in the objective's units that is small enough.
    """
    whole = np.r_[booleans, integers].astype(int)
    relaxed = continuous(data, offset, booleans, deadline)
    if relaxed.status == "PrimalInfeasible":
        return Found(cp.INFEASIBLE)
    if relaxed.status == "DualInfeasible":
        return Found(cp.settings.INFEASIBLE_OR_UNBOUNDED)
    program = ConeProgram.from_data(data, offset)
    columns = _column_sizes(program, relaxed, whole)
    x, rows, sizes = _linear_part(program, booleans, whole, columns)
    cuts, tried = ConeCuts(program, x), Counter[bytes]()
    sizes |= cuts.sizes(abs(program.matrix) @ columns + np.abs(program.limits))
    cuts.add(relaxed.z)
    # Those sizes are distances from zero. Far from it, the master finds its own around an origin.
    is_far = np.any(columns[whole] > FAR_FROM_ZERO) or is_far_from_zero(
        program, relaxed.x, booleans
    )
    if relaxed.status in SOLVED and relaxed.error < np.inf:
        # The cuts imply this floor, but only to within the noise in them.
        rows.append(program.costs @ x >= relaxed.objective - relaxed.error - abs(relaxed.objective))
    best: Attempt | None = None
    lower, upper = -np.inf, np.inf

    def try_choice(choice: Array) -> None:
        """Solve with the integers fixed, and keep the cuts, and the answer if it is the best."""
        nonlocal best, upper
        if _breaks_a_row_of_integers(program, whole, choice):
            return
        latest = continuous(data, offset, booleans[:0], np.inf, whole, choice, within)
        cuts.add(latest.z)
        if latest.status in SOLVED and latest.objective < upper:
            best, upper = latest, latest.objective
            best.x[whole] = choice

    # One tangent at a smooth minimum is flat, and would let the first master go anywhere.
    for rounding in (np.floor, np.ceil) if integers.size and relaxed.status in SOLVED else ():
        tried[(choice := rounding(relaxed.x[whole].round(DIGITS)) + 0.0).tobytes()] += 1
        with suppress(cp.SolverError):
            try_choice(choice)

    def is_close() -> bool:
        assert best is not None
        slight = SOLVER_NOISE * best.unit if within is None else within
        return max(upper - lower - slight, 0.0) <= relative_gap * (abs(upper + offset) or best.unit)

    def ended() -> Found:
        assert best is not None
        status = cp.OPTIMAL if best.status == "Solved" else cp.OPTIMAL_INACCURATE
        return Found(status, best, max(upper - lower, 0.0))

    # The relaxation's bound has none of the noise in a master's cuts, and rounding may cost less.
    if relaxed.settled:
        lower = relaxed.objective - relaxed.error
        if best is not None and is_close():
            return ended()
    while time.perf_counter() < deadline:
        master = cp.Problem(cp.Minimize(program.costs @ x), rows + cuts.constraints())
        gap = solve_linear(master, None if is_far else sizes)
        if master.status == cp.INFEASIBLE and best is None:
            return Found(cp.INFEASIBLE)
        if master.status not in cp.settings.SOLUTION_PRESENT:
            raise cp.SolverError(f"HiGHS ended as {master.status} on the cuts of the cones.")
        if not np.isfinite(gap) or x.value is None:
            break
        lower, choice = max(lower, master.value - gap), np.round(x.value[whole]) + 0.0
        tried[choice.tobytes()] += 1
        repeated = tried[choice.tobytes()] > MOST_REPEATS
        if tried[choice.tobytes()] > 1:
            cuts.separate()
        else:
            try_choice(choice)
        if best is not None and (is_close() or (repeated and master.status == cp.OPTIMAL)):
            return ended()
        if master.status == cp.USER_LIMIT:
            break
        if repeated:
            raise cp.SolverError("The cuts of the cones did not rule out an infeasible choice.")
    return Found(cp.USER_LIMIT, best, max(upper - lower, 0.0))


def _breaks_a_row_of_integers(program: ConeProgram, whole: Array, choice: Array) -> bool:
    """Return whether a row with no other variable fails. In billions, Clarabel would not see it."""
    x, cones = np.zeros(len(program.costs)), program.cones
    others = np.ones(len(x))
    x[whole], others[whole] = choice, 0.0
    sizes, excess = abs(program.matrix), program.matrix @ x - program.limits
    excess[: cones.dims.zero] = np.abs(excess[: cones.dims.zero])
    broken = (excess > FLOAT_NOISE * (sizes @ np.abs(x))) & (sizes @ others == 0)
    return bool(broken[: cones.n_flat].any())


def continuous(
    data: dict[str, Any],
    offset: float,
    booleans: Array,
    deadline: float,
    fixed: Array | None = None,
    values: Array | None = None,
    within: float | None = None,
) -> Attempt:
    """Return the solution with `booleans` between 0 and 1, and the entries `fixed` at `values`."""
    matrix, limits, dims = sp.csr_array(data["A"]), data["b"], copy.copy(data["dims"])
    width, equal = matrix.shape[1], dims.zero
    pins, box = picking(booleans[:0] if fixed is None else fixed, width), picking(booleans, width)
    ends = np.repeat([1.0, 0.0], len(booleans))
    dims.zero, dims.nonneg = equal + pins.shape[0], dims.nonneg + len(ends)
    changed = {
        "A": sp.vstack([matrix[:equal], pins, box, -box, matrix[equal:]]),
        "b": np.r_[limits[:equal], [] if values is None else values, ends, limits[equal:]],
        "dims": dims,
    }
    program = ConeProgram.from_data(data | changed, offset)
    asked = {} if within is None else {"within": within}
    found = strategies.best_attempt(program, asked, False, deadline, cp.CLARABEL)
    if found.status not in LIMITS and not np.isfinite(found.z).all():
        raise cp.SolverError(f"Clarabel ended as {found.status} between two searches of HiGHS.")
    return found._replace(z=np.r_[found.z[:equal], found.z[dims.zero + len(ends) :]])


def _column_sizes(program: ConeProgram, relaxed: Attempt, whole: Array) -> Array:
    """Return the variables' sizes, from the setup under which the relaxation passed its check.

    The cuts of a slack cone are noise, so sizes that are read from a master could be anything.
    """
    scales, solved = relaxed.setup.scales, relaxed.status in SOLVED
    is_zoomed_in = relaxed.setup.centre is not None or relaxed.setup.change is not None
    if scales is None or is_zoomed_in:  # those may be sizes of small errors
        scales = scaling.sized(program, scaling.natural_scales(program), program.limits, None)
    columns = scales.columns.copy()
    columns[whole] = np.maximum(np.abs(relaxed.x[whole]), 1.0) if solved else 1.0
    return columns


def _linear_part(
    program: ConeProgram, booleans: Array, whole: Array, columns: Array
) -> tuple[cp.Expression, list[cp.Constraint], dict[cp.Variable, Array]]:
    """Return the program's variables, with integers, its linear rows, and the variables' sizes."""
    width, matrix, cones = len(program.costs), sp.csr_array(program.matrix), program.cones
    places = {cp.Variable(len(whole), integer=True): whole}
    if (rest := np.setdiff1d(np.arange(width), whole)).size:
        places[cp.Variable(len(rest))] = rest
    x: Any = sum(picking(entries, width).T @ variable for variable, entries in places.items())
    rows = [x[booleans] >= 0, x[booleans] <= 1] if booleans.size else []
    if equal := cones.dims.zero:
        rows.append(matrix[:equal] @ x == program.limits[:equal])
    if (loose := np.flatnonzero(cones.inequalities & np.isfinite(program.limits))).size:
        rows.append(matrix[loose] @ x <= program.limits[loose])
    return x, rows, {variable: columns[entries] for variable, entries in places.items()}
