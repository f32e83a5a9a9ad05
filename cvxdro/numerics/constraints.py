"""Small rewrites of CVXPY constraints."""

from collections.abc import Mapping
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvxdro import cvxpy_internals


def without_open_ends(row: cp.Constraint) -> list[cp.Constraint]:
    """Return the constraint without the entries whose limit is infinite, and so no limit."""
    if not isinstance(row, Inequality):
        return [row]
    is_open = np.zeros(row.shape, dtype=bool)
    for side, sign in zip(row.args, (-1, 1)):
        number = side.args[0] if side.args and side.args[0].size == 1 < side.size else side
        if isinstance(number, cp.Constant) and isinstance(number.value, np.ndarray | float):
            is_open |= number.value == sign * np.inf
    if not is_open.any():
        return [row]
    if is_open.all():
        return []
    low, high = (
        np.broadcast_to(side.value, row.shape)[~is_open]
        if isinstance(side, cp.Constant)
        else (side + np.zeros(row.shape))[~is_open]
        for side in row.args
    )
    return [low <= high]


def rewritten(row: cp.Constraint, swaps: Mapping[cp.Expression, cp.Expression]) -> cp.Constraint:
    """Return the constraint with some leaves swapped for others."""

    def rewrite(node: Any) -> Any:
        return node.copy([*map(rewrite, node.args)]) if node.args else swaps.get(node, node)

    return cvxpy_internals.renewed(row, [*map(rewrite, row.args)]) if swaps else row
