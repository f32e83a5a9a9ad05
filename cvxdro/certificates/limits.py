"""What a certificate says of each worst-case constraint."""

from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality, NonNeg

from cvxdro.errors import ModelError, shorten
from cvxdro.evaluation.decision import Decision
from cvxdro.evaluation.feasibility.worst_cases import allowed_excess
from cvxdro.evaluation.outer import OuterFunction
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.modeling.terms import WorstCase
from cvxdro.tolerances import FEASIBLE


class Limit(NamedTuple):
    """A worst-case constraint holds if its `excess` is at most zero.

    The side with the terms, which is what a certificate shows, is `other_side + sign * excess`.
    """

    constraint: cp.Constraint
    excess: OuterFunction
    other_side: float
    sign: int

    def verdict(self, bound: float, losses: Any, errors: Any) -> dict[str, Any]:
        """Return a row of `Certificate.constraints`, for this bound on the excess.

        A solve may have missed each of the terms' `losses` by its error.
        """
        entry = [int(self.excess.entries(losses).argmax())]
        _, in_terms, sizes = self.excess.slopes(losses, entries=entry)
        allowed = allowed_excess(in_terms, errors, sizes).item()
        return {
            "constraint": shorten(self.constraint, 200),
            "bound": self.other_side + self.sign * bound,
            "holds": bool(bound <= allowed),
        }


def limits_of(decision: Decision) -> list[Limit]:
    """Return the constraints that have terms. Refuse one, or a loss, that a bound cannot prove."""
    outer, limits = decision.outer, []
    for row in decision.model.problem.constraints:
        if not trees.find(WorstCase, row):
            continue
        if row not in outer.excesses:
            raise wrong_way(row)
        other_side, sign = 0.0, -1 if isinstance(row, NonNeg) else 1
        plain = [not trees.find(WorstCase, side) and side.size == 1 for side in row.args]
        if isinstance(row, Inequality) and any(plain):
            sign, side = (-1, row.args[0]) if plain[0] else (1, row.args[1])
            with decision.held():
                other_side = trees.dense(side.value).item()
        limits.append(Limit(row, outer.excesses[row], other_side, sign))
    for function in [outer.loss, *outer.excesses.values()]:
        if not function.rises_with_its_terms():
            raise wrong_way(function.expression)
    return limits


def solver_error(costs: Array) -> float:
    """Return by how much a solver may miss a limit on the mean of such costs."""
    finite = costs[np.isfinite(costs)]
    return FEASIBLE * float(np.ptp(finite)) if finite.size else 0.0


def wrong_way(expression: object) -> ModelError:
    return ModelError(
        f"A higher worst case may improve {shorten(expression, 100)}, so a bound on it proves "
        "nothing. Use max_expectation for a cost and min_expectation for a profit."
    )


def events_in(limits: list[Limit], verdicts: list[dict[str, Any]]) -> list[tuple[str, int, float]]:
    """Return each bounded probability as its event, its sense and its bound."""
    found = []
    for (_, excess, other_side, sign), row in zip(limits, verdicts):
        term: Any = excess.terms[0]
        if len(excess.terms) == 1 and term.is_a_probability and any(excess.weights or ()):
            bound = sign * (row["bound"] - other_side)
            loss = (bound - excess([0.0])) / (excess.weights or [1.0])[0]
            found.append((shorten(term.event.text, 80), term.sense, term.sense * loss))
    return found
