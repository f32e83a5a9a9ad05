"""The sample-average method: hand the finite program to a conic solver, and check its answer."""

from typing import Any

import cvxpy as cp

from cvxdro import cvxpy_internals
from cvxdro.ambiguity import abilities
from cvxdro.errors import warn
from cvxdro.modeling.model import Model
from cvxdro.reformulation import finite_program, size
from cvxdro.solvers.result import Outcome, Recorder
from cvxdro.solvers.saa import by_items, checks, integers
from cvxdro.solvers.saa.rounds import Round, solve_in_rounds
from cvxdro.tolerances import SOLVER_NOISE

# Relative errors above which an answer is called inaccurate.
INACCURATE_ABOVE = 1e-4
INACCURATE_UNSCALED_ABOVE = 1e-3  # the defaults of solvers such as SCS reach no further


def check(model: Model) -> None:
    """Refuse a model that does not fit in memory. It takes every other."""
    if not by_items.suits(model):
        _require_room(model)


def _require_room(model: Model) -> None:
    size.require_room(
        model, {part: len(abilities.first_cases(part.ambiguity)) for part in model.parts}
    )


def solve(
    model: Model,
    recorder: Recorder,
    *,
    solver: Any = None,
    verbose: bool = False,
    solver_verbose: bool | None = None,
    progress: bool | None = None,
    n_jobs: int | None = None,
    **options: Any,
) -> Outcome:
    """Return the checked solution. `solver` and the other options go to CVXPY."""
    if options.pop("enforce_dpp", False) and not model.problem.is_dpp():
        raise cp.DPPError("The problem is not DPP, and enforce_dpp is set.")
    if by_items.suits(model):
        by_default = solver in (None, cp.CLARABEL) and not options
        if by_default and (outcome := by_items.solve(model, recorder, n_jobs, progress)):
            return outcome
        _require_room(model)
    options |= {"verbose": verbose}
    options |= {} if solver_verbose is None else {"solver_verbose": solver_verbose}
    try:
        by_cuts = model.has_integers and integers.curved_balls(model)
        last = (integers.solve_by_cuts if by_cuts else solve_in_rounds)(
            model, recorder, solver, options, progress
        )
    except cp.SolverError as error:
        raise cp.SolverError(f"{error} {_advice(model)}") from error
    program = last.program

    held = [row for stage in last.inverse.stages for row in stage.rows]
    stopped = program.status == cp.USER_LIMIT or not last.final
    if stopped and not checks.is_feasible(model, program, held):
        warn("The solver reached its limit before it found a feasible decision. Raise the limit.")
        return Outcome(cp.USER_LIMIT, stats=program.solver_stats)
    if program.status not in cp.settings.SOLUTION_PRESENT:
        if program.status in cp.settings.INACCURATE:
            warn(
                f'The solver ended as "{program.status}": its proof of that did not pass the check.'
            )
        duals = (
            finite_program.dual_values(last.inverse)
            if "infeasible" in program.status and not model.has_integers
            else []
        )
        return Outcome(program.status, stats=program.solver_stats, duals=duals)
    return _checked_outcome(model, recorder, last, cp.USER_LIMIT if stopped else program.status)


def _checked_outcome(model: Model, recorder: Recorder, last: Round, status: str) -> Outcome:
    decision, claimed = model.decision(), cvxpy_internals.solver_objective(last.program)
    duals, solutions, choices = finite_program.invert(last.inverse, SOLVER_NOISE * last.report.unit)
    loss, error = checks.loss_and_error(
        model, claimed, last.report, last.inverse.epigraphs, solutions
    )
    allowed = INACCURATE_ABOVE if last.report.unit else INACCURATE_UNSCALED_ABOVE
    if status == cp.OPTIMAL and not error <= allowed:
        status = cp.OPTIMAL_INACCURATE
        warn(
            f"The solver's answer and the exact worst case at its decision differ by {error:.1e} "
            f"of their size. {_advice(model)}"
        )
    elif status == cp.USER_LIMIT:
        warn(f'The solver ended as "{status}", so a better decision may exist. Raise the limit.')
    elif status != cp.OPTIMAL:
        warn(f'The solver ended as "{status}". {_advice(model)}')
    iterations = recorder.iterations
    recorder.record(1, loss)
    recorder.iterations, recorder.disagreement = iterations, abs(loss - claimed)
    duals, gap = duals if last.final and not model.has_integers else [], None
    if model.has_integers:
        gap = last.report.gap + max(loss - claimed, 0.0)
    return Outcome(
        status, loss, gap, last.program.solver_stats, decision, solutions, duals, choices
    )


def _advice(model: Model) -> str:
    """Return a sentence that recommends only what would take this model."""
    if model.obstacle_to_subgradients():
        return "Rescale the data, or use fewer points or samples."
    return 'Rescale the data, or use method="bundle".'
