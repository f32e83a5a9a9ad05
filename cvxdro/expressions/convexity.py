"""Name the part of an expression that breaks the DCP rules."""

import cvxpy as cp

from cvxdro.cvxpy_internals import Atom
from cvxdro.errors import shorten


def dcp_error(expression: cp.Expression, convex: bool, subject: str) -> cp.DCPError:
    part, needed = _culprit(expression, "convex" if convex else "concave")
    found = (
        "concave" if part.is_concave() else "convex" if part.is_convex() else "of unknown curvature"
    )
    return cp.DCPError(
        f"{subject} must be {'convex' if convex else 'concave'} in the variables under the DCP "
        f"rules, but {shorten(part, 160)} is {found} where it needs to be {needed}."
    )


def _has(expression: cp.Expression, curvature: str) -> bool:
    return getattr(expression, f"is_{curvature}")()


def _culprit(expression: cp.Expression, needed: str) -> tuple[cp.Expression, str]:
    """Follow the first argument that lacks the curvature which its atom asks of it."""
    if isinstance(expression, Atom) and getattr(expression, f"is_atom_{needed}")():
        opposite = {"convex": "concave", "concave": "convex", "affine": "affine"}[needed]
        for index, arg in enumerate(expression.args):
            rising, falling = expression.is_incr(index), expression.is_decr(index)
            asked = needed if rising else opposite if falling else "affine"
            if not _has(arg, asked):
                return _culprit(arg, asked)
    return expression, needed
