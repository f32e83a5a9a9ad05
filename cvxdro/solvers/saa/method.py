"""The sample-average method: hand the finite program to a conic solver, and check its answer."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.ambiguity import abilities
from cvxdro.expressions import trees
from cvxdro.modeling.model import Model
from cvxdro.numerics.solving import solver_options
from cvxdro.numerics.solving.attempts import ACCURACY
from cvxdro.reformulation import finite_program, size
from cvxdro.solvers import gate
from cvxdro.solvers.result import Outcome, Recorder
from cvxdro.solvers.saa import by_items, integers
from cvxdro.solvers.saa.rounds import Round, solve_in_rounds
from cvxdro.tolerances import FEASIBLE, OPTIMAL, SOLVER_NOISE

UNSCALED_TOL = 1e-3  # of the loss's scale: the defaults of solvers such as SCS reach no further
MARGIN = 0.1  # of the gap that the gate allows: what a solver is asked for
STOPPED = 'The solver ended as "user_limit", so a better decision may exist. Raise the limit.'
LOOSE_GAPS = ("mip_rel_gap", "tol_gap_rel")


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
        if by_default and (proposal := by_items.solve(model, recorder, n_jobs, progress)):
            outcome = gate.judge(model, proposal).outcome
            if outcome.status != cp.OPTIMAL_INACCURATE:
                return outcome
        _require_room(model)
    options |= {"verbose": verbose}
    options |= {} if solver_verbose is None else {"solver_verbose": solver_verbose}
    outcome, _, allowed = gate.judge(model, _propose(model, recorder, solver, options, progress))
    if outcome.status == cp.OPTIMAL_INACCURATE and outcome.loss and not recorder.out_of_time:
        # A solver's accuracy is relative to the loss's size. Only a first answer shows how much
        # smaller its spread is.
        accuracy = MARGIN * allowed / abs(outcome.loss)
        if 0 < accuracy < ACCURACY and solver in (None, cp.CLARABEL, cp.HIGHS):
            closer = _propose(
                model, recorder, solver, options | {"within": MARGIN * allowed}, progress
            )
            closer = gate.judge(model, closer).outcome
            outcome = closer if closer.status == cp.OPTIMAL else outcome
    if outcome.status == cp.UNBOUNDED and model.robust_constraints:
        return outcome._replace(status=_unbounded_if_feasible(model, recorder, solver, options))
    if outcome.judged is not None:
        iterations = recorder.iterations
        recorder.record(1, outcome.judged.loss(), -np.inf, outcome.judged.entries)
        recorder.iterations = iterations
    return outcome


def _unbounded_if_feasible(
    model: Model, recorder: Recorder, solver: Any, options: dict[str, Any]
) -> str:
    """Return the status of a model whose loss falls along a ray.

    That makes it unbounded only if some decision passes the gate. The smallest is sought, since a
    solver that may roam measures its errors against whatever size it reaches.
    """
    size = sum(cp.sum(cp.abs(variable)) for variable in model.variables)
    nearest = Model(cp.Problem(cp.Minimize(size), model.problem.constraints))
    status = gate.judge(nearest, _propose(nearest, recorder, solver, options, False)).outcome.status
    known = {cp.OPTIMAL: cp.UNBOUNDED, cp.INFEASIBLE: cp.INFEASIBLE}
    return known.get(status, cp.UNBOUNDED_INACCURATE)


def _propose(
    model: Model, recorder: Recorder, solver: Any, options: dict[str, Any], progress: bool | None
) -> Outcome:
    """Solve the finite program, and return what it says of the model."""
    try:
        by_cuts = model.has_integers and integers.curved_balls(model)
        last = (integers.solve_by_cuts if by_cuts else solve_in_rounds)(
            model, recorder, solver, options, progress
        )
    except cp.SolverError as error:
        raise cp.SolverError(f"{error} {_advice(model)}") from error
    program, report = last.program, last.report
    status = program.status if last.final else cp.USER_LIMIT
    remedy = STOPPED if status == cp.USER_LIMIT else _advice(model)
    if status == cp.USER_LIMIT and not _has_a_second_stage(model, last):
        return Outcome(status, stats=program.solver_stats, remedy="Raise the limit.")
    if status not in cp.settings.SOLUTION_PRESENT:
        proof = "infeasible" in status and not model.has_integers
        duals = finite_program.dual_values(last.inverse) if proof else []
        return Outcome(status, stats=program.solver_stats, duals=duals)
    claimed = cvxpy_internals.solver_objective(program)
    decision, noise = model.decision(), SOLVER_NOISE * report.unit
    duals, solutions, choices = finite_program.invert(last.inverse, noise)
    asked = solver_options.for_highs(options)
    return Outcome(
        status,
        claimed,
        report.gap if model.has_integers else None,
        program.solver_stats,
        decision,
        solutions,
        duals if last.final and not model.has_integers else [],
        choices,
        lower=claimed - report.gap - report.error,
        tol=OPTIMAL if report.unit else UNSCALED_TOL,
        # The solver's unit may be far too large, so it excuses an error only at an optimum of zero.
        noise=noise * (abs(claimed) <= noise)
        + 2 * max(asked.get(name, 0.0) for name in LOOSE_GAPS) * abs(claimed)
        + max(asked.get("mip_abs_gap", 0.0), asked.get("tol_gap_abs", 0.0)),
        error=report.error,
        remedy=remedy,
    )


def _has_a_second_stage(model: Model, last: Round) -> bool:
    """Return whether a solver that was stopped left values, with a recourse that is feasible.

    The gate checks the decision, but it does not see the program's own variables.
    """
    if any(variable.value is None for variable in [*model.variables, *last.program.variables()]):
        return False
    rows = [row for stage in last.inverse.stages for row in stage.rows]
    rows += [row for variable in last.program.variables() for row in variable.domain]
    for row in rows:
        size = max(np.abs(trees.dense(arg.value)).max() for arg in row.args)
        size = max(size, np.abs(trees.pack(row.variables())).max(initial=0.0))
        if not np.max(row.violation()) <= FEASIBLE * size:
            return False
    return True


def _advice(model: Model) -> str:
    """Return a sentence that recommends only what would take this model."""
    if model.obstacle_to_subgradients():
        return "Rescale the data, or use fewer points or samples."
    return 'Rescale the data, or use method="bundle".'
