"""The functions with which a user writes a worst-case term."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp

from cvxdro.errors import DataError, shorten
from cvxdro.inputs import as_fraction
from cvxdro.modeling import checks
from cvxdro.modeling.priced import facts
from cvxdro.modeling.priced.term import PricedTerm
from cvxdro.modeling.terms import WorstCase


def max_expectation(
    cost: cp.Expression, subject_to: Iterable[cp.Constraint] = (), *, dependence: str | None = None
) -> WorstCase:
    """Return the highest expected cost over the ambiguity set: sup_p E_p cost. It is convex.

    Parameters
    ----------
    cost : scalar expression
        Convex in the variables, and of any shape in the random variable. A sum of parts in
        several random variables is split, each part taking its own worst case.
    subject_to : constraints
        They hold on the whole support. Where that cannot be done exactly, there is a warning.
    dependence : "any", optional
        For a cost that couples random variables. The worst case is then over every joint
        distribution whose marginals lie in their own sets. They may meet in sums and maxima.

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
    return _term("max_expectation", cost, subject_to, dependence)


def min_expectation(
    profit: cp.Expression,
    subject_to: Iterable[cp.Constraint] = (),
    *,
    dependence: str | None = None,
) -> WorstCase:
    """Return the lowest expected profit over the ambiguity set. It is concave.

    Parameters
    ----------
    profit : scalar expression
        Concave in the variables.
    subject_to : list of constraints, optional
        They must hold at every outcome of the support.
    dependence : "any", optional
        As for `max_expectation`.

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
    return _term("min_expectation", profit, subject_to, dependence, sense=-1)


def max_cvar(
    loss: cp.Expression,
    level: float,
    *,
    subject_to: Iterable[cp.Constraint] = (),
    dependence: str | None = None,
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
    dependence : "any", optional
        As for `max_expectation`. A loss in several random variables needs it, even a plain sum.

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
    return _term("max_cvar", loss, subject_to, dependence, level=level)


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
    term = WorstCase("max_over_support", cost, subject_to, over_support=True)
    for random in checks.written_in(term.cost, term.subject_to):
        facts.require_its_whole_support(random, "max_over_support")
    return term


def _term(function: str, cost: Any, subject_to: Any, dependence: Any, **kind: Any) -> WorstCase:
    """Return an ordinary term, or one with multipliers in its cost where it needs them."""
    if dependence is not None and not (isinstance(dependence, str) and dependence == "any"):
        raise DataError(
            f'dependence must be "any" or left out, got {shorten(repr(dependence), 60)}. The worst '
            'case over independent variables is no convex problem, and "any" bounds it.'
        )
    rows, cost = checks.as_constraints(subject_to), checks.as_scalar_cost(cost, function)
    randoms = checks.written_in(cost, rows)
    coupled = bool(dependence) and checks.couples(cost, randoms, kind.get("level"))
    if coupled or any(random.ambiguity.facts for random in randoms):
        return PricedTerm(function, cost, rows, coupled=coupled, **kind)
    return WorstCase(function, cost, rows, **kind)
