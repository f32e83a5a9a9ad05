"""One second stage for all the terms that share a recourse."""

import cvxpy as cp
import numpy as np

from cvxdro.costs import second_stage
from cvxdro.costs.numeric import NumericCost
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.part import NOTHING, Part
from cvxdro.modeling.terms import WorstCase

ASSUMPTION = "the recourse that terms share is chosen to minimise the priced sum of their costs"


class Policy:
    """Each term's own best recourse would flatter them all, since only one can be chosen."""

    def __init__(self, model: Model) -> None:
        staged = [(term, part) for term in model.all_terms for part in term.parts if part.recourse]
        self.constraints: dict[Part, list[cp.Constraint]] = {}
        self.aims: dict[Part, cp.Expression] = {}  # only where the terms want different things
        for term, part in staged:
            alike = [(t, other) for t, other in staged if other.random is part.random]
            rows = [row for _, other in alike for row in other.second_stage_constraints(NOTHING)]
            self.constraints[part] = list({id(row): row for row in rows}.values())
            own = _tied_to(part, self.constraints[part])
            rivals = [
                (t, other) for t, other in alike if not own.isdisjoint(map(id, other.recourse))
            ]
            if any(
                not second_stage.alike([t.sense * t.cost], [term.sense * term.cost])
                for t, _ in rivals
            ):
                self.aims[part] = sum(_price(model, t) * other.cost for t, other in rivals)

    def costs(self, part: Part, points: Array) -> Array:
        if not part.recourse:
            return NumericCost(part.cost, [], points).costs(np.zeros(0))
        rows = self.constraints[part]
        return second_stage.least_costs(part.cost, rows, points, aim=self.aims.get(part))


def _tied_to(part: Part, constraints: list[cp.Constraint]) -> set[int]:
    """Its recourse, and any other that a chain of constraints links to it."""
    found = set(map(id, part.recourse))
    for _ in constraints:
        for row in constraints:
            linked = {id(each) for each in row.variables() if trees.kind(each) == "recourse"}
            found |= linked if linked & found else set()
    return found


def _price(model: Model, term: WorstCase) -> float:
    """1 in the objective, and in a constraint its dual value."""
    rows = [row for row in model.problem.constraints if row.dual_value is not None]
    held = [row for row in rows if any(each is term for each in trees.find(WorstCase, row))]
    counted = any(each is term for each in trees.find(WorstCase, model.problem.objective))
    return max(counted + sum(float(np.sum(row.dual_value)) for row in held), 1e-3)
