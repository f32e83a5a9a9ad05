"""How much mass a Wasserstein ball can send into some regions.

Each sample is at some distance from the nearest region. The nearest samples move first, until the
budget is spent. See Mohajerin Esfahani and Kuhn (2018), Corollary 5.3.
"""

from collections.abc import Callable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.ambiguity.by_pieces.transport import Ball, Moved
from cvxdro.inputs import Array
from cvxdro.numerics.filling import fill_from_highest_cost
from cvxdro.numerics.regions import Polyhedron
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import FLOAT_NOISE, SOLVER_NOISE


def most_mass_in(
    ball: Ball, moving: Array, radius: float, regions: Sequence[Polyhedron], is_open: bool
) -> tuple[float, Moved]:
    """Return the mass, and a distribution that has it."""
    count = len(ball.masses)
    moves, lengths, inside = 0 * ball.samples, np.full(count, np.inf), np.zeros(count, dtype=bool)
    for region in regions:
        over = ball.samples @ region.normals.T - region.limits
        # An event forgives the last bits of a float, so that 0.1 * 3 <= 0.3.
        over *= np.abs(over) > FLOAT_NOISE * np.abs(ball.samples) @ np.abs(region.normals.T)
        inside |= np.all(over < 0 if is_open else over <= 0, axis=1)
        shortest = _shortest_moves(ball, moving, region.normals, over)
        length = np.nan_to_num(
            np.linalg.norm(shortest, ball.norm, axis=1), nan=np.inf, posinf=np.inf
        )
        moves[length < lengths], lengths = shortest[length < lengths], np.minimum(length, lengths)
    sent = _masses_sent(ball, lengths, radius, is_open)
    sent[inside], moves[inside] = ball.masses[inside], 0.0
    return float(sent.sum()), ball.partly_moved(moves, sent)


def _masses_sent(ball: Ball, lengths: Array, radius: float, is_open: bool) -> Array:
    if ball.order == np.inf or not radius:
        noise = FLOAT_NOISE * (radius + np.abs(ball.samples).max(axis=1) * bool(radius))
        return ball.masses * (lengths < radius - noise if is_open else lengths <= radius + noise)
    unit_costs = np.where(np.isfinite(lengths), lengths, 0.0) ** ball.order
    spent = fill_from_highest_cost(-unit_costs, ball.masses * unit_costs, radius**ball.order)
    return np.divide(
        spent, unit_costs, out=ball.masses * np.isfinite(lengths), where=unit_costs > 0
    )


def _shortest_moves(ball: Ball, moving: Array, normals: Array, over: Array) -> Array:
    """Return each sample's shortest move with over + normals @ move <= 0, or NaN if it has none."""
    up, down = (room * 1.0 for room in ball.rooms)
    up[:, ~moving] = down[:, ~moving] = 0.0
    moves, pushes = np.zeros_like(ball.samples), normals * moving
    if moving.sum() <= 1:
        column, push = int(moving.argmax()), pushes.sum(axis=1)
        ends = -over / np.where(push == 0, 1.0, push)
        low = np.max(ends, axis=1, where=push < 0, initial=-np.inf).clip(-down[:, column])
        high = np.min(ends, axis=1, where=push > 0, initial=np.inf).clip(None, up[:, column])
        possible = (low <= high + FLOAT_NOISE * np.abs(high)) & (over[:, push == 0] <= 0).all(
            axis=1
        )
        moves[:, column] = np.where(possible, np.clip(0.0, low, high), np.nan)
        return moves
    if len(normals) == 1 and pushes.any():
        rooms = np.where(pushes > 0, down, up)
        return -np.sign(pushes) * _steps(np.abs(pushes[0]), rooms, over[:, 0], ball.norm)
    if (outside := np.flatnonzero((over > 0).any(axis=1))).size:
        moves[outside] = np.nan
        walls = up[outside], down[outside]
        shortfall = _solved_moves(walls, normals, over[outside], None) @ normals.T + over[outside]
        can = shortfall.max(axis=1) <= SOLVER_NOISE * np.abs(over).max()
        if can.any():
            walls = walls[0][can], walls[1][can]
            moves[outside[can]] = _solved_moves(walls, normals, over[outside[can]], ball.norm)
    return moves


