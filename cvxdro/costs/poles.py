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

TOWARDS_AN_END = (1e-6, 1e-9, 1e-12)  # distances from it, as shares of the support
LIKE_A_POLE = 500  # 1 / distance rises 1,000 times as much in each such step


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


def refuse_a_decision_times_zero(cost: cp.Expression, points: Array) -> None:
    """Refuse a logarithm or a divisor of x ξ at ξ = 0, which no decision can make positive."""
    for node in trees.walk([cost]):
        inner = node.args[0] if trees.kind(node) == "log" else _divisor_of(node)
        if inner is None or not (variables := inner.variables()):
            continue
        if not (inner.is_affine() and trees.find(RandomVariable, inner)):
            continue
        # An affine function that is exactly zero at an arbitrary decision is zero at all.
        anywhere = np.random.default_rng(0).uniform(1, 2, sum(each.size for each in variables))
        values = NumericVector(inner, variables, points).values(anywhere)
        if (zeros := np.flatnonzero((values == 0).any(axis=1))).size:
            raise ModelError(
                f"{trees.as_written(node, 80)} is infinite under every decision at {zeros.size:,} "
                f"outcome(s), the first being {shorten(points[zeros[0]])}, where it is taken of "
                "zero. Leave those out of the samples and the support, or put a floor under the "
                "outcome, as in cp.maximum(demand, 1)."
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


def divides_by_the_outcome(cost: cp.Expression) -> bool:
    return any(_divisor_of(node) is not None for node in trees.walk([cost]))


def pole_at_an_end(cost: cp.Expression, ends: Array) -> str:
    """Return a warning if the cost, at the present decision, grows like 1 / distance at an end."""
    for end, other in (ends, ends[::-1]):
        with np.errstate(all="ignore"):
            near = np.array([end + share * (other - end) for share in TOWARDS_AN_END])
            rises = np.diff(NumericVector(cost, [], near).values(np.zeros(0))[:, 0])
        if rises[1] > LIKE_A_POLE * rises[0] > 0:
            return (
                f"{trees.as_written(cost, 80)} divides by zero at {shorten(end)}, an end of the "
                "support. Its mean is infinite under any density there, and the value is only that "
                "on the set's points. Move that end, or put a floor under the divisor."
            )
    return ""


def _is_clipped(node: Any, cost: cp.Expression, points: Array) -> bool:
    """Return whether a quotient is inside functions of the outcome that are bounded."""
    ranges = Ranges(points.min(axis=0)[None], points.max(axis=0)[None])
    around = [each for each in scores_in(cost) if any(k is node for k in trees.walk([each]))]
    return bool(around) and all(np.isfinite(ranges(each)).all() for each in around)


def _divisors_in(roots: Sequence[Any], points: Array) -> Iterator[tuple[Any, Array]]:
    """Yield each atom that divides by a function of the outcome, and that function's values."""
    for node in trees.walk(roots):
        if (divisor := _divisor_of(node)) is not None and not divisor.variables():
            yield node, NumericVector(divisor, [], points).values(np.zeros(0))


def _divisor_of(node: Any) -> cp.Expression | None:
    name = trees.kind(node)
    if name in ("divexpression", "quad_over_lin"):
        divisor = node.args[1]
    elif name == "power" and node.p.value is not None and node.p.value < 0:
        divisor = node.args[0]
    else:
        return None
    return divisor if trees.find(RandomVariable, divisor) else None
