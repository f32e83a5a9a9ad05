"""Integers under divergence balls, by cuts that keep the program linear.

Tangents to each ball give a lower bound and a choice of the integers. With that choice fixed, the
continuous problem gives an upper bound, and its worst cases give the next tangents.
"""

from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro import cvxpy_internals
from cvxdro.ambiguity import abilities
from cvxdro.display.progress import progress_bar
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import has_integers
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import spread_of
from cvxdro.modeling.parts.on_points import PartOnPoints
from cvxdro.numerics.solving import conic
from cvxdro.solvers.result import Recorder
from cvxdro.solvers.saa.approximations import MODEL_ERROR
from cvxdro.solvers.saa.rounds import Round, restored, solve_in_rounds, spread_in, values_of
from cvxdro.solvers.saa.tangents import Tangents, near_the_tail
from cvxdro.tolerances import PRECISION, SOLVER_NOISE, WIDEST, allowance

MOST_SEARCHES = 300
GAP = 1e-5  # of the loss, unless `mip_rel_gap` allows more


def curved_balls(model: Model) -> list[PartOnPoints]:
    parts = (part for _, part in model.parts_on_points())
    return [p for p in parts if abilities.is_curved(p.ambiguity)]


def solve_by_cuts(
    model: Model, recorder: Recorder, solver: Any, options: dict[str, Any], progress: bool | None
) -> Round:
    """Return the best solved program, with the true gap in its report."""
    balls: dict[PartOnPoints, Any] = {part: part.ambiguity for part in curved_balls(model)}
    tangents = {part: Tangents.at_the_centre(ball) for part, ball in balls.items()}
    whole = [
        v for v in model.variables if True in (v.attributes["integer"], v.attributes["boolean"])
    ]
    lower, upper = -np.inf, np.inf
    best: tuple[Round, dict[cp.Variable, Array]] | None = None

    def relaxed(fixed: dict[cp.Variable, Array], first: bool = False) -> Round | None:
        """Solve with these integers fixed and the others free, and learn its worst cases."""
        rows = [variable == value for variable, value in fixed.items()]
        with suppress(cp.SolverError):
            solved = solve_in_rounds(model, recorder, None, {"relax": True}, False, None, rows)
            if solved.program.status in conic.OPTIMAL:
                for part in balls:
                    tangents[part] = _learn(tangents[part], part, solved, first)
            return solved
        return None

    root = relaxed({}, first=True)
    with progress_bar(None, "saa: cuts", progress) as bar:
        for _ in range(MOST_SEARCHES):
            search = solve_in_rounds(model, recorder, solver, options, False, tangents)
            status = search.program.status
            if "unbounded" in status and not (root and "unbounded" in root.program.status):
                return solve_in_rounds(model, recorder, solver, options, progress)
            if status not in cp.settings.SOLUTION_PRESENT or not np.isfinite(search.report.gap):
                break
            lower = max(lower, _value(search) - search.report.gap)
            if _add_worst_cases(search, tangents):
                return search
            found, spread = values_of(search), spread_in(search)
            choice = {variable: np.round(variable.value) for variable in whole}
            fixed = None if recorder.out_of_time else relaxed(choice)
            solved = fixed and fixed.final and fixed.program.status in conic.OPTIMAL
            if fixed and solved and _only_integers_are(whole, model) and _value(fixed) < upper:
                best, upper = (fixed, values_of(fixed) | choice), _value(fixed)
            restored(search, found)
            allowed = GAP * min(abs(upper), WIDEST * spread) + PRECISION * abs(upper)
            allowed += SOLVER_NOISE * search.report.unit * (abs(upper) <= WIDEST * spread)
            allowed = min(allowed, options.get("within", np.inf))
            if best and upper - lower <= allowed + options.get("mip_rel_gap", 0.0) * abs(upper):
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


def _learn(known: Tangents, part: PartOnPoints, solved: Round, first: bool) -> Tangents:
    """Return the tangents with those at a continuous solution's saddle point."""
    ball, epigraph, level = known.ball, solved.inverse.epigraphs[part], part.level or 0.0
    costs, averaged = epigraph.solved_costs(), part.solved_costs(epigraph)[0]
    if not np.isfinite(averaged).all():
        return known
    known = Tangents.around(ball, costs, ball.worst_case(averaged), level) if first else known
    shown = epigraph.probabilities()
    if shown is None or not shown @ ball.reachable > 0:
        return known
    return known.with_more(ball.moved_inside(shown)[0], near_the_tail(costs, ball.weights, level))


def _add_worst_cases(search: Round, tangents: dict[PartOnPoints, Tangents]) -> bool:
    """Add tangents at each ball's worst case at the solution. Return whether none was needed."""
    exact = True
    for part, known in tangents.items():
        costs, claimed = part.solved_costs(search.inverse.epigraphs[part])
        worst = known.ball.worst_case(costs)
        value = worst @ costs
        if value - claimed > allowance(MODEL_ERROR, value, spread_of(costs, worst, known.ball)):
            tangents[part], exact = known.with_more(worst, costs > 0), False
    return exact
