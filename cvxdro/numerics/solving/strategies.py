"""The one list of ways to solve a conic program. Each is tried at most once, until one answers."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxdro.numerics.solving import attempts, cone_units, scaling
from cvxdro.numerics.solving.attempts import ACCURACY, CLAIMS, LIMITS, SOLVED, Attempt, Setup
from cvxdro.numerics.solving.cones import ConeProgram
from cvxdro.numerics.solving.scaling import Scales
from cvxdro.numerics.solving.solver_options import seconds_until
from cvxdro.tolerances import SOLVER_NOISE

FAINTEST = 1e-14  # of a column's typical entry: anything above it counts as data
ROUGH = 1e-3  # of the optimal value: an answer this close outweighs an unproved claim

# A strategy sees the attempts so far, and returns None if it does not apply to them.
Strategy = Callable[[ConeProgram, Sequence[Attempt]], Setup | None]


def _quick(program: ConeProgram, made: Sequence[Attempt]) -> Setup | None:
    """Return the balanced setup without iterative refinement, for a linear program.

    A well-scaled linear program seldom needs its Newton steps refined: 40% of the time.
    """
    return _balanced(program, made)._replace(quick=True) if program.linear else None


def _balanced(program: ConeProgram, made: Sequence[Attempt]) -> Setup:
    """Bring the entries near 1, at the size of the limits that x = 0 does not meet."""
    return Setup(scaling.sized(program, scaling.natural_scales(program), program.limits, None))


def _recentred(program: ConeProgram, made: Sequence[Attempt]) -> Setup | None:
    """Move the origin to the last rough answer, which also shows each cone's true tilt."""
    last = made[-1]
    if last.status not in SOLVED or last.setup.scales is None or last.setup.change is not None:
        return None
    slack = program.limits - program.matrix @ last.x
    tilts, heads = last.setup.scales.tilts.copy(), program.cones.heads
    with np.errstate(all="ignore"):
        ratio = np.sqrt(slack[heads + 1] / slack[heads])
    # At its apex a cone shows no tilt, only noise.
    seen = np.isfinite(ratio) & (ratio > 0) & (np.abs(np.log(ratio / tilts[heads])) > 3)
    middle = np.sqrt(ratio[seen] * tilts[heads[seen]])
    tilts[heads[seen]], tilts[heads[seen] + 1] = middle, 1 / middle
    scales = Scales(last.setup.scales.columns, tilts)
    return Setup(scaling.sized(program, scales, slack, 0.9), centre=last.x)


def _evened_out(program: ConeProgram, made: Sequence[Attempt]) -> Setup | None:
    """Bring each curved cone's entries near 1 at the best rough answer, if that is a new one."""
    rough = [k for k, each in enumerate(made) if each.error < np.inf and not _is_a_claim(each)]
    if program.linear or not rough:
        return None
    best = min(rough, key=lambda k: made[k].error)
    if any(each.setup.change is not None for each in made[best + 1 :]):
        return None
    slack = program.limits - program.matrix @ made[best].x
    change = cone_units.evening_out(program.cones, slack, made[best].z)
    changed = program.mapped(change)
    sizes = cone_units.sizes(program.cones, change @ slack)
    at_the_answer = replace(changed, limits=np.where(sizes > 0, sizes, changed.limits))
    return _balanced(at_the_answer, made)._replace(change=change)


def _more_digits(program: ConeProgram, made: Sequence[Attempt]) -> Setup | None:
    """Repeat the best setup with tighter tolerances, if the caller has asked for a closer value."""
    solved = [each for each in made if each.status == "Solved" and each.within < each.error]
    solved = [each for each in solved if each.setup.centre is None]  # the others have zoomed in
    if not solved:
        return None
    return min(solved, key=lambda each: each.error).setup._replace(quick=False, precise=True)


def _rebalanced(program: ConeProgram, made: Sequence[Attempt]) -> Setup | None:
    """Move the origin to the best answer, and scale afresh for the small errors that are left."""
    solved = [each for each in made if each.status in SOLVED and each.error < np.inf]
    if len(solved) < 2:
        return None
    best = min(solved, key=lambda each: each.error)
    # An optimum of zero is known no better than this, unless the caller has asked for more.
    if best.error <= min(SOLVER_NOISE * best.unit, best.within):
        return None
    moved = replace(program, limits=program.limits - program.matrix @ best.x)
    return _balanced(moved, made)._replace(centre=best.x)


def _faint_entries(program: ConeProgram, made: Sequence[Attempt]) -> Setup:
    """Return a setup that takes even tiny entries for data.

    Tiny entries are usually data that fade out, but may be a constraint in other units.
    """
    scales = scaling.natural_scales(program, FAINTEST)
    return Setup(scaling.sized(program, scales, program.limits, None))


