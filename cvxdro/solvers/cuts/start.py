"""The feasible set of a first-order method, and a point in it to start from."""

from collections.abc import Sequence
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvxdro.costs.domains import atom_domains
from cvxdro.costs.lifting import RELATIONS, Lifter
from cvxdro.costs.numeric import NO_OUTCOME, NumericVector
from cvxdro.errors import ModelError
from cvxdro.evaluation.feasibility.listing import reaches_its_corners
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling import whole_support
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.terms import WorstCase
from cvxdro.numerics.solving import conic
from cvxdro.solvers.cuts.feasible_set import STRUCTURED
from cvxdro.solvers.cuts.oracle import ExactOracle, Trial
from cvxdro.tolerances import ROUNDING

OVERFLOWING = 1e30  # a loss this large is no place to start from
ON_THE_EDGE = 1e-6  # of the decision's largest entry: this near a domain's edge, slopes mislead
BOX_SIZES = np.geomspace(1e-6, 1e12, 7)  # of the first point's size


def first_stage_constraints(model: Model) -> tuple[list[cp.Constraint], list[cp.Constraint]]:
    """Return all constraints but the worst-case ones, the costs' domains included.

    The second list holds those with a row for each point.
    """
    plain = model.plain_constraints + domains_of([model.loss, *model.robust_constraints])
    at_points = []
    for part in model.parts:
        lifter = Lifter(part.points, model.variables)
        for constraint in part.constraints + domains_of([part.cost]):
            if not trees.find(RandomVariable, constraint):
                plain.append(constraint)
            elif not _holds_beyond_the_points(constraint, part):
                at_points += lifter.constraint(constraint)
        beyond = whole_support.everywhere(part.random, part.constraints, part.domains, lifter)
        at_points += beyond.rows
    return plain, at_points


def _holds_beyond_the_points(row: cp.Constraint, part: Part) -> bool:
    """Return whether it gets a closed form on the whole region, which makes its points idle."""
    if not reaches_its_corners(part) or not isinstance(row, Inequality):
        return False
    return whole_support.pieces_on(part.random.base_set.region, row.expr) is not None


def domains_of(roots: Sequence[cp.Expression]) -> list[cp.Constraint]:
    return [row for row in atom_domains(roots) if row.is_dcp() and not trees.find(WorstCase, row)]


def first_trial(
    oracle: ExactOracle, constraints: list[cp.Constraint], warm: bool, stay: bool = False
) -> Trial | None:
    """Return the feasible point nearest the origin, or None if there is none.

    The centre of the constraints would move with every bound, however slack. If `warm`, the
    variables' present values take the origin's place. If `stay`, it is kept even on the edge of a
    domain.
    """
    variables = oracle.model.variables
    aim = np.zeros(sum(variable.size for variable in variables))
    if warm and all(variable.value is not None for variable in variables):
        aim = trees.pack(variables)
    entries = cp.hstack([trees.flat(variable) for variable in variables])
    near = aim
    if not _satisfied(aim, variables, constraints):
        if (answer := _minimiser(cp.norm1(entries - aim), variables, constraints)) is None:
            return None
        # If the aim is feasible, the answer is the solver's noise around it, and shows no size.
        found = aim if np.abs(answer.x - aim).sum() <= 2 * answer.error else answer.x
        near = np.where(np.abs(found) > ROUNDING * np.abs(found).max(), found, 0.0)
    trial = oracle(near)
    if trial is not None and abs(trial.loss) < OVERFLOWING:  # noqa: SIM102
        if stay or not _on_an_edge(oracle, trial):
            return trial

    # It lies on the edge of the cost's domain, so take the best centre of ever larger boxes.
    trials: list[Trial] = []
    for radius in (np.abs(near).max() or 1.0) * BOX_SIZES:
        box = [*constraints, cp.abs(entries - near) <= radius]
        centre = _minimiser(0 * cp.sum(entries), variables, box)
        trial = None if centre is None else oracle(centre.x)
        if trial is not None and trials:
            is_further_out = trial.violation > max(trials[-1].violation, 0.0)
            if is_further_out or trial.loss >= trials[-1].loss - 0.01 * trial.unit:
                break
        trials += [] if trial is None else [trial]
    if not trials:
        raise ModelError(
            "No point near the origin meets the constraints and has a finite cost, so there is "
            "nowhere to start. Give the variables values and pass warm_start=True, or use "
            'method="saa".'
        )
    return trials[-1]


def _satisfied(x: Array, variables: Sequence[cp.Variable], rows: list[cp.Constraint]) -> bool:
    if any(variable.attributes[key] for variable in variables for key in STRUCTURED):
        return False
    trees.unpack(variables, x)
    rows = rows + [row for variable in variables for row in variable.domain]
    with np.errstate(all="ignore"):
        # A residual's sign differs between releases of CVXPY, but it is zero where a row holds.
        residuals = (row.residual if type(row) in RELATIONS else None for row in rows)
        return all(residual is not None and not np.any(residual) for residual in residuals)


def _on_an_edge(oracle: ExactOracle, trial: Trial) -> bool:
    """Return whether a trial is on the edge of a domain, where slopes show no scale."""
    model, near = oracle.model, ON_THE_EDGE * np.abs(trial.x).max()
    costs = [(part.cost, ambiguity.points) for part, ambiguity in oracle.sets.items()]
    for root, points in [(model.loss, NO_OUTCOME), *costs]:
        for row in domains_of([root]):
            if type(row) not in RELATIONS:
                return True
            excess = NumericVector(row.expr, model.variables, points).values(trial.x)
            if isinstance(row, Inequality) and excess.max() >= -near:
                return True
    return False


class _Minimiser(NamedTuple):
    x: Array
    error: float  # of the least value


def _minimiser(
    objective: cp.Expression, variables: Sequence[cp.Variable], constraints: list[cp.Constraint]
) -> _Minimiser | None:
    problem = cp.Problem(cp.Minimize(objective), constraints)
    error = conic.solve(problem, ignore_dpp=True).error
    if problem.status not in (*conic.OPTIMAL, cp.INFEASIBLE):
        raise cp.SolverError(f'The constraints alone ended as {problem.status}. Use method="saa".')
    return _Minimiser(trees.pack(variables), error) if problem.status in conic.OPTIMAL else None
