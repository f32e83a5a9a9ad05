"""Worst-case probabilities as terms, and the level that a constraint puts on one."""

from collections.abc import Iterable
from typing import Any

import cvxpy as cp
from cvxpy.constraints import Inequality, NonNeg, NonPos

from cvxdro.errors import DataError, ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.modeling import checks
from cvxdro.modeling.chance.event import Event
from cvxdro.modeling.chance.forms import REMEDY
from cvxdro.modeling.parts.base import Part
from cvxdro.modeling.parts.probability import ProbabilityPart
from cvxdro.modeling.priced.facts import ON_POINTS
from cvxdro.modeling.terms import WorstCase


class Probability(WorstCase):
    """The worst mean of an event's indicator.

    It is neither convex nor concave in the decision. It says that it is, so that CVXPY lets it be
    compared with a level, and a model refuses any other use of it.
    """

    is_a_probability = True

    def __init__(self, function: str, event: Any, sense: int) -> None:
        self.event = Event(event, function)
        super().__init__(function, self.event.indicator, (), sense=sense)

    def _checked_parts(self) -> list[Part]:
        if self.event.random.ambiguity.facts:
            raise ModelError(
                f"{self.function} cannot take a set with facts from &. {ON_POINTS} {REMEDY}"
            )
        checks.check_no_stand_ins([self.event.random], self.cost.variables())
        part = ProbabilityPart(self.event, self.sense)
        if all(parameter.value is not None for parameter in part.parameters):
            part.check()
        return [part]

    def name(self) -> str:
        return f"{self.function}({self.event.text})"


def level_in(row: cp.Constraint, term: WorstCase) -> float:
    """Return the probability that a constraint asks for: of the event, or of its absence."""
    if isinstance(row, Inequality | NonNeg | NonPos) and row.size == 1:
        excess, chance = -row.expr if isinstance(row, NonNeg) else row.expr, cp.Variable()
        line = trees.substitute(excess, {term: chance})
        if line.is_affine() and len(line.variables()) == 1 and not trees.find(WorstCase, line):
            start, end = (trees.substitute(line, {chance: cp.Constant(p)}).value for p in (0, 1))
            if term.sense * (end - start) > 0:
                limit = trees.dense(start / (start - end)).item()
                if not 0 < limit < 1:
                    raise DataError(
                        f"The level of {shorten(term, 80)} must lie between 0 and 1, got "
                        f"{limit:g}. For 95% write 0.95, and for every outcome use "
                        "max_over_support."
                    )
                return limit if term.sense < 0 else 1 - limit
    raise not_a_chance_constraint(row)


def not_a_chance_constraint(node: object) -> ModelError:
    return ModelError(
        f"{shorten(node, 100)} has a probability that depends on the decision. That can only stand "
        "alone against a number, as in min_probability(event) >= 0.95 or max_probability(event) "
        f"<= 0.05. {REMEDY}"
    )


def min_probability(event: cp.Constraint | Iterable[cp.Constraint]) -> WorstCase:
    """Return the least probability of an event over the ambiguity set.

    `min_probability(event) >= level` is an exact chance constraint in three cases: the event is
    monotone in one column; it is one affine inequality under `MomentAmbiguity` with no support; or
    the set's outcomes are its rows, which takes a boolean for each. Any other case is refused.

    Parameters
    ----------
    event : CVXPY inequality, or a list of them
        They hold one random variable, and must all be true. Their ends count.

    Returns
    -------
    term
        Its `value` is the least probability at the variables' present values, and its
        `distribution` attains that. On a grid, a cell that the event cuts counts on the safe side.

    See Also
    --------
    max_probability : The greatest probability.
    max_cvar : A convex substitute for a chance constraint, which every set takes.

    Examples
    --------
    >>> import cvxpy as cp, cvxdro as dro
    >>> demand, stock = dro.RandomVariable(dro.EmpiricalAmbiguity([3, 5, 8, 20])), cp.Variable()
    >>> covered = dro.min_probability(demand <= stock) >= 0.75
    >>> round(cp.Problem(cp.Minimize(stock), [covered]).solve(), 4)
    8.0
    """
    return Probability("min_probability", event, -1)


def max_probability(event: cp.Constraint | Iterable[cp.Constraint]) -> WorstCase:
    """Return the greatest probability of an event over the ambiguity set.

    `max_probability(demand >= stock) <= 0.05` is a chance constraint, as for `min_probability`. It
    is refused where the outcome can equal the stock, since no least stock then exists.

    Parameters
    ----------
    event : CVXPY inequality, or a list of them
        They hold one random variable, and must all be true. Their ends count.

    Returns
    -------
    term
        Its `value` is the greatest probability at the variables' present values, and its
        `distribution` attains that.

    See Also
    --------
    min_probability : The least probability.

    Examples
    --------
    Cantelli's inequality, for two standard deviations:

    >>> import cvxdro as dro
    >>> xi = dro.RandomVariable(dro.MomentAmbiguity(mean=0, covariance=1))
    >>> print(round(dro.max_probability(xi >= 2).value, 4))
    0.2
    """
    return Probability("max_probability", event, 1)
