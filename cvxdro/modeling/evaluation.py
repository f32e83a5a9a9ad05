"""A cost at outcomes of the user's choosing."""

from collections.abc import Iterable, Mapping, Sequence, Sized
from typing import Any

import cvxpy as cp
import numpy as np
from numpy.typing import ArrayLike

from cvxdro.ambiguity.on_points.empirical import EmpiricalAmbiguity
from cvxdro.costs import second_stage
from cvxdro.costs.numeric import costs_at
from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.expressions import labels, trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.inputs import Array, as_points
from cvxdro.modeling import checks
from cvxdro.modeling.terms import WorstCase

Samples = ArrayLike | Mapping[RandomVariable, ArrayLike]


def evaluate(
    cost: cp.Expression, samples: Samples, *, subject_to: Iterable[cp.Constraint] | None = None
) -> Array:
    """Return the cost at each sample, at the variables' present values.

    Parameters
    ----------
    cost : scalar expression, or a worst-case term
        A term stands for its own cost and `subject_to`.
    samples : array of shape (N,) or (N, m)
        For several random variables, a dict from each to its samples.
    subject_to : constraints, optional
        With `Recourse` variables the second stage is solved at each sample, and the cost is inf
        where it is infeasible. By default its constraints are those of the term that uses them.

    Returns
    -------
    array of shape (N,)
        The cost at each sample.

    See Also
    --------
    certify : Bounds the true mean of these costs.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> demand = dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 6]))
    >>> order = cp.Variable(value=3.0)
    >>> dro.evaluate(cp.abs(order - demand), [1, 7])
    array([2., 4.])
    """
    sense, constraints = 1, None if subject_to is None else checks.as_constraints(subject_to)
    if isinstance(cost, WorstCase):
        if constraints is None:
            held = (part.second_stage_constraints(cost.solution_for(part)) for part in cost.parts)
            constraints = tuple(row for rows in held for row in rows)
        sense, cost = cost.sense, cost.cost
    cost = checks.as_scalar_cost(cost, "evaluate")
    if trees.find(WorstCase, cost):
        raise ModelError(
            "evaluate takes a cost or one worst-case term, not an expression of terms. "
            "Evaluate each term and combine the arrays."
        )
    recourse = [each for each in trees.find(Recourse, cost) if each.rule != "affine"]
    if recourse and constraints is None:
        sense, constraints = (
            second_stage.declared_sense(cost),
            second_stage.declared_constraints(cost),
        )
    expressions = labels.aligned([cost, *(constraints or () if recourse else ())])
    cost, *rows = map(with_rules_applied, expressions)

    leaves = [
        leaf
        for expression in [cost, *rows]
        for leaf in expression.variables() + expression.parameters()
    ]
    trees.require_values([leaf for leaf in leaves if not isinstance(leaf, Recourse)], "evaluate")
    points, joint = _joined(trees.find(RandomVariable, cost, *rows), samples)
    cost, *rows = (trees.substitute(expression, joint) for expression in [cost, *rows])
    if recourse:
        return sense * second_stage.least_costs(sense * cost, rows, points)
    return costs_at(cost, points)


def with_rules_applied(expression: Any) -> Any:
    ruled = [each for each in trees.find(Recourse, expression) if each.rule == "affine"]
    for each in ruled:
        if each.policy is None or each.intercept is None:
            raise ModelError(f"The rule {each.name()} has no value yet. Solve the problem first.")
    return trees.substitute(expression, {r: r.policy.expression for r in ruled if r.policy})


def _joined(
    randoms: Sequence[RandomVariable], samples: Samples
) -> tuple[Array, dict[RandomVariable, cp.Expression]]:
    """Return the samples as the points of one variable, and what to put in place of several."""
    if not isinstance(samples, Mapping):
        if len(randoms) > 1:
            raise ModelError(
                "This cost has several random variables. Pass a dict from each to its samples."
            )
        if not randoms:
            return _checked(np.zeros(len(samples) if isinstance(samples, Sized) else 1)), {}
        return _checked(_points_of(randoms[0], samples)), {}
    for random in randoms:
        if random not in samples:
            raise DataError(f"samples has no entry for the random variable {shorten(random)}.")
    if len(randoms) < 2:
        return _joined(randoms, samples[randoms[0]] if randoms else next(iter(samples.values())))
    tables = [_points_of(random, samples[random]) for random in randoms]
    if len({len(table) for table in tables}) > 1:
        raise DataError(
            f"samples must have one length for all variables, got {[*map(len, tables)]}."
        )
    joint = RandomVariable(EmpiricalAmbiguity(np.column_stack(tables)))
    ends = np.cumsum([random.size for random in randoms])
    return np.column_stack(tables), {
        random: cp.reshape(joint[end - random.size : end], random.shape, order="C")
        for random, end in zip(randoms, ends)
    }


def _points_of(random: RandomVariable, samples: ArrayLike) -> Array:
    return as_points(samples, random.shape, "samples", random.ambiguity.data.columns)


def _checked(points: Array) -> Array:
    if not len(points):
        raise DataError("samples is empty. Pass at least one outcome.")
    return points