def _steps(slopes: Array, rooms: Array, wanted: Array, norm: float) -> Array:
    """Return the shortest steps within `rooms` with steps @ slopes >= wanted, or NaN for none.

    The columns move together, or in the 1-norm the steepest alone, until one meets its wall.
    """
    steps, rooms = np.zeros(rooms.shape), np.where(slopes > 0, rooms, 0.0)
    left = np.maximum(wanted, 0.0)
    for _ in range(np.count_nonzero(slopes)):
        speeds = (steps < rooms) * (slopes if norm < np.inf else 1.0)
        if norm == 1:
            speeds = speeds * (np.arange(len(slopes)) == speeds.argmax(axis=1)[:, None])
        rates = speeds @ slopes
        time = np.divide(left, rates, out=np.zeros(len(left)), where=rates > 0)
        steps = np.minimum(steps + time[:, None] * speeds, rooms)
        left = np.maximum(wanted - steps @ slopes, 0.0)
        if (arrived := left <= FLOAT_NOISE * np.abs(wanted)).all():
            break
    return np.where(arrived[:, None], steps, np.nan)


def _solved_moves(
    rooms: tuple[Array, Array], normals: Array, over: Array, norm: float | None
) -> Array:
    """Return the shortest moves into the region. With no norm, any that come as near as can be."""
    moves = cp.Variable(rooms[0].shape)
    rows = [
        (sign * moves)[np.isfinite(room)] <= room[np.isfinite(room)]
        for sign, room in zip((1, -1), rooms)
        if np.isfinite(room).any()
    ]
    left = over + moves @ normals.T
    if norm is None:
        conic.optimum(cp.Problem(cp.Minimize(cp.sum(cp.pos(left))), rows))
    else:
        conic.optimum(cp.Problem(cp.Minimize(cp.sum(cp.norm(moves, norm, 1))), [*rows, left <= 0]))
    return moves.value


def worst_quantile(
    ball: Ball, moving: Array, radius: float, direction: Array, risk: float
) -> tuple[float, bool]:
    """Return the least q above which the ball can put no more than `risk` of direction @ outcome.

    The second result is whether q is a sample's own limit.
    """
    values, slopes = ball.samples @ direction, np.abs(direction) * moving
    rooms = np.where(slopes > 0, np.where(direction > 0, *ball.rooms), 0.0)
    tops, steepest = values + rooms @ slopes, float(np.linalg.norm(slopes, ball.dual_norm))
    # With no wall in the way, or one for all, the ball projects onto a ball on the line.
    is_one_column = np.count_nonzero(direction) == 1
    if is_one_column or not (radius and steepest) or np.isinf(rooms[:, slopes > 0]).all():
        return _on_a_line(ball, values, radius * steepest, tops.max(), risk)

    def is_enough(q: float) -> bool:
        lengths = np.linalg.norm(_steps(slopes, rooms, q - values, ball.norm), ball.norm, axis=1)
        lengths = np.where(q < tops, np.nan_to_num(lengths, nan=np.inf), np.inf)
        return _masses_sent(ball, lengths, radius, is_open=True).sum() <= risk + FLOAT_NOISE

    reach = radius * steepest / risk ** (1 / ball.order)
    q = _least(is_enough, values.min(), values.max() + reach)
    return q, ball.order == np.inf or bool(np.isclose(q, tops, FLOAT_NOISE, 0.0).any())


def _on_a_line(
    ball: Ball, values: Array, radius: float, wall: float, risk: float
) -> tuple[float, bool]:
    order = np.argsort(-values)
    values, masses = values[order], ball.masses[order]
    # To break the level, the highest samples with a little more than this mass must pass q.
    last = min(int(np.sum(np.cumsum(masses) <= risk + FLOAT_NOISE)), len(values) - 1)
    if ball.order == np.inf or not radius:
        return min(values[last] + radius, wall), True
    tail, weights = values[: last + 1], np.r_[masses[:last], max(risk - masses[:last].sum(), 0.0)]

    def is_enough(q: float) -> bool:
        return weights @ np.maximum(q - tail, 0.0) ** ball.order >= radius**ball.order

    q = _least(is_enough, values[last], values[0] + radius / risk ** (1 / ball.order))
    return min(q, wall), bool(wall < q)


def _least(is_enough: Callable[[float], Any], low: float, high: float) -> float:
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if is_enough(middle) else (middle, high)
    return high
