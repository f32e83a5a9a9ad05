"""Optimise the variables that a rule of thumb leaves open.

A rule may miss a worst-case constraint, and a backtest must show that. If the model were then
simply infeasible, the rule's worst periods would drop out of every figure.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.errors import CvxdroWarning, MethodError, ModelError
from cvxdro.evaluation.outer import excess_of, is_one_sided
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array
from cvxdro.modeling.chance.terms import level_in
from cvxdro.modeling.functions import max_expectation
from cvxdro.modeling.terms import WorstCase
from cvxdro.solvers.dispatch import solved_problem
from cvxdro.tolerances import OPTIMAL

HALVINGS = 10  # of the range in which the highest possible service level lies
Values = Mapping[cp.Variable, Array]
Rows = list[cp.Constraint]


def completed(problem: cp.Problem, values: Values) -> cp.Problem:
    """Return a solved problem in which the variables have these values, and the rest their best.

    What depends on the outcome and on no open variable is left out. If the open variables cannot
    meet `subject_to` or the worst-case constraints, they come as near as they can, in that order.
    """
    terms = trees.find(WorstCase, problem)
    open_rows = {term: _left_open(term, values) for term in terms}
    objective, rows = _with_subject_to(problem, values, open_rows)
    if (found := _attempt(objective, rows)) is not None:
        return found
    plain = [row for row in rows if not trees.find(WorstCase, row)]
    open_rows = {term: _loosened(held, plain) for term, held in open_rows.items()}
    objective, rows = _with_subject_to(problem, values, open_rows)
    limits = [row for row in rows if trees.find(WorstCase, row) and is_one_sided(row)]
    rows = [row for row in rows if row not in set(limits)]
    for row in limits:
        rows.append(_nearest(row, rows))
    found = solved_problem(lambda: cp.Problem(objective, rows))
    if not np.isfinite(found.value):
        names = [variable.name() for variable in values]
        raise ModelError(
            f"With the rule's values for {names}, the model is {found.status}. Keep the rule "
            "within the model's plain constraints, or let it set every variable."
        )
    return found


def _with_subject_to(
    problem: cp.Problem, values: Values, held: Mapping[WorstCase, Rows]
) -> tuple[Any, Rows]:
    """Return the objective and the constraints, with the values fixed and each term's new rows."""
    swaps = {}
    for term, rows in held.items():
        if [*map(id, rows)] != [*map(id, term.subject_to)]:
            swaps[term] = term.with_constraints(rows)
    rows = [variable == value for variable, value in values.items()]
    for row in problem.constraints:
        if not (trees.find(WorstCase, row) and _is_settled(row, values)):
            rows.append(trees.substitute(row, swaps))
    return type(problem.objective)(trees.substitute(problem.objective.expr, swaps)), rows


def _is_settled(node: Any, values: Values) -> bool:
    inside = [each for t in trees.find(WorstCase, node) for each in (t.cost, *t.subject_to)]
    return all(variable in values for root in [node, *inside] for variable in root.variables())


def _left_open(term: WorstCase, values: Values) -> Rows:
    """Return the term's `subject_to`, without what the rule and the outcome settle."""
    rows = term.subject_to
    return [r for r in rows if not (trees.find(RandomVariable, r) and _is_settled(r, values))]


def _loosened(rows: Rows, plain: Rows) -> Rows:
    """Return a term's `subject_to`, with the least slack that lets it hold at every outcome."""
    slacks = {
        row: cp.Variable(row.shape, nonneg=True)
        for row in rows
        if is_one_sided(row) and trees.find(RandomVariable, row)
    }
    if not slacks:
        return rows
    loose = [excess_of(row) <= slacks[row] if row in slacks else row for row in rows]
    total = max_expectation(sum(map(cp.sum, slacks.values())), loose)
    if _attempt(cp.Minimize(total), plain) is None:
        return rows
    least = {row: slack.value * (1 + OPTIMAL) for row, slack in slacks.items()}
    return [excess_of(row) <= least[row] if row in least else row for row in rows]


def _nearest(row: cp.Constraint, others: Sequence[cp.Constraint]) -> cp.Constraint:
    """Return the constraint, loosened by as little as lets it hold beside the others."""

    def can_hold(limit: cp.Constraint) -> bool:
        return _attempt(cp.Minimize(0), [*others, limit]) is not None

    if can_hold(row):
        return row
    excess, term = excess_of(row), trees.find(WorstCase, row)[0]
    if not term.is_a_probability or term.is_constant():
        if _attempt(cp.Minimize(cp.sum(cp.pos(excess))), [*others]) is None:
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


def _attempt(objective: Any, rows: Rows) -> cp.Problem | None:
    """Return the solved problem, or None and no warning if it has no feasible decision."""
    with suppress(MethodError), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The decision breaks", CvxdroWarning)
        problem = solved_problem(lambda: cp.Problem(objective, rows))
        return problem if np.isfinite(problem.value) else None
    return None
