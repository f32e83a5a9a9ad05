"""Integers under divergence balls, by cuts that keep the program linear.

Some members of each ball give a lower bound and a choice of the integers. With that choice fixed,
the continuous problem gives an upper bound, and its worst cases are the next members.
"""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.ambiguity.on_points.divergence import DivergenceAmbiguity
from cvxdro.display.progress import progress_bar
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import has_integers
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.numerics.solving import conic
from cvxdro.solvers.result import Recorder
from cvxdro.solvers.saa.approximations import MODEL_ERROR, Members
from cvxdro.solvers.saa.rounds import Round, restored, solve_in_rounds, values_of
from cvxdro.tolerances import SOLVER_NOISE

MOST_SEARCHES = 300
GAP = 1e-5  # of the loss, unless `mip_rel_gap` asks for less


def curved_balls(model: Model) -> list[PartOnPoints]:
    parts = (part for _, part in model.parts_on_points())
    return [p for p in parts if isinstance(p.ambiguity, DivergenceAmbiguity) and p.ambiguity.curved]


def solve_by_cuts(
    model: Model, recorder: Recorder, solver: Any, options: dict[str, Any], progress: bool | None
) -> Round:
    """Return the best solved program, with the true gap in its report."""
    balls: dict[PartOnPoints, Any] = {part: part.ambiguity for part in curved_balls(model)}
    members = {part: [ball.weights] for part, ball in balls.items()}
    whole = [
        v for v in model.variables if True in (v.attributes["integer"], v.attributes["boolean"])
    ]
    tol, lower, upper = max(options.get("mip_rel_gap", 0.0), GAP), -np.inf, np.inf
    best: tuple[Round, dict[cp.Variable, Array]] | None = None

    def relaxed(fixed: dict[cp.Variable, Array]) -> Round | None:
        """Solve with these integers fixed and the others free, and learn its worst cases."""
        rows = [variable == value for variable, value in fixed.items()]
        with suppress(cp.SolverError):
            solved = solve_in_rounds(model, recorder, None, {"relax": True}, False, None, rows)
            for part, ball in balls.items():
                members[part] += _saddle_point(ball, solved.inverse.epigraphs[part].probabilities())
            return solved
        return None

    root = relaxed({})
    with progress_bar(None, "saa: cuts", progress) as bar:
        for _ in range(MOST_SEARCHES):
            given = {part: Members(np.array(own)) for part, own in members.items()}
            search = solve_in_rounds(model, recorder, solver, options, False, given)
            status = search.program.status
            if "unbounded" in status and not (root and "unbounded" in root.program.status):
                return solve_in_rounds(model, recorder, solver, options, progress)
            if status not in cp.settings.SOLUTION_PRESENT or not np.isfinite(search.report.gap):
                break
            lower = max(lower, _value(search) - search.report.gap)
            if _add_worst_cases(search, balls, members):
                return search
            found = values_of(search)
            choice = {variable: np.round(variable.value) for variable in whole}
            fixed = None if recorder.out_of_time else relaxed(choice)
            solved = fixed and fixed.final and fixed.program.status in conic.OPTIMAL
            if fixed and solved and _only_integers_are(whole, model) and _value(fixed) < upper:
                best, upper = (fixed, values_of(fixed) | choice), _value(fixed)
            restored(search, found)
            noise = SOLVER_NOISE * search.report.unit
            if best and upper - lower <= tol * abs(upper) + noise:
                return _with_gap(restored(*best), upper - lower)
            if status == cp.USER_LIMIT or recorder.out_of_time:
                break
            bar.update()
    if best is not None:
        return _with_gap(restored(*best), upper - lower)._replace(final=False)
    return search._replace(final=status not in cp.settings.SOLUTION_PRESENT)


def _value(solved: Round) -> float:
    return cvxpy_internals.solver_objective(solved.program)


def _with_gap(solved: Round, gap: float) -> Round:
    return solved._replace(report=solved.report._replace(gap=max(gap, 0.0)))


def _only_integers_are(whole: list[cp.Variable], model: Model) -> bool:
    others = [*(v for v in model.variables if v not in set(whole))]
    others += [recourse for part in model.parts for recourse in part.recourse]
    return not has_integers(others) and not trees.find(cp.FiniteSet, *model.every_constraint)


def _saddle_point(ball: DivergenceAmbiguity, shown: Array | None) -> list[Array]:
    """Return the distribution that a program's duals show, moved into the ball."""
    if shown is None or not shown @ ball.reachable > 0:
        return []
    shown = shown * ball.reachable / (shown @ ball.reachable)
    return [shown + ball.share_outside(shown) * (ball.weights - shown)]


def _add_worst_cases(
    search: Round, balls: dict[PartOnPoints, Any], members: dict[PartOnPoints, list[Array]]
) -> bool:
    """Add each ball's worst case at the solution. Return whether none was needed."""
    exact = True
    for part, ball in balls.items():
        costs, claimed = part.solved_costs(search.inverse.epigraphs[part])
        worst = ball.worst_case(costs)
        if worst @ costs - claimed > MODEL_ERROR * (worst + ball.weights) @ np.abs(costs):
            members[part].append(worst)
            exact = False
    return exact
