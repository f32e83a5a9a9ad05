"""The sample-average method: hand the finite program to a conic solver, and check its answer."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.display.progress import progress_bar
from cvxdro.errors import warn
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.part import NOTHING, Finding, Part, Shortfall
from cvxdro.numerics import conic
from cvxdro.reformulation import reuse, size
from cvxdro.reformulation.finite_program import FiniteProgram
from cvxdro.solvers.result import Outcome, Recorder

RETRY_ABOVE, INACCURATE_ABOVE = 1e-5, 1e-4
INACCURATE_UNSCALED_ABOVE = 1e-3  # the defaults of solvers such as SCS reach no further
SETTLED = 1e-7  # the mean shortfall of the terms, as a share of their costs' ranges
MANY_CONSTRAINTS = 800  # the time of CVXPY's default backend grows with their square
ZERO = 1e-7  # of the objective's natural size


def check(model: Model) -> None:
    """It takes every model that fits in memory."""
    size.require_room(model, {part: part.ambiguity.first_cases for part in model.parts})


def solve(
    model: Model,
    recorder: Recorder,
    *,
    solver: Any = None,
    verbose: bool = False,
    solver_verbose: bool | None = None,
    progress: bool | None = None,
    **options: Any,
) -> Outcome:
    """`solver` and the other options go to CVXPY."""
    if options.pop("enforce_dpp", False) and not model.problem.is_dpp():
        raise cp.DPPError("The problem is not DPP, and enforce_dpp is set.")
    rounds = _Rounds(model, recorder, progress)
    options |= {"deadline": recorder.deadline, "verbose": verbose}
    options |= {} if solver_verbose is None else {"solver_verbose": solver_verbose}
    reference: Array | None = np.zeros(sum(variable.size for variable in model.variables))
    for retries_left in (2, 1, 0):
        try:
            program, accuracy = rounds.solve(reference, solver, options)
        except cp.SolverError:
            if reference is None or not retries_left:
                raise
            reference = None
            continue
        status, may_retry = program.problem.status, retries_left and program.used_reference
        may_retry = may_retry and not recorder.out_of_time
        if status == cp.USER_LIMIT and not _feasible(model, program):
            warn(
                "The solver reached its limit before it found a feasible decision. Raise the limit."
            )
            return Outcome(status, stats=program.problem.solver_stats)
        if status not in cp.settings.SOLUTION_PRESENT:
            if may_retry and reference is not None:
                reference = None
                continue
            if status in cp.settings.INACCURATE:
                warn(f'The solver ended as "{status}": its proof of that did not pass the check.')
            return Outcome(status, stats=program.problem.solver_stats, duals=program.duals())
        duals, decision = program.duals(), model.decision()
        findings, choices = program.findings(ZERO * accuracy.unit)
        loss, error = _checked_loss(model, program, accuracy, findings)
        if not may_retry or (error <= RETRY_ABOVE and status == cp.OPTIMAL):
            break
        reference = trees.pack(model.variables)

    allowed = INACCURATE_ABOVE if accuracy.unit else INACCURATE_UNSCALED_ABOVE
    if status == cp.OPTIMAL and not error <= allowed:
        status = cp.OPTIMAL_INACCURATE
        warn(
            f"The solver's answer and the exact worst case at its decision differ by {error:.1e} "
            "of their size. Rescale the data, tighten the solver's tolerances, or try "
            'method="bundle".'
        )
    elif status != cp.OPTIMAL:
        warn(f'The solver ended as "{status}". Try another solver, or method="bundle".')
    recorder.record(1, loss)
    recorder.iterations = rounds.iterations
    recorder.disagreement = abs(loss - cvxpy_internals.solver_objective(program.problem))
    return Outcome(
        status, loss, None, program.problem.solver_stats, decision, findings, duals, choices
    )


class _Rounds:
    """Adds the cases of a union, such as modes, only as a solution shows that they matter."""

    def __init__(self, model: Model, recorder: Recorder, progress: bool | None) -> None:
        self._model, self._recorder, self._progress = model, recorder, progress
        self._cases = {part: set(part.ambiguity.first_cases) for part in model.parts}
        self._shortfalls: dict[Part, Shortfall] = {}
        self.iterations = 0

    def solve(
        self, reference: Array | None, solver: Any, options: dict[str, Any]
    ) -> tuple[FiniteProgram, conic.Accuracy]:
        while True:
            program = reuse.program_for(self._model, self._cases, reference)
            options["ignore_dpp"] = not program.symbolic
            if len(program.problem.constraints) > MANY_CONSTRAINTS:
                options.setdefault("canon_backend", cp.SCIPY_CANON_BACKEND)
            accuracy = conic.solve(program.problem, solver, **options)
            stats = program.problem.solver_stats
            self._recorder.solver_seconds += getattr(stats, "solve_time", None) or 0.0
            self.iterations += getattr(stats, "num_iters", None) or 0
            if program.problem.status == cp.USER_LIMIT or not self._extended(program):
                return program, accuracy

    def _extended(self, program: FiniteProgram) -> bool:
        cases, status = self._cases, program.problem.status
        partial = [p for p in self._model.parts if not cases[p].issuperset(p.ambiguity.all_cases)]
        if status not in cp.settings.SOLUTION_PRESENT:
            for part in partial if "unbounded" in status else ():
                cases[part] |= set(part.ambiguity.all_cases)
            return bool(partial) and "unbounded" in status
        before, self._shortfalls = self._shortfalls, {}
        with progress_bar(len(partial), "saa: worst modes", self._progress) as bar:
            for part in partial:
                self._shortfalls[part] = part.missing_cases(program.epigraphs[part])
                bar.update()
        short = {part: s for part, s in self._shortfalls.items() if s.cases - cases[part]}
        if not short or self._loss_has_settled(program):
            return False
        # The first case was a guess, and seldom matters once a solution has shown a worse one.
        replace = not before and not self._model.robust_constraints
        for part, shortfall in short.items():
            cases[part] = shortfall.cases | (set() if replace else cases[part])
            if part in before:
                cases[part] |= _dearest_between(part, before[part].costs, shortfall.costs)
        return True

    def _loss_has_settled(self, program: FiniteProgram) -> bool:
        """Among many terms one is always a little short, and only their total counts."""
        model = self._model
        if not np.mean([each.share for each in self._shortfalls.values()]) <= SETTLED:
            return False
        if model.robust_constraints or any(part.recourse for part in model.parts):
            return False
        loss = trees.dense(model.with_terms(model.loss, _exact_terms(model, {})).value).item()
        return loss - cvxpy_internals.solver_objective(program.problem) <= 1e-6 * abs(loss)


def _dearest_between(part: Any, earlier: Array | None, later: Array | None) -> set[int]:
    """The next solution tends to fall between the last two, and a round is dearer than a guess."""
    if earlier is None or later is None:
        return set()
    blends = (earlier + share * (later - earlier) for share in (0.75, 0.5, 0.25))
    return set().union(*map(part.ambiguity.dearest_cases, blends))


def _exact_terms(model: Model, findings: Mapping[Part, Finding]) -> list[cp.Expression]:
    return [
        cp.Constant(sum(part.worst_value(findings.get(part, NOTHING)) for part in term.parts))
        for term in model.terms
    ]


def _feasible(model: Model, program: FiniteProgram) -> bool:
    """Whether a solver that was stopped left a point that meets the constraints."""
    if any(variable.value is None for variable in model.variables):
        return False
    for variable in program.problem.variables():
        value = trees.dense(variable.value)
        if np.abs(variable.project(value) - value).max() > 1e-6 * max(np.abs(value).max(), 1e-300):
            return False
    exact = _exact_terms(model, {}) if model.robust_constraints else []
    rows = [model.with_terms(row, exact) for row in model.constraints] + program.held_constraints
    for row in rows:
        extent = max(np.abs(trees.dense(arg.value)).max() for arg in row.args)
        extent = max(extent, np.abs(trees.pack(row.variables())).max(initial=0.0))
        if not np.max(row.violation()) <= 1e-6 * extent:
            return False
    return True


def _checked_loss(
    model: Model, program: FiniteProgram, accuracy: conic.Accuracy, findings: Mapping[Part, Finding]
) -> tuple[float, float]:
    """The exact loss at the solution, and its relative distance from what the solver claims."""
    exact = _exact_terms(model, findings)
    loss = trees.dense(model.with_terms(model.loss, exact).value).item()
    off = max(abs(loss - cvxpy_internals.solver_objective(program.problem)), accuracy.error)
    pairs = [(loss, 0.0 if off <= ZERO * accuracy.unit else off)]
    for constraint in model.robust_constraints:
        pairs.append((0.0, np.max(model.with_terms(constraint, exact).violation())))
    if all(error <= RETRY_ABOVE * abs(at) for at, error in pairs) and np.isfinite(loss):
        return loss, 0.0
    # A value near zero is judged against the size of the costs that it averages.
    with np.errstate(all="ignore"):
        sizes = [
            np.abs(piece.value).mean() for e in program.epigraphs.values() for piece in e.pieces
        ]
        floor = max([*sizes, 1e-4 * np.abs(trees.pack(model.variables)).max(initial=0.0)]) or 1.0
        return loss, float(np.max([error / max(abs(at), floor) for at, error in pairs]))
