"""Refuse a cost that divides by an outcome of zero, by a message that says where."""

from collections.abc import Iterator, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.costs.numeric import NumericVector
from cvxdro.costs.ranges import Ranges
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.expressions.monotonicity import scores_in
from cvxdro.inputs import Array


def refuse_zero_divisors(roots: Sequence[Any], points: Array) -> None:
    """Refuse the decision over zero. A tape checks any function of the outcome alone."""
    for node, values in _divisors_in(roots, points):
        if node.variables() and (zeros := np.flatnonzero((values == 0).any(axis=1))).size:
            raise ModelError(
                f"{trees.as_written(node, 80)} divides by zero at {zeros.size:,} outcome(s), the "
                f"first being {shorten(points[zeros[0]])}, so it is NaN or infinite there. Leave "
                "those out of the samples and the support, or put a floor under the divisor, as in "
                "cp.maximum(demand, 1)."
            )


def refuse_undefined(expression: cp.Expression, points: Array) -> None:
    """Refuse a function of the outcome that is NaN at a point. An infinite one can be compared."""
    for score in (each for each in scores_in(expression) if each.args):
        values = NumericVector(score, [], points).values(np.zeros(0))
        if (bad := np.flatnonzero(np.isnan(values).any(axis=1))).size:
            raise ModelError(
                f"{trees.as_written(score, 80)} is NaN at {bad.size:,} outcome(s), as 0 / 0 is, "
                f"the first being {shorten(points[bad[0]])}. Leave those out of the samples and "
                "the support, or clip with cp.maximum."
            )


def refuse_poles_between(cost: cp.Expression, points: Array) -> None:
    """Refuse a divisor that changes sign, since it is zero somewhere between the points."""
    for node, values in _divisors_in([cost], points):
        crosses = np.any(values.min(axis=0) * values.max(axis=0) < 0)
        if crosses and not _is_clipped(node, cost, points):
            raise ModelError(
                f"{shorten(node)} is NaN or infinite where its divisor crosses zero, inside the "
                "support. Narrow the support, or clip the divisor."
            )


def _is_clipped(node: Any, cost: cp.Expression, points: Array) -> bool:
    """Return whether a quotient is inside functions of the outcome that are bounded."""
    ranges = Ranges(points.min(axis=0)[None], points.max(axis=0)[None])
    around = [each for each in scores_in(cost) if any(k is node for k in trees.walk([each]))]
    return bool(around) and all(np.isfinite(ranges(each)).all() for each in around)


def _divisors_in(roots: Sequence[Any], points: Array) -> Iterator[tuple[Any, Array]]:
    """Yield each atom that divides by a function of the outcome, and that function's values."""
    for node in trees.walk(roots):
        name = trees.kind(node)
        if name in ("divexpression", "quad_over_lin"):
            divisor = node.args[1]
        elif name == "power" and node.p.value is not None and node.p.value < 0:
            divisor = node.args[0]
        else:
            continue
        if trees.find(RandomVariable, divisor) and not divisor.variables():
            yield node, NumericVector(divisor, [], points).values(np.zeros(0))
