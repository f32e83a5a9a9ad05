"""What a problem claims of its terms: its objective, and each worst-case constraint."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality, NonNeg, NonPos

from cvxdro.cvxpy_internals import assign, atom_domain
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.model import Model
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import FEASIBLE, PRECISION


class Claim:
    """An expression that must be low, as a function of its terms' losses, at the decision.

    A term's loss is its value, or minus its value if it is a profit. `weights` has the slope in
    each loss if the expression is affine in them. Otherwise it is None, and the expression rises.
    """

    def __init__(self, expression: cp.Expression) -> None:
        self.terms = trees.find(WorstCase, expression)
        self._losses = [cp.Variable(nonneg=_is_nonneg_loss(term)) for term in self.terms]
        swaps = {t: t.sense * loss for t, loss in zip(self.terms, self._losses)}
        opened = trees.substitute(expression, swaps)
        own = set(self._losses)
        leaves = [v for v in trees.find((cp.Variable, cp.Parameter), opened) if v not in own]
        self._expression = trees.substitute(opened, {v: cp.Constant(v.value) for v in leaves})
        self.weights: list[float] | None = None
        if self._expression.size == 1 and self._expression.is_affine():
            self.at([0.0] * len(self.terms))
            slopes = self._expression.grad if self.terms else {}
            self.weights = [trees.dense(slopes[loss]).item() for loss in self._losses]
        elif any(term.is_constant() for term in self.terms):
            curved = {v: cp.maximum(v, 2 * v) for v in self._losses}
            if not trees.substitute(self._expression, curved).is_convex():
                raise wrong_way(expression)

    def at(self, losses: list[float]) -> float:
        """Return the expression's value at these losses, which is infinite outside its domain."""
        for variable, loss in zip(self._losses, losses):
            assign(variable, np.array(loss))
        if np.inf in losses:
            return np.inf
        with np.errstate(all="ignore"):
            value = float(np.max(trees.dense(self._expression.value)))
            domain = [row for node in trees.walk([self._expression]) for row in atom_domain(node)]
            outside = any(np.any(row.violation() > 0) for row in domain if row.variables())
        return np.inf if outside or np.isnan(value) else value

    def tolerance(self, losses: list[float], errors: list[float]) -> float:
        """Return how much the expression rises if each loss is off by its error."""
        value, higher = self.at(losses), self.at(list(np.add(losses, errors)))
        return (
            abs(higher - value) + PRECISION * abs(value)
            if np.isfinite([value, higher]).all()
            else 0.0
        )


def solver_error(costs: Array) -> float:
    """Return by how much a solver may miss a limit on the mean of such costs."""
    finite = costs[np.isfinite(costs)]
    if not finite.size:
        return 0.0
    return FEASIBLE * float(np.ptp(finite)) + PRECISION * float(np.abs(finite).max())


def _is_nonneg_loss(term: WorstCase) -> bool:
    return term.is_nonneg() if term.sense > 0 else term.is_nonpos()


def wrong_way(expression: object) -> ModelError:
    return ModelError(
        f"A higher worst case may improve {shorten(expression, 100)}, so a bound on it proves "
        "nothing. Use max_expectation for a cost and min_expectation for a profit."
    )


class Limit(NamedTuple):
    """A worst-case constraint holds if its claim is at most `most`. `sign` restores its side."""

    constraint: cp.Constraint
    claim: Claim
    most: float
    sign: int


def claims_of(model: Model) -> tuple[Claim, list[Limit]]:
    """Return the loss that the objective stands for, and the constraints that have terms."""
    limits = []
    for row in model.problem.constraints:
        if not trees.find(WorstCase, row):
            continue
        if not isinstance(row, Inequality | NonNeg | NonPos):
            raise wrong_way(row)
        plain = [not trees.find(WorstCase, side) and side.size == 1 for side in row.args]
        if isinstance(row, Inequality) and any(plain):
            sign, (limit, side) = (-1, row.args) if plain[0] else (1, row.args[::-1])
            limits.append(
                Limit(row, Claim(sign * side), sign * trees.dense(limit.value).item(), sign)
            )
        else:
            sign = -1 if isinstance(row, NonNeg) else 1
            limits.append(Limit(row, Claim(sign * row.expr), 0.0, sign))
    return Claim(model.sense * model.problem.objective.expr), limits


def verdict(limit: Limit, bound: float, tolerance: float) -> dict[str, Any]:
    """Return a row of `Certificate.constraints`. `tolerance` is in the constraint's own units."""
    holds = bool(bound <= limit.most + tolerance)
    return {
        "constraint": shorten(limit.constraint, 200),
        "bound": limit.sign * bound,
        "holds": holds,
    }


def events_in(limits: list[Limit], verdicts: list[dict[str, Any]]) -> list[tuple[str, int, float]]:
    """Return each bounded probability as its event, its sense and its bound."""
    found = []
    for (_, claim, _, sign), row in zip(limits, verdicts):
        if len(claim.terms) == 1 and claim.terms[0].is_a_probability and any(claim.weights or ()):
            term: Any = claim.terms[0]
            loss = (sign * row["bound"] - claim.at([0.0])) / (claim.weights or [1.0])[0]
            found.append((shorten(term.event.text, 80), term.sense, term.sense * loss))
    return found
