"""The dual of a band's worst case, on fixed points."""

from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking


def equation_31(
    f: cp.Expression, lam: cp.Expression, a: Array, b: Array, excess: cp.Expression | None = None
) -> cp.Expression:
    """Return (31) of Chen, Lin and Xu in DCP form. Its least value over λ is the worst case.

    `f` has the cost at each point, and `a` and `b` the least and the most mass there. `excess` may
    stand in for (f − λ)₊.
    """
    excess = cp.pos(f - lam) if excess is None else excess
    return lam + a @ (f - lam) + (b - a) @ excess


def lean_positive_part(
    f: cp.Variable, lam: cp.Variable, raised_for_free: Array
) -> tuple[Any, list[cp.Constraint]]:
    """Return (f − λ)₊ and its constraints, with fewer variables than `cp.pos` would add.

    This is only for speed. f is the epigraph variable, which lies above the costs. Where raising it
    to λ adds nothing, it needs no second variable.
    """
    free, held = (
        picking(np.flatnonzero(mask), f.size) for mask in (raised_for_free, ~raised_for_free)
    )
    parts, rows = [], []
    if free.shape[0]:
        parts.append(free.T @ (free @ f - lam))
        rows.append(free @ f >= lam)
    if held.shape[0]:
        excess = cp.Variable(held.shape[0], name="excess")
        parts.append(held.T @ excess)
        rows += [excess >= 0, excess >= held @ f - lam]
    return sum(parts[1:], parts[0]), rows
