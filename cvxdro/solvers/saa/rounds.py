"""Solve the finite program in rounds, until its approximations are exact at the solution."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.ambiguity.base import Majorant
from cvxdro.costs.lifting import RELATIONS
from cvxdro.cvxpy_internals import assign
from cvxdro.display.progress import progress_bar
from cvxdro.evaluation.decision import Decision
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.numerics.solving import conic
from cvxdro.reformulation import finite_program, kept
from cvxdro.solvers.result import Recorder
from cvxdro.solvers.saa.approximations import Approximation, Solved, first_approximation
from cvxdro.tolerances import ROUNDING, WIDEST, scale_of

MOST_ROUNDS = 50
SCALING_ROUNDS = 2  # the first ones, whose solutions may correct the guess at the size of x
MANY_CONSTRAINTS = 800  # the time of CVXPY's default backend grows with their square
SETTLED = 1e-7  # the mean shortfall of the terms, as a share of their costs' ranges
WELL_SCALED = 1e-5  # of the loss: powers that are off by less need no better guess
CLOSE_ENOUGH = 1e-6  # of the loss's scale: what the shortfalls may then add up to


class Round(NamedTuple):
    """One solved finite program."""

    program: cp.Problem
    inverse: finite_program.Inverse
    report: conic.Report
    has_powers: bool  # whether it was scaled for a guess at the decision
    final: bool = True  # whether its approximations needed no more rounds


def solve_in_rounds(
    model: Model,
    recorder: Recorder,
    solver: Any,
    options: dict[str, Any],
    progress: bool | None,
    given: Mapping[PartOnPoints, Approximation] | None = None,
    more_rows: Sequence[cp.Constraint] = (),
) -> Round:
    """Return the last round. If a later one is cut short, that is the last with a solution.

    `given` replace the first approximations of some parts, and `more_rows` join the program. The
    option `guess` is a decision for which to scale the powers, and `basis` is a `valleys.Basis`.
    """
    continuous = options.get("relax") or not model.has_integers
    quadratic = continuous and str(solver or cp.CLARABEL).upper() == cp.CLARABEL
    found = {part: first_approximation(part, quadratic) for _, part in model.parts_on_points()}
    approximations = {part: each for part, each in found.items() if each} | dict(given or {})
    options = dict(options)
    first_value, best, guess = None, None, options.pop("guess", None)
    # A domain that only repeats a constraint, as the one of log(1 + x @ returns) may repeat a
    # budget, would take a share of its dual value. So the domains wait until they are needed.
    with_domains = model.has_integers
    with progress_bar(None, "saa: rounds", progress and bool(approximations)) as bar:
        for number in range(1, MOST_ROUNDS + 1):
            majorants = {part: each.majorant() for part, each in approximations.items()}
            latest = _solve_once(
                model, majorants, more_rows, with_domains, guess, recorder, solver, options
            )
            status = latest.program.status
            recorder.say(
                f'round {number} ended as {status}, by the strategy "{latest.report.strategy}"'
            )
            if status == cp.USER_LIMIT:
                return latest if best is None else restored(*best)._replace(final=False)
            if not with_domains and _needs_its_domains(model, latest):
                with_domains = True
                if recorder.out_of_time:
                    break
                continue
            value = (
                cvxpy_internals.solver_objective(latest.program)
                if status in conic.OPTIMAL
                else np.nan
            )
            first_value = value if first_value is None else first_value
            scale = min(abs(value), WIDEST * spread_in(latest)) if approximations else abs(value)
            with np.errstate(all="ignore"):
                rise = float(np.nan_to_num(np.divide(value - first_value, scale), nan=np.inf))
            negligible = CLOSE_ENOUGH * scale + ROUNDING * latest.report.unit
            reviews = {}
            for part, approximation in approximations.items():
                epigraph = latest.inverse.epigraphs[part]
                solved = Solved(part, epigraph, majorants[part], status, abs(rise), negligible)
                reviews[part] = approximation.review(solved)
                bar.update(0)
            better = {part: review.better for part, review in reviews.items() if review.better}
            shortfalls = [review.shortfall for review in reviews.values()]
            if number <= SCALING_ROUNDS and _was_scaled_badly(latest):
                guess = trees.pack(model.variables)
            elif not better or _loss_has_settled(model, value, shortfalls):
                return latest
            if status in conic.OPTIMAL:
                best = latest, values_of(latest)
            if recorder.out_of_time:
                break
            approximations |= better
            bar.update()
    return latest._replace(final=False)


def spread_in(solved: Round) -> float:
    """Return about how much the solved costs vary with the outcome, or infinity if they do not."""
    if solved.program.status not in cp.settings.SOLUTION_PRESENT:
        return np.inf
    with np.errstate(all="ignore"):
        spread = sum(each.solved_costs().std() for each in solved.inverse.epigraphs.values())
    return spread if spread > 0 else np.inf


def values_of(solved: Round) -> dict[cp.Variable, Array]:
    return {variable: variable.value for variable in solved.program.variables()}


def restored(earlier: Round, values: Mapping[cp.Variable, Array]) -> Round:
    for variable, value in values.items():
        assign(variable, value)
    return earlier


def _solve_once(
    model: Model,
    majorants: Mapping[Any, Majorant],
    more_rows: Sequence[cp.Constraint],
    with_domains: bool,
    guess: Array | None,
    recorder: Recorder,
    solver: Any,
    options: dict[str, Any],
) -> Round:
    """Return the solved program. Its powers are scaled for x = `guess`, or else the origin."""
    asked = []

    def reference() -> Array:
        asked.append(True)
        return np.zeros(sum(v.size for v in model.variables)) if guess is None else guess

    is_plain = not (majorants or more_rows or options.get("basis") or options.get("ignore_dpp"))
    if found := kept.program_for(model) if is_plain and guess is None else None:
        program, inverse = found.whole if with_domains else found.without_domains, found.inverse
    else:
        program, inverse = finite_program.apply(model, majorants, reference)
        program = program if with_domains else finite_program.without_domains(program, inverse)
        program = cp.Problem(program.objective, [*program.constraints, *more_rows])
    if len(program.constraints) > MANY_CONSTRAINTS:
        options = {"canon_backend": cp.SCIPY_CANON_BACKEND} | options
    options = options | {"ignore_dpp": not found, "deadline": recorder.deadline}
    if found:  # or a solver that the user names would start from the last answer
        options = {"warm_start": False} | options
    basis = options.pop("basis", None)
    report = (basis.solve if basis else conic.solve)(program, solver, **options)
    recorder.solver_seconds += getattr(program.solver_stats, "solve_time", None) or 0.0
    recorder.iterations += getattr(program.solver_stats, "num_iters", None) or 0
    return Round(program, inverse, report, has_powers=bool(asked))


def _needs_its_domains(model: Model, solved: Round) -> bool:
    """Return whether an answer may leave an atom's domain at an outcome that is not a point."""
    status = solved.program.status
    if not solved.inverse.domain_rows or "infeasible" in status:
        return False
    if status not in conic.OPTIMAL or any(each.value is None for each in model.variables):
        return True
    decision = Decision.of(model, model.decision())
    return not all(
        type(row) in RELATIONS
        and decision.holds_throughout(row, part.random, part.random.base_set.region, part.points)
        for part in model.parts
        if not part.random.base_set.only_at_points
        for row in part.domains
        if not trees.find(Recourse, row)
    )


def _was_scaled_badly(solved: Round) -> bool:
    """Return whether its powers, at the solution, are well above what the solver took them for."""
    if not solved.has_powers or solved.program.status not in conic.OPTIMAL:
        return False
    claimed = cvxpy_internals.solver_objective(solved.program)
    links = [link for epigraph in solved.inverse.epigraphs.values() for link in epigraph.links]
    with np.errstate(all="ignore"):
        error = abs(solved.program.value - claimed) + solved.report.error
        error += sum(
            np.sum(k.dual_value * np.abs(k.residual)) for k in links if k.dual_value is not None
        )
    return solved.program.status != cp.OPTIMAL or not error <= WELL_SCALED * abs(claimed)


def _loss_has_settled(model: Model, value: float, shortfalls: list[float]) -> bool:
    """Return whether the exact loss is close enough to the solved one.

    Among many terms one is always a little short, and only their total counts.
    """
    if not np.mean(shortfalls) <= SETTLED:
        return False
    if model.robust_constraints or any(part.recourse for part in model.parts):
        return False
    decision = Decision.of(model, model.decision())
    return decision.solved_loss() - value <= CLOSE_ENOUGH * scale_of(value, decision.spread())
