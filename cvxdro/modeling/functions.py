"""The functions with which a user writes a worst-case term."""

from collections.abc import Iterable

import cvxpy as cp

from cvxdro.inputs import as_fraction
from cvxdro.modeling.terms import WorstCase


def max_expectation(cost: cp.Expression, subject_to: Iterable[cp.Constraint] = ()) -> WorstCase:
    """Return the highest expected cost over the ambiguity set: sup_p E_p cost. It is convex.

    Parameters
    ----------
    cost : scalar expression
        Convex in the variables, and of any shape in the random variable. A sum of parts in
        several random variables is split, each part taking its own worst case.
    subject_to : constraints
        They hold on the whole support. Where that cannot be done exactly, there is a warning.

    Returns
    -------
    term
        A CVXPY expression, for an objective or a constraint. Its `value` is the worst case at the
        variables' present values, its `distribution` attains that, and its `multipliers` are the
        variables of the dual.

    See Also
    --------
    min_expectation : For a profit.
    max_cvar : For the mean of the worst outcomes.

    Examples
    --------
    >>> import cvxdro as dro
    >>> band = dro.FunctionBand(lambda t: 0.5, lambda t: 1.5, support=(0, 1))
    >>> outcome = dro.RandomVariable(dro.ConfidenceBandAmbiguity(band))
    >>> print(round(dro.max_expectation(outcome).value, 6))
    0.625
    """
    return WorstCase("max_expectation", cost, subject_to)


def min_expectation(profit: cp.Expression, subject_to: Iterable[cp.Constraint] = ()) -> WorstCase:
    """Return the lowest expected profit over the ambiguity set. It is concave.

    Parameters
    ----------
    profit : scalar expression
        Concave in the variables.
    subject_to : list of constraints, optional
        They must hold at every outcome of the support.

    Returns
    -------
    term
        A CVXPY expression, for an objective or a constraint. Its `value` is the worst case at the
        variables' present values, its `distribution` attains that, and its `multipliers` are the
        variables of the dual.

    See Also
    --------
    max_expectation : For a cost.

    Examples
    --------
    >>> import cvxdro as dro
    >>> price = dro.RandomVariable(dro.WassersteinAmbiguity([4, 6], radius=1))
    >>> print(round(float(dro.min_expectation(2 * price).value), 4))
    8.0
    """
    return WorstCase("min_expectation", profit, subject_to, sense=-1)


def max_cvar(
    loss: cp.Expression, level: float, *, subject_to: Iterable[cp.Constraint] = ()
) -> WorstCase:
    """Return the highest conditional value at risk (CVaR) over the ambiguity set. It is convex.

    At level 0.95, the CVaR is the mean of the worst 5% of outcomes. ``max_cvar(excess, level) <=
    0`` makes ``excess <= 0`` hold with probability at least `level` under every distribution in the
    set.

    Parameters
    ----------
    loss : scalar expression
        Convex in the variables.
    level : float
        Between 0 and 1.
    subject_to : list of constraints, optional
        They must hold at every outcome of the support.

    Returns
    -------
    term
        A CVXPY expression, for an objective or a constraint. Its `value` is the worst case at the
        variables' present values, its `distribution` attains that, and its `multipliers` are the
        variables of the dual.

    See Also
    --------
    min_probability : An exact chance constraint, which asks for less.

    Examples
    --------
    >>> import cvxdro as dro
    >>> print(dro.max_cvar(dro.RandomVariable(dro.EmpiricalAmbiguity([1, 2, 3, 4])), 0.5).value)
    3.5
    """
    level = as_fraction(level, "level", "For the worst 5% write level=0.95.", allow_zero=True)
    return WorstCase("max_cvar", loss, subject_to, level=level)


def max_over_support(cost: cp.Expression, subject_to: Iterable[cp.Constraint] = ()) -> WorstCase:
    """Return the highest cost at any outcome, as in classical robust optimization. It is convex.

    The outcomes are those of the set's support, or its samples if it has no others. Between them
    the cost must be convex in the outcome: piecewise affine, or anything on a box of few columns.

    Parameters
    ----------
    cost : scalar expression
        Convex in the variables.
    subject_to : list of constraints, optional
        They must hold at every outcome of the support.

    Returns
    -------
    term
        A CVXPY expression, for an objective or a constraint. Its `value` is the worst case at the
        variables' present values, its `distribution` attains that, and its `multipliers` are the
        variables of the dual.

    See Also
    --------
    max_cvar : Lies between the mean and this.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> load = dro.RandomVariable(dro.WassersteinAmbiguity([1, 2], radius=0.1, support=(0, 5)))
    >>> print(dro.max_over_support(cp.abs(load - 1)).value)
    4.0
    """
    return WorstCase("max_over_support", cost, subject_to, over_support=True)
