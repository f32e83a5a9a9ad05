"""Hold a solver's answer against the exact worst cases at its decision."""

from collections.abc import Mapping, Sequence

import cvxpy as cp
import numpy as np

from cvxdro.expressions import trees
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import UNSOLVED, Epigraph, Part, PartSolution
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import SOLVER_NOISE, TINY

FEASIBLE = 1e-6  # of a constraint's own sides and variables
NEGLIGIBLE = 1e-5  # of the loss: an error this small is reported as none
DECISION_FLOOR = 1e-4  # of the decision's largest entry: the size of costs that are all zero


def exact_terms(model: Model, solutions: Mapping[Part, PartSolution]) -> list[cp.Expression]:
    """Return each term's worst case at the variables' present values, in its convex form."""
    return [
        cp.Constant(sum(part.worst_value(solutions.get(part, UNSOLVED)) for part in term.parts))
        for term in model.terms
    ]


def exact_loss(model: Model, terms: Sequence[cp.Expression]) -> float:
    return trees.dense(model.with_terms(model.loss, terms).value).item()


def is_feasible(model: Model, program: cp.Problem, held: Sequence[cp.Constraint]) -> bool:
    """Return whether a solver that was stopped left a point that meets the constraints."""
    if any(variable.value is None for variable in model.variables):
        return False
    for variable in program.variables():
        value = trees.dense(variable.value)
        outside = np.abs(variable.project(value) - value).max()
        if outside > FEASIBLE * max(np.abs(value).max(), TINY):
            return False
    exact = exact_terms(model, {}) if model.robust_constraints else []
    for row in [*(model.with_terms(row, exact) for row in model.constraints), *held]:
        extent = max(np.abs(trees.dense(arg.value)).max() for arg in row.args)
        extent = max(extent, np.abs(trees.pack(row.variables())).max(initial=0.0))
        if not np.max(row.violation()) <= FEASIBLE * extent:
            return False
    return True


def loss_and_error(
    model: Model,
    claimed: float,
    report: conic.Report,
    epigraphs: Mapping[Part, Epigraph],
    solutions: Mapping[Part, PartSolution],
) -> tuple[float, float]:
    """Return the exact loss at the solution, and the solution's relative error.

    The error is the distance from the solver's `claimed` value, or a constraint's excess.
    """
    exact = exact_terms(model, solutions)
    loss = exact_loss(model, exact)
    off = max(abs(loss - claimed), report.error)
    # The solver's unit may be far too large, so it excuses an error only at an optimum of zero.
    off = 0.0 if max(off, abs(loss)) <= SOLVER_NOISE * report.unit else off
    excesses = [
        np.max(model.with_terms(row, exact).violation()) for row in model.robust_constraints
    ]
    if off <= NEGLIGIBLE * abs(loss) and not np.any(excesses) and np.isfinite(loss):
        return loss, 0.0
    # A value near zero is judged against the size of the costs that it averages.
    with np.errstate(all="ignore"):
        sizes = [np.abs(piece.value).mean() for e in epigraphs.values() for piece in e.pieces]
        sizes.append(DECISION_FLOOR * np.abs(trees.pack(model.variables)).max(initial=0.0))
        floor = max(sizes) or 1.0
        return loss, float(np.max([off / max(abs(loss), floor), *np.divide(excesses, floor)]))
