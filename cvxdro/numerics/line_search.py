"""Minimise a convex function of one number, from its values and slopes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cvxdro.tolerances import FLOAT_NOISE

MOST_STEPS = 200
FURTHEST = 1e18  # times the first step: a function that still falls there has no minimum
EDGE = 0.02  # of the bracket: a trial stays this far inside, so that the bracket always shrinks


class Tangent(NamedTuple):
    x: float
    value: float
    slope: float


def least_on_a_line(
    at: Callable[[float], Tangent], ends: tuple[float, float], start: float, step: float, gap: float
) -> Tangent | None:
    """Return a point between the ends whose value is within `gap` of the least; None if none is.

    It steps away from `start` until the slope turns, and then tries where two tangents meet.
    """
    near = at(float(np.clip(start, *ends)))
    way, reach = -np.sign(near.slope), step
    while True:
        if not way or near.x == ends[int(way > 0)]:
            return near
        far = at(float(np.clip(near.x + way * reach, *ends)))
        if not (np.isfinite(far.value) and far.slope * way < 0):
            break
        near, reach = far, 4 * reach
        if reach > FURTHEST * step:
            return None
    for _ in range(MOST_STEPS):
        best, share = near if not far.value < near.value else far, 0.5
        if np.isfinite([far.value, far.slope, near.slope]).all():
            length = far.x - near.x
            share = (far.value - near.value - far.slope * length) / (
                (near.slope - far.slope) * length
            )
            if best.value - (near.value + near.slope * share * length) <= gap:
                break
        if abs(far.x - near.x) <= FLOAT_NOISE * abs(near.x):
            break
        middle = at(near.x + float(np.clip(share, EDGE, 1 - EDGE)) * (far.x - near.x))
        falling = np.isfinite(middle.value) and middle.slope * way < 0
        near, far = (middle, far) if falling else (near, middle)
    return best
