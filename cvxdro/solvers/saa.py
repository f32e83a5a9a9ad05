"""The sample-average method: hand the finite program to a conic solver, and check its answer."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.errors import warn
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.part import NOTHING, Finding, Part
from cvxdro.numerics import conic
from cvxdro.reformulation.finite_program import FiniteProgram
from cvxdro.solvers.result import Outcome, Recorder

RETRY_ABOVE, INACCURATE_ABOVE = 1e-5, 1e-3
ZERO = 1e-7  # of the objective's natural size


def check(model: Model) -> None:
    """It takes every model."""


def solve(
    model: Model,
    recorder: Recorder,
    *,
    solver: Any = None,
    verbose: bool = False,
    solver_verbose: bool | None = None,
    **options: Any,
) -> Outcome:
    """`solver` and the other options go to CVXPY."""
    if options.pop("enforce_dpp", False) and not model.problem.is_dpp():
        raise cp.DPPError("The problem is not DPP, and enforce_dpp is set.")
    # The finite program is built for the parameters' present values and solved once.
    options["ignore_dpp"] = True
    cases = {part: set(part.ambiguity.first_cases) for part in model.parts}
    options |= {"deadline": recorder.deadline, "verbose": verbose}
    options |= {} if solver_verbose is None else {"solver_verbose": solver_verbose}
    reference: Array | None = np.zeros(sum(variable.size for variable in model.variables))
    for retries_left in (2, 1, 0):
        try:
            program, accuracy = _solve_all_cases(model, cases, reference, solver, options)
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

    if status == cp.OPTIMAL and not error <= INACCURATE_ABOVE:
        status = cp.OPTIMAL_INACCURATE
        warn(
            f"The solver's answer and the exact worst case at its decision differ by {error:.1e} "
            "of their size. Rescale the data, tighten the solver's tolerances, or try "
            'method="bundle".'
        )
    elif status != cp.OPTIMAL:
        warn(f'The solver ended as "{status}". Try another solver, or method="bundle".')
    recorder.record(1, loss)
    return Outcome(
        status, loss, None, program.problem.solver_stats, decision, findings, duals, choices
    )


def _solve_all_cases(
    model: Model,
    cases: dict[Part, set[int]],
    reference: Array | None,
    solver: Any,
    options: dict[str, Any],
) -> tuple[FiniteProgram, conic.Accuracy]:
    """Add the cases of a union, such as modes, only as a solution shows that they matter."""
    while True:
        program = FiniteProgram(model, cases, reference)
        accuracy = conic.solve(program.problem, solver, **options)
        if program.problem.status == cp.USER_LIMIT:
            return program, accuracy
        count = sum(map(len, cases.values()))
        for part in model.parts:
            if not cases[part].issuperset(part.ambiguity.all_cases):
                cases[part] |= _missing_cases(part, program)
        if sum(map(len, cases.values())) == count:
            return program, accuracy


def _missing_cases(part: Part, program: FiniteProgram) -> set[int]:
    status, epigraph = program.problem.status, program.epigraphs[part]
    if status not in cp.settings.SOLUTION_PRESENT:
        return set(part.ambiguity.all_cases) if "unbounded" in status else set()
    return part.missing_cases(epigraph)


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
        size = max(np.abs(trees.dense(arg.value)).max() for arg in row.args)
        size = max(size, np.abs(trees.pack(row.variables())).max(initial=0.0))
        if not np.max(row.violation()) <= 1e-6 * size:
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
    if all(error <= RETRY_ABOVE * abs(size) for size, error in pairs) and np.isfinite(loss):
        return loss, 0.0
    # A value near zero is judged against the size of the costs that it averages.
    with np.errstate(all="ignore"):
        sizes = [
            np.abs(piece.value).mean() for e in program.epigraphs.values() for piece in e.pieces
        ]
        floor = max([*sizes, 1e-4 * np.abs(trees.pack(model.variables)).max(initial=0.0)]) or 1.0
        return loss, float(np.max([error / max(abs(size), floor) for size, error in pairs]))
