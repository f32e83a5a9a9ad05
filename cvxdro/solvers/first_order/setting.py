"""What every first-order run begins with: its constraints, a feasible start and a projection."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.modeling.model import Model
from cvxdro.solvers.cuts.level_method import LevelMethod
from cvxdro.solvers.cuts.oracle import ExactOracle, Trial
from cvxdro.solvers.cuts.start import first_stage_constraints, first_trial
from cvxdro.solvers.first_order.projection import Projection
from cvxdro.solvers.result import Outcome, Recorder
from cvxdro.tolerances import PRECISION

MOST_CUTS = 300


class Setting(NamedTuple):
    exact: ExactOracle
    constraints: list[cp.Constraint]  # all but the worst-case ones
    start: Trial
    project: Projection


def setting_of(model: Model, recorder: Recorder, warm: bool, stay: bool) -> Setting | Outcome:
    """Return the setting on the recorder's points, or what to propose if there is no start.

    `warm` and `stay` are as for `first_trial`.
    """
    plain, at_points = first_stage_constraints(model)
    exact, constraints = ExactOracle(model, recorder.points), plain + at_points
    start = first_trial(exact, constraints, warm, stay)
    if start is None:
        return Outcome(cp.INFEASIBLE)
    if start.violation > PRECISION:
        search = _search_for_a_feasible_point(LevelMethod(exact, constraints, start), recorder)
        if search.verdict:
            return search.claim()
        if search.upper == np.inf:
            return Outcome(cp.USER_LIMIT, remedy='Use method="saa".')
        start = search.best
    project = Projection(model.variables, constraints, start.x, plain if at_points else None)
    return Setting(exact, constraints, start, project)


def _search_for_a_feasible_point(cuts: LevelMethod, recorder: Recorder) -> LevelMethod:
    """Add cuts until a point meets the worst-case constraints, or they show that none does."""
    for _ in range(MOST_CUTS):
        cuts.raise_lower_bound()
        if cuts.verdict or cuts.upper < np.inf or recorder.out_of_time or not cuts.step():
            break
    return cuts
