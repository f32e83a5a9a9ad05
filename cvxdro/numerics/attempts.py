"""Solve a conic program with Clarabel, to the same accuracy in any units.

Clarabel's tolerances are partly absolute and its own scaling ignores the right-hand side. With
data near 1e9 it calls feasible problems infeasible, and with data far from zero the optimum is
lost in cancellation. So each attempt rescales the program, and its answer is checked in the
program's own units. The next attempt is made only if that check fails.
"""

import time
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import clarabel
import numpy as np
import scipy.sparse as sp

from cvxdro import cvxpy_internals
from cvxdro.inputs import Array
from cvxdro.numerics import scaling
from cvxdro.numerics.cones import ConeProgram
from cvxdro.numerics.scaling import Scales

ACCURACY = 1e-6
NOISES = (1e-6, 1e-4, 1e-8, 1e-2)  # shares of a ray's largest entry that may be mere rounding
# The duals of a worst case are small probabilities. Scaling them up can halve the iterations.
QUICK_COSTS = 100.0
SOLVED = ("Solved", "AlmostSolved")
CLAIMS = ("PrimalInfeasible", "DualInfeasible")
LIMITS = ("MaxIterations", "MaxTime")


class Attempt(NamedTuple):
    status: str  # Clarabel's. A claim that fails its check is "Almost" that claim.
    x: Array
    z: Array
    objective: float
    error: float  # in the objective's units: complementarity plus both weighted residuals
    unit: float  # the objective's size if every variable had its own scale
    settled: bool
    seconds: float
    iterations: int
    imbalance: Array  # the residual of the dual equations


def run_clarabel(
    quadratic: sp.sparray, costs: Array, matrix: sp.sparray, limits: Array, cones: Any, setup: Any
) -> Any:
    """Clarabel's solution. A panic in its Rust code, which is no Exception, becomes a status."""
    try:
        return clarabel.DefaultSolver(quadratic, costs, matrix, limits, cones, setup).solve()
    except BaseException as error:
        if type(error).__name__ != "PanicException":
            raise
        x, z = np.zeros(len(costs)), np.zeros(len(limits))
        return SimpleNamespace(status="NumericalError", x=x, z=z, s=z, solve_time=0, iterations=0)


def best_attempt(
    program: ConeProgram, options: dict[str, Any], verbose: bool = False, deadline: float = np.inf
) -> Attempt:
    """`deadline`, on the clock of `time.perf_counter`, is for all attempts together."""
    made: list[Attempt] = []

    def attempt(scales: Scales | None, centre: Array, quick: bool = False) -> Attempt:
        left = {"time_limit": max(deadline - time.perf_counter(), 1e-9)}
        settings = {"iterative_refinement_enable": not quick} | options | left
        new = _attempt(program, scales, centre, settings, verbose, QUICK_COSTS if quick else 1.0)
        made.append(_checked_against(made, new, program))
        return made[-1]

    origin = np.zeros(len(program.costs))
    for scales in _scalings(program):
        # A well-scaled LP seldom needs its Newton steps refined, and that is 40% of the time.
        for quick in (True, False) if program.linear and not made else (False,):
            latest = attempt(scales, origin, quick)
            if latest.settled:
                break
        if latest.status in SOLVED and not latest.settled and scales is not None:
            latest = attempt(_around(program, scales, latest.x), latest.x)
        if latest.settled or time.perf_counter() >= deadline:
            break
    best = _chosen(made)
    if best.status == "DualInfeasible":
        # A falling ray makes a program unbounded only if it has a feasible point.
        point = best_attempt(program.without_objective(), options, verbose, deadline)
        best = best if point.status in SOLVED else point
    seconds, iterations = (sum(getattr(a, key) for a in made) for key in ("seconds", "iterations"))
    return best._replace(seconds=seconds, iterations=iterations)


def _scalings(program: ConeProgram) -> Iterator[Scales | None]:
    natural = scaling.natural_scales(program)
    yield scaling.sized(program, natural, program.limits, None)
    # Tiny entries are usually data that fade out, but may be a constraint in other units.
    faint = scaling.natural_scales(program, 1e-14)
    yield scaling.sized(program, faint, program.limits, None)
    # A bound that binds does give the size of x. It may be the furthest or the nearest.
    for share in (1.0, 0.0):
        yield scaling.sized(program, natural, program.limits, share)
    yield Scales(natural.columns, np.ones(len(program.limits)))
    yield None


def _around(program: ConeProgram, scales: Scales, x: Array) -> Scales:
    """Scales for a second solve, centred on a first answer that shows each cone's true tilt."""
    cones, slack = program.cones, program.limits - program.matrix @ x
    tilts, heads = scales.tilts.copy(), cones.heads
    with np.errstate(all="ignore"):
        ratio = np.sqrt(slack[heads + 1] / slack[heads])
    # At its apex a cone shows no tilt, only noise.
    seen = np.isfinite(ratio) & (ratio > 0) & (np.abs(np.log(ratio / tilts[heads])) > 3)
    middle = np.sqrt(ratio[seen] * tilts[heads[seen]])
    tilts[heads[seen]], tilts[heads[seen] + 1] = middle, 1 / middle
    return scaling.sized(program, Scales(scales.columns, tilts), slack, 0.9)


