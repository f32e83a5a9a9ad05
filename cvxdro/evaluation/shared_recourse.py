"""One second stage for all the terms that share a recourse."""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.costs import second_stage
from cvxdro.costs.numeric import costs_at
from cvxdro.cvxpy_internals import read_duals
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import Recourse
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.parts.base import UNSOLVED, Part, PartSolution
from cvxdro.modeling.terms import WorstCase

ASSUMPTION = "the recourse that terms share is chosen to minimise the priced sum of their costs"
ON_NEW_ROWS = (
    "Terms that want different things share a Recourse, and the model does not say how to choose "
    "it on a new row. It minimises their sum, priced by the solve's dual values, so these figures "
    'may be far from those of the best choice. Give it rule="affine", which applies to any row.'
)
LEAST_MULTIPLIER = 1e-3  # of a term in a slack constraint, beside the largest in the objective

Duals = Mapping[cp.Constraint, Sequence[Any]]


class SharedRecourse:
    """Gives each part's costs under one choice of the recourse.

    Each term's own best recourse would flatter them all, since only one can be chosen.

    Attributes
    ----------
    constraints : dict
        For each part with a recourse, those of all terms in its random variable.
    objectives : dict
        What the recourse minimises, for the parts whose terms want different things of it.
    in_doubt : set
        Those of these parts for which another choice may be better on new rows. That is all of
        them, unless their terms are means that only the objective adds up.
    """

    def __init__(self, model: Model, duals: Duals | None = None) -> None:
        if duals is None:
            duals = {row: read_duals(row) for row in model.problem.constraints}
        staged = {p: term for term in model.all_terms for p in term.row_parts if p.recourse}
        self.constraints: dict[Part, list[cp.Constraint]] = {}
        self.objectives: dict[Part, cp.Expression] = {}
        self.in_doubt: set[Part] = set()
        for part in staged:
            beside = [other for other in staged if other.random is part.random]
            rows = [row for other in beside for row in other.constraints]
            rows = rows or part.second_stage_constraints(UNSOLVED)
            self.constraints[part] = list(dict.fromkeys(rows))
            tied = _tied_to(part, rows)
            sharing = [other for other in beside if not tied.isdisjoint(other.recourse)]
            if not all(trees.alike(other.cost, part.cost) for other in sharing):
                weights, terms = _weights_in_the_loss(model), [staged[each] for each in sharing]
                self.objectives[part] = sum(
                    _multiplier(model, term, weights, duals) * other.cost
                    for term, other in zip(terms, sharing)
                )
                limited = set(trees.find(WorstCase, *model.problem.constraints))
                is_free = any(each.tree is None for each in tied)  # a tree has made its choices
                if is_free and any(t.tail_level or t in limited or t not in weights for t in terms):
                    self.in_doubt.add(part)
        for part in (p for p in model.all_parts if p.recourse and p not in staged):
            self.constraints[part] = part.constraints  # a priced one, which shares nothing

    def costs(self, part: Part, points: Array) -> Array:
        """Return the part's cost at each point, at the variables' present values."""
        if not part.recourse:
            return costs_at(part.cost, points)
        rows = self.constraints[part]
        return second_stage.least_costs(part.cost, rows, points, self.objectives.get(part))


def settled(
    model: Model, claimed: Mapping[Part, PartSolution]
) -> tuple[dict[Part, PartSolution], dict[Recourse, Array | None]]:
    """Return the second stages that a solver claimed, solved afresh at the present decision.

    A cost is infinite if no recourse is feasible. The choices are those at each set's points.
    """
    solutions: dict[Part, PartSolution] = {}
    choices: dict[Recourse, Array | None] = {}
    for parts in model.parts_by_random().values():
        known = {p: old for p in parts if (old := claimed.get(p, UNSOLVED).costs) is not None}
        if not known:
            continue
        first = next(iter(known))
        rows = [*first.constraints, *claimed[first].shared_constraints]
        costs = [part.cost for part in known]
        polished, chosen = second_stage.polish(first.points, costs, rows, [*known.values()])
        choices |= chosen
        solutions |= {p: claimed[p]._replace(costs=each) for p, each in zip(known, polished)}
    return solutions, choices


def _tied_to(part: Part, constraints: list[cp.Constraint]) -> set[Recourse]:
    """Return the part's recourse, and any other that a chain of constraints links to it."""
    found = set(part.recourse)
    for _ in constraints:
        for row in constraints:
            linked = set(trees.find(Recourse, row))
            if linked & found:
                found |= linked
    return found


def _weights_in_the_loss(model: Model) -> dict[WorstCase, float]:
    """Return each term's factor, or nothing unless the objective adds its terms up."""
    loss = OuterFunction(model.loss, Layout(model.variables))
    return dict(zip(loss.terms, loss.weights or ()))


def _multiplier(
    model: Model, term: WorstCase, weights: Mapping[WorstCase, float], duals: Duals
) -> float:
    """Return a term's factor in the objective, plus the dual values of its constraints."""
    multiplier = weights.get(term, float(term in set(model.objective_terms)))
    for row in model.problem.constraints:
        if term in set(trees.find(WorstCase, row)):
            multiplier += sum(float(np.sum(v)) for v in duals.get(row, ()) if v is not None)
    return max(multiplier, LEAST_MULTIPLIER * max([*weights.values(), 0.0]) or LEAST_MULTIPLIER)