def _binding_bounds(program: ConeProgram, made: Sequence[Attempt]) -> Setup | None:
    """Return a setup that takes every bound for the size of what it bounds.

    The cone of 1 / x holds the constant 1, which says nothing of x. Under a budget only that does.
    """
    if program.linear:
        return None
    return Setup(scaling.natural_scales(program, all_bind=True))


def _furthest_bound(program: ConeProgram, made: Sequence[Attempt]) -> Setup:
    """Return a setup that is sized by the furthest bound.

    A bound that binds gives the size of x, however far off it is.
    """
    return Setup(scaling.sized(program, scaling.natural_scales(program), program.limits, 1.0))


def _nearest_bound(program: ConeProgram, made: Sequence[Attempt]) -> Setup:
    return Setup(scaling.sized(program, scaling.natural_scales(program), program.limits, 0.0))


def _unscaled(program: ConeProgram, made: Sequence[Attempt]) -> Setup:
    return Setup(None)


STRATEGIES: dict[str, Strategy] = {
    "quick": _quick,
    "balanced": _balanced,
    "recentred": _recentred,
    "binding bounds": _binding_bounds,
    "evened out": _evened_out,
    "evened out again": _evened_out,
    "evened out a third time": _evened_out,
    "faint entries": _faint_entries,
    "furthest bound": _furthest_bound,
    "nearest bound": _nearest_bound,
    "unscaled": _unscaled,
    "rebalanced": _rebalanced,
    "rebalanced again": _rebalanced,
    "more digits": _more_digits,
}


def best_attempt(
    program: ConeProgram,
    options: dict[str, Any],
    verbose: bool = False,
    deadline: float = np.inf,
    solver: str = "CLARABEL",
) -> Attempt:
    """Return the first answer that passes its check, or else the best one.

    `deadline`, on the clock of `time.perf_counter`, is for all attempts together.
    """
    made: list[Attempt] = []
    while (chosen := _next_strategy(program, made)) is not None:
        name, setup = chosen
        left = {"time_limit": seconds_until(deadline)}
        new = attempts.attempt(program, setup, options | left, verbose, solver)
        made.append(_checked_against(made, new._replace(strategy=name), program))
        if made[-1].settled or time.perf_counter() >= deadline:
            break
    best = _best_of(made)
    if best.status == "DualInfeasible":
        # A falling ray makes a program unbounded only if it has a feasible point.
        point = best_attempt(program.without_objective(), options, verbose, deadline, solver)
        best = best if point.status in SOLVED else point
    return best._replace(
        seconds=sum(each.seconds for each in made), iterations=sum(each.iterations for each in made)
    )


def _next_strategy(program: ConeProgram, made: Sequence[Attempt]) -> tuple[str, Setup] | None:
    """Return the first strategy that applies, and that gives the solver something new."""
    tried = {each.strategy for each in made}
    for name, strategy in STRATEGIES.items():
        setup = None if name in tried else strategy(program, made)
        if setup is not None and not any(setup.repeats(each.setup) for each in made):
            return name, setup
    return None


def _checked_against(earlier: list[Attempt], new: Attempt, program: ConeProgram) -> Attempt:
    """Return the new attempt, unsettled if an earlier answer refutes it.

    A variable whose scale is far too small hides its error, until another answer moves it.
    """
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


def _is_a_claim(attempt: Attempt) -> bool:
    return attempt.status.removeprefix("Almost") in CLAIMS


def _best_of(made: list[Attempt]) -> Attempt:
    solved = [attempt for attempt in made if attempt.status in SOLVED and attempt.error < np.inf]
    if made[-1].settled and not (solved and made[-1].status in LIMITS):
        return made[-1]
    # Seen from very near an answer, the rest of a program is lost in rounding.
    whole = [each for each in made if not each.strategy.startswith("rebalanced")]
    claimed = [attempt for attempt in whole if _is_a_claim(attempt)]
    # None of these is proved, so a claim outweighs rough answers only if it is made more often.
    if claimed and len(claimed) > sum(attempt.status == "Solved" for attempt in whole):
        floor = ACCURACY * min(attempt.unit for attempt in made[:2])
        solved = [a for a in solved if a.error <= max(ROUGH * abs(a.objective), floor)]
    if solved:
        best = min(solved, key=lambda attempt: attempt.error)
        any_solved = any(attempt.status == "Solved" for attempt in solved)
        unit = min(attempt.unit for attempt in made[:2] + solved[:1])
        return best._replace(status="Solved" if any_solved else best.status, unit=unit)
    return (claimed or made)[0]