def _attempt(
    program: ConeProgram,
    scales: Scales | None,
    centre: Array,
    options: dict[str, Any],
    verbose: bool,
    largest_cost: float,
) -> Attempt:
    matrix, costs, quadratic = program.matrix, program.costs, program.quadratic
    cones, slack = program.cones, program.limits - matrix @ centre
    rows, columns = np.ones(len(slack)), np.ones(len(costs))
    if scales is not None:
        rows, columns = scaling.rows_for(program, scales, slack), scales.columns
    gradient = columns * (costs + quadratic @ centre)
    hessian = scaling.scaled(quadratic, columns, columns)
    unit = float(np.abs(np.r_[gradient, hessian.data]).max()) or 1.0
    weight = 1.0 if scales is None else largest_cost / unit
    raw = run_clarabel(
        sp.triu(weight * hessian, format="csc") if hessian.nnz else hessian,
        weight * gradient,
        cones.rotated(scaling.scaled(matrix, rows, columns)),
        cones.rotated(rows * slack),
        cvxpy_internals.dims_to_solver_cones(cones.dims),
        cvxpy_internals.clarabel_settings(verbose, options),
    )
    status, moves = str(raw.status), np.array(raw.x)
    prices, rests = cones.rotated(np.array(raw.z)), cones.rotated(np.array(raw.s))
    step, z, s = columns * moves, rows * prices / weight, rests / rows
    x, bounded = centre + step, np.isfinite(slack)
    with np.errstate(all="ignore"):
        primal = np.abs(z * (matrix @ step + s - slack))[bounded].sum()
        imbalance = quadratic @ x + costs + matrix.T @ z
        dual = np.abs(step * imbalance).sum()
        error = abs(s[bounded] @ z[bounded]) + primal + dual if program.has_objective else 0.0
        objective = costs @ x + x @ (quadratic @ x) / 2
        # An optimum near zero is judged against the terms that cancel in it.
        size = min(abs(objective), abs(objective + program.offset))
        allowed = max(ACCURACY * size, 1e-9 * np.abs(costs * step).sum())
    settled = status == "Solved" and error <= allowed
    if status.removeprefix("Almost") in CLAIMS:
        status = status.removeprefix("Almost")
        if status == "PrimalInfeasible":
            settled = any(_proves_infeasible(program, z * _above(n, prices)) for n in NOISES)
        else:
            settled = any(
                _proves_descent(program, step * _above(n, moves), s * _above(n, rests))
                for n in NOISES
            )
        status = status if settled else f"Almost{status}"
    settled |= status == "MaxTime" or (status == "MaxIterations" and "max_iter" in options)
    z = cones.rotated(z)
    effort = raw.solve_time, raw.iterations
    return Attempt(status, x, z, objective, error, unit, settled, *effort, imbalance)


def _checked_against(earlier: list[Attempt], new: Attempt, program: ConeProgram) -> Attempt:
    """A variable whose scale is far too small hides its error, until another answer moves it."""
    for old in (old for old in earlier if old.status == "Solved"):
        gap = new.objective - old.objective
        if new.status == "PrimalInfeasible":
            limits = np.where(np.isfinite(program.limits), program.limits, 0.0)
            ray = program.cones.rotated(new.z)
            if ray @ (program.matrix @ old.x) < ray @ limits / 2:
                return new._replace(status="AlmostPrimalInfeasible", settled=False)
        disagrees = new.status in SOLVED and gap > 100 * (old.error + new.error)
        if disagrees and new.imbalance @ (new.x - old.x) > gap / 2:
            slight = gap <= ACCURACY * abs(new.objective)
            return new._replace(error=gap, settled=new.settled and slight)
    return new


def _above(noise: float, ray: Array) -> Array:
    return np.abs(ray) > noise * np.abs(ray).max(initial=0.0)


def _cancels(matrix: sp.sparray, ray: Array) -> Array:
    """Where the product is nil beside its own terms. No choice of units changes that."""
    return np.abs(matrix @ ray) <= 1e-3 * (abs(matrix) @ np.abs(ray))


def _proves_infeasible(program: ConeProgram, ray: Array) -> bool:
    limits = np.where(ray != 0, program.limits, 0.0)
    return bool(limits @ ray < 0 and _cancels(program.matrix.T, ray).all())


def _proves_descent(program: ConeProgram, ray: Array, rests: Array) -> bool:
    cones, change = program.cones, -(program.matrix @ ray)
    terms = abs(program.matrix) @ np.abs(ray)
    curved = np.arange(len(change)) >= cones.n_flat
    wanted = np.where(curved, rests, np.where(cones.inequalities, np.maximum(change, 0.0), 0.0))
    allowed = 1e-3 * np.where(cones.tilt != 0, terms, cones.largest(terms))
    inside = (np.abs(change - wanted) <= allowed) | ~np.isfinite(program.limits)
    return bool(program.costs @ ray < 0 and inside.all() and _cancels(program.quadratic, ray).all())


def _chosen(made: list[Attempt]) -> Attempt:
    solved = [attempt for attempt in made if attempt.status in SOLVED and attempt.error < np.inf]
    if made[-1].settled and not (solved and made[-1].status in LIMITS):
        return made[-1]
    claimed = [attempt for attempt in made if attempt.status.removeprefix("Almost") in CLAIMS]
    if claimed:
        floor = ACCURACY * min(attempt.unit for attempt in made[:2])
        solved = [a for a in solved if a.error <= max(1e-3 * abs(a.objective), floor)]
    if solved:
        best = min(solved, key=lambda attempt: attempt.error)
        sure = any(attempt.status == "Solved" for attempt in solved)
        unit = min(attempt.unit for attempt in made[:2] + solved[:1])
        return best._replace(status="Solved" if sure else best.status, unit=unit)
    return (claimed or made)[0]
