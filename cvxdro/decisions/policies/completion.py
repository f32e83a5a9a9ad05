"""Optimise the variables that a rule of thumb leaves open.

A rule may miss a worst-case constraint, and a backtest must show that. If the model were then
simply infeasible, the rule's worst periods would drop out of every figure.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.errors import ModelError
from cvxdro.evaluation.outer import excess_of, is_one_sided
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling.chance.terms import level_in
from cvxdro.modeling.terms import WorstCase
from cvxdro.solvers.dispatch import solved_problem
from cvxdro.tolerances import OPTIMAL

HALVINGS = 10  # of the range in which the highest possible service level lies
Values = Mapping[cp.Variable, Array]


def completed(problem: cp.Problem, values: Values) -> cp.Problem:
    """Return a solved problem in which the variables have these values, and the rest their best.

    What depends on the outcome and on no open variable is left out. If the open variables cannot
    meet the other worst-case constraints, they come as near as they can, in the order written.
    """
    swaps = {term: _opened(term, values) for term in trees.find(WorstCase, problem)}
    swaps = {term: new for term, new in swaps.items() if new is not term}
    objective = type(problem.objective)(trees.substitute(problem.objective.expr, swaps))
    rows = []
    for row in problem.constraints:
        if trees.find(WorstCase, row) and _is_settled(row, values):
            rows += [variable == values[variable] for variable in row.variables()]
        else:
            rows.append(trees.substitute(row, swaps))
    rows += [variable == value for variable, value in values.items()]
    found = _solved(objective, rows)
    limits = [row for row in rows if trees.find(WorstCase, row) and is_one_sided(row)]
    if limits and not _has_a_decision(found):
        rows = [row for row in rows if row not in set(limits)]
        for row in limits:
            rows.append(_nearest(row, rows))
        found = _solved(objective, rows)
    if not _has_a_decision(found):
        names = [variable.name() for variable in values]
        raise ModelError(f"With the rule's values for {names}, the model is {found.status}.")
    return found


def _is_settled(node: Any, values: Values) -> bool:
    inside = [each for t in trees.find(WorstCase, node) for each in (t.cost, *t.subject_to)]
    return all(variable in values for root in [node, *inside] for variable in root.variables())


def _opened(term: WorstCase, values: Values) -> WorstCase:
    """Return the term without those of its `subject_to` that the rule and the outcome settle."""
    rows = term.subject_to
    kept = [r for r in rows if not (trees.find(RandomVariable, r) and _is_settled(r, values))]
    if len(kept) == len(rows):
        return term
    options: Any = {"sense": term.sense, "level": term.level, "over_support": term.over_support}
    return WorstCase(term.function, term.cost, kept, **options)


def _nearest(row: cp.Constraint, others: Sequence[cp.Constraint]) -> cp.Constraint:
    """Return the constraint, loosened by as little as lets it hold beside the others."""

    def can_hold(limit: cp.Constraint) -> bool:
        return _has_a_decision(_solved(cp.Minimize(0), [*others, limit]))

    if can_hold(row):
        return row
    excess, term = excess_of(row), trees.find(WorstCase, row)[0]
    if not term.is_a_probability or term.is_constant():
        if not _has_a_decision(_solved(cp.Minimize(cp.sum(cp.pos(excess))), [*others])):
            return row
        return excess <= np.maximum(excess.value, 0.0) * (1 + OPTIMAL)

    # A level cannot be a variable, so the highest one that can be met is searched for.
    def at(level: float) -> cp.Constraint:
        return term >= level if term.sense < 0 else term <= 1 - level

    low, high = 0.0, level_in(row, term)
    for _ in range(HALVINGS):
        middle = (low + high) / 2
        low, high = (middle, high) if can_hold(at(middle)) else (low, middle)
    return at(low) if low else cp.Constant(0.0) <= 0


def _solved(objective: Any, rows: list[cp.Constraint]) -> cp.Problem:
    return solved_problem(lambda: cp.Problem(objective, rows))


def _has_a_decision(problem: cp.Problem) -> bool:
    return bool(np.isfinite(problem.value))
