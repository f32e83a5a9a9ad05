"""The sample-average method: hand the finite program to a conic solver."""

from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.ambiguity import abilities
from cvxdro.errors import ModelError
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.numerics.solving import interrupts, solver_options
from cvxdro.reformulation import finite_program, kept, size
from cvxdro.solvers.result import Outcome, Recorder
from cvxdro.solvers.saa import by_blocks, integers
from cvxdro.solvers.saa.advice import advice_for
from cvxdro.solvers.saa.rounds import Round, solve_in_rounds
from cvxdro.tolerances import OPTIMAL, SOLVER_NOISE

UNSCALED_TOL = 1e-3  # of the loss's scale: the defaults of solvers such as SCS reach no further
MARGIN = 0.1  # of the gap that the gate allows: what a solver is asked for
RAISE_THE_LIMIT = "Raise the limit."
STOPPED = f'The solver ended as "user_limit", so a better decision may exist. {RAISE_THE_LIMIT}'
UNSETTLED = "The rounds of approximation did not settle, so a better decision may exist."
LOOSE_GAPS = ("mip_rel_gap", "tol_gap_rel")


def check(model: Model) -> None:
    """Refuse a model that does not fit in memory. It takes every other."""
    if not (kept.is_at_hand(model) or by_blocks.suits(model)):
        _require_room(model)


def is_checked(solver: Any) -> bool:
    """Return whether this solver gets a rescaled program, and has its proofs checked."""
    return solver is None or str(solver).upper() in (cp.CLARABEL, cp.HIGHS)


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
    """Return the solver's answer. `solver` and the other options go to CVXPY."""
    if options.pop("enforce_dpp", False) and not model.problem.is_dpp():
        raise cp.DPPError("The problem is not DPP, and enforce_dpp is set.")
    by_default = solver in (None, cp.CLARABEL) and not options
    options |= {"verbose": verbose}
    options |= {} if solver_verbose is None else {"solver_verbose": solver_verbose}
    program = _Program(model, recorder, solver, options, progress)
    if by_blocks.suits(model):
        if by_default and (proposal := by_blocks.solve(model, recorder, n_jobs, progress)):
            return proposal._replace(closer=partial(program.closer, recorder.best))
        _require_room(model)
    proposal = program.proposal()
    kept.note_a_solve(model)
    return proposal


class _Program(NamedTuple):
    """The whole finite program, and how to solve it."""

    model: Model
    recorder: Recorder
    solver: Any
    options: dict[str, Any]
    progress: bool | None

    def proposal(self) -> Outcome:
        """Solve it, and return what it says of the model."""
        model, last = self.model, self._solved()
        program, report = last.program, last.report
        status = program.status if last.final else cp.USER_LIMIT
        if status == cp.UNBOUNDED and model.robust_constraints:
            return self._with_a_feasible_point(Outcome(status, stats=program.solver_stats))
        variables = [*model.variables, *program.variables()]
        if status not in cp.settings.SOLUTION_PRESENT or any(v.value is None for v in variables):
            proof = "infeasible" in status and not model.has_integers
            duals = finite_program.dual_values(last.inverse) if proof else []
            is_unproved = "infeasible" in status or "unbounded" in status
            remedy = advice_for(model, is_checked(self.solver)) if is_unproved else RAISE_THE_LIMIT
            return Outcome(status, stats=program.solver_stats, duals=duals, remedy=remedy)
        claimed = cvxpy_internals.solver_objective(program)
        duals, solutions = finite_program.invert(last.inverse, SOLVER_NOISE * report.unit)
        asked = solver_options.for_highs(self.options)
        return Outcome(
            status,
            claimed,
            report.gap if model.has_integers else None,
            program.solver_stats,
            model.decision(),
            solutions,
            duals if last.final and not model.has_integers else [],
            lower=claimed - report.gap - report.error,
            tol=OPTIMAL if report.unit else UNSCALED_TOL,
            error=report.error,
            checked=bool(report.unit),
            remedy=self._remedy(status, program.status),
            accepted_gap=2 * max(asked.get(name, 0.0) for name in LOOSE_GAPS) * abs(claimed)
            + max(asked.get("mip_abs_gap", 0.0), asked.get("tol_gap_abs", 0.0)),
            closer=partial(self.closer, trees.pack(model.variables)),
        )

    def _remedy(self, status: str, of_the_solver: str) -> str:
        advice = advice_for(self.model, is_checked(self.solver))
        if status != cp.USER_LIMIT:
            return advice
        has_a_limit = of_the_solver == cp.USER_LIMIT or self.recorder.out_of_time
        return STOPPED if has_a_limit or self.model.has_integers else f"{UNSETTLED} {advice}"

    def closer(self, guess: Array | None, allowed: float) -> Outcome | None:
        """Solve again, to within a gap that would pass, and scaled for the first answer.

        A solver's accuracy is relative to the loss's size. Only a first answer shows how much
        smaller the loss's spread is.
        """
        within = MARGIN * allowed
        is_new = within < MARGIN * self.options.get("within", np.inf)
        if self.recorder.out_of_time or not (is_checked(self.solver) and is_new):
            return None
        with suppress(cp.SolverError, ModelError):  # the first answer stands, with its warning
            _require_room(self.model)
            options = self.options | {"within": within, "guess": guess}
            return self._replace(options=options).proposal()
        return None

    def _solved(self) -> Round:
        model, recorder = self.model, self.recorder
        by_cuts = model.has_integers and integers.curved_balls(model)
        solve_it = integers.solve_by_cuts if by_cuts else solve_in_rounds
        # HiGHS has a best decision to hand over. Any other solver may as well stop at once.
        by_highs = model.has_integers and self.solver in (None, cp.HIGHS)
        try:
            with interrupts.deferred(recorder.interrupt) if by_highs else nullcontext():
                return solve_it(model, recorder, self.solver, self.options, self.progress)
        except cp.SolverError as error:
            raise cp.SolverError(f"{error} {advice_for(model, is_checked(self.solver))}") from error

    def _with_a_feasible_point(self, ray: Outcome) -> Outcome:
        """Return a claim that the model is unbounded, with the point that the gate needs for it.

        The smallest is sought, since a solver that may roam measures its errors against whatever
        size it reaches.
        """
        size = sum(cp.sum(cp.abs(variable)) for variable in self.model.variables)
        nearest = Model(cp.Problem(cp.Minimize(size), self.model.problem.constraints))
        found = self._replace(model=nearest, progress=False).proposal()
        if found.loss is None:
            infeasible = found.status == cp.INFEASIBLE
            return ray._replace(status=cp.INFEASIBLE if infeasible else cp.UNBOUNDED_INACCURATE)
        return ray._replace(decision=found.decision, findings=found.findings)
