"""Convex sets of outcomes, and the most that a linear function gains on them."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.inputs import Array
from cvxdro.numerics.pieces import Pieces, picking
from cvxdro.numerics.solving import conic
from cvxdro.tolerances import FLOAT_NOISE, NUDGE, SOLVER_NOISE

JUST_INSIDE = 1e-3  # of the reach


class Region(ABC):
    """`anchor` is the outcome from which gains are measured."""

    anchor: Array
    separable = False  # whether each column moves whatever the others do

    @abstractmethod
    def gains(self, pieces: Pieces) -> tuple[Any, list[cp.Constraint]]:
        """Return values and constraints, whose least is the most that each piece can rise."""

    def gains_of(self, slopes: Any) -> tuple[Any, list[cp.Constraint]]:
        """Return `gains` for a matrix of slopes with a column for each piece."""
        piece, column = np.divmod(np.arange(slopes.size), slopes.shape[0])
        entries, first = cp.reshape(slopes, (slopes.size,), order="F"), np.zeros(1, dtype=int)
        return self.gains(
            Pieces(None, entries, piece, column, first.repeat(slopes.shape[1]), first, first)
        )

    def rises(self, pieces: Pieces) -> Array:
        """Return the gains of numeric pieces. If any is infinite, all are."""
        gains, rows = self.gains(pieces)
        if (total := conic.least(cp.sum(gains), rows)) in (0, np.inf):  # no gain is negative
            return np.full(pieces.count, total)
        return np.asarray(gains.value)


class Box(Region):
    """Its ends may be infinite.

    A solver leaves a slope that must vanish at an open end a rounding error off zero. Given the
    typical size of each column as `units`, the box takes such a slope for zero.
    """

    separable = True

    def __init__(self, low: Any, high: Any, units: Array | float | None = None) -> None:
        self.units = units
        self.shape = np.shape(low)
        self.low, self.high = (np.ravel(end).astype(float) for end in (low, high))
        # The point nearest the origin: a centre would move with an end however far off.
        self.anchor = np.clip(0.0, self.low, self.high).reshape(self.shape)

    @property
    def bounded(self) -> bool:
        return bool(np.isfinite([self.low, self.high]).all())

    def rooms(self, columns: Array) -> tuple[Array, Array]:
        """Return how far each of these columns can move up and down."""
        anchor = self.anchor.ravel()
        return (self.high - anchor)[columns], (anchor - self.low)[columns]

    def gains(self, pieces: Pieces) -> tuple[Any, list[cp.Constraint]]:
        if not pieces.piece.size:
            return np.zeros(pieces.count), []
        slopes, (up, down) = cp.Constant(0.0) + pieces.slopes, self.rooms(pieces.column)
        rows = [
            sign * picking(np.flatnonzero(np.isinf(room)), len(room)) @ slopes <= 0
            for sign, room in ((1.0, up), (-1.0, down))
            if np.isinf(room).any()
        ]
        # Towards an open end a slope gains nothing, or breaks the rows above.
        up, down = (np.where(np.isinf(room), 0.0, room) for room in (up, down))
        each = cp.maximum(cp.multiply(up, slopes), cp.multiply(-down, slopes))
        return picking(pieces.piece, pieces.count).T @ each, rows

    def rises(self, pieces: Pieces) -> Array:
        slopes, (up, down) = pieces.slopes, self.rooms(pieces.column)
        room = np.where(slopes > 0, up, down)
        if self.units is not None and pieces.decided is not None:
            effects = np.abs(slopes) * np.broadcast_to(self.units, self.low.shape)[pieces.column]
            largest = max(effects.max(initial=0.0), np.abs(pieces.values).max())
            noise = pieces.decided & (effects <= SOLVER_NOISE * largest)
            room = np.where(noise & np.isinf(room), 0.0, room)
        room = np.where(slopes == 0, 0.0, room)
        return np.bincount(pieces.piece, np.abs(slopes) * room, pieces.count)

    def corners(self, columns: Array) -> Array:
        """Return the corners that differ in these columns. The others stay at the anchor."""
        columns = columns[self.low[columns] < self.high[columns]]
        upper = np.arange(2 ** len(columns))[:, None] >> np.arange(len(columns)) & 1
        corners = np.tile(self.anchor.ravel(), (len(upper), 1))
        corners[:, columns] = np.where(upper, self.high[columns], self.low[columns])
        return corners.reshape(-1, *self.shape)


class Polyhedron(NamedTuple):
    """The outcomes with normals @ outcome <= limits."""

    normals: Array
    limits: Array

    def sizes(self, points: Array) -> Array:
        """Return how far each side is from some points, for a measure of what is near it."""
        distances = np.abs(points @ self.normals.T - self.limits).max(axis=0)
        return distances + NUDGE * (np.abs(self.limits) + np.abs(self.normals) @ np.abs(points[0]))

    def drawn_in(self, margins: Array) -> "Polyhedron":
        return Polyhedron(self.normals, self.limits - margins)

    def snapped(self, points: Array, reach: Array) -> Array:
        """Return the points, with those that are within reach moved just inside, if it has room."""
        is_near = np.all(points @ self.normals.T - self.limits <= reach, axis=1)
        for limits in (self.limits - JUST_INSIDE * reach, self.limits):
            for normal, limit in zip(self.normals, limits):
                over = np.maximum(points @ normal - limit, 0.0) * is_near
                points = points - np.outer(over, normal) / (normal @ normal or 1.0)
        return points


def meeting(region: Region, polyhedra: Sequence[Polyhedron], is_open: bool) -> list[Polyhedron]:
    """Return the polyhedra that have an outcome in the region: if `is_open`, strictly inside."""
    found = []
    for polyhedron in polyhedra:
        normals, room = (
            polyhedron.normals,
            polyhedron.limits - polyhedron.normals @ region.anchor.ravel(),
        )
        if len(room) == 1 and isinstance(region, Box):
            up, down = region.rooms(np.arange(normals.size))
            reach = np.where(normals[0] > 0, down, np.where(normals[0] < 0, up, 0.0))
            depth, noise = room[0] + np.abs(normals[0]) @ reach, FLOAT_NOISE * abs(room[0])
        else:
            # By duality, the deepest outcome is as deep as the shallowest mix of the sides allows.
            mix = cp.Variable((len(room), 1), nonneg=True)
            gains, rows = region.gains_of(-normals.T @ mix)
            depth = conic.least(cp.sum(room @ mix + gains), [*rows, cp.sum(mix) == 1])
            noise = SOLVER_NOISE * np.abs(room).max()
        found += [polyhedron] if (depth > noise if is_open else depth >= -noise) else []
    return found


def column_units(samples: Array | None) -> Array | float:
    """Return the typical size of each column's entries, or 1 where nothing shows it."""
    if samples is None:
        return 1.0
    few = samples[:: 1 + len(samples) // 2000]
    sizes = np.abs(few.reshape(len(few), -1)).mean(axis=0)
    return np.where(sizes > 0, sizes, 1.0)
