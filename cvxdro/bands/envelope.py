"""The least and the greatest height of a unimodal density at given points.

Each height is a linear program in the cells' masses. The point cuts its cell into an outer piece,
away from the mode, and an inner one. One more variable stands for the height of the piece in
question; the other piece takes the extreme that its neighbour allows. So all programs share their
cells, and the points of one cell differ in a single coefficient.
"""

from itertools import groupby
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxdro.bands.column.mass_bounds import SAME_EDGE
from cvxdro.bands.step_densities import StepDensities
from cvxdro.inputs import Array
from cvxdro.numerics import simplex
from cvxdro.numerics.polytope import slope_matrix
from cvxdro.tolerances import FLOAT_NOISE

NO_HEIGHT = 1e-13  # in units of the samples' spread: a density that is zero
THINNEST_PIECE = 1e-9  # of a cell


class Programs(NamedTuple):
    """Linear programs, one to an entry."""

    point: Array
    sense: Array  # -1 for the least height, +1 for the greatest
    inward: Array  # +1 if the mode lies to the right of the point, -1 if to the left
    cell: Array
    outer_share: Array  # how much of the cell lies on the point's outer side
    rise_until: Array  # edges; between them the heights are free
    fall_from: Array


def envelope(densities: StepDensities, points: Array, *, exact: bool) -> tuple[Array, Array]:
    """Return the band at positions on the line, for a smooth density.

    With `exact=False`, one program stands for all the modes and leaves the heights between the
    first and the last free. That can only widen the band, and is the same for a known mode.
    The lower density at a known mode is then the upper one: a table takes its neighbours' anyway.
    """
    nearest = densities.edges[densities.edge_index(points)]
    points = np.where(np.abs(points - nearest) <= SAME_EDGE, nearest, points)
    splits = densities.splits
    groups = [(s, s) for s in splits] if exact else [(splits[0], splits[-1])]
    parts = [
        _programs(densities, points, group, sense, inward)
        for group in groups
        for sense in (-1, 1)
        for inward in (-1, 1)
    ]
    programs = Programs(*map(np.concatenate, zip(*parts)))
    heights = _Heights(densities).solve(programs)

    least = programs.sense < 0
    lower, upper = np.full(len(points), np.inf), np.zeros(len(points))
    np.minimum.at(lower, programs.point[least], heights[least])
    np.maximum.at(upper, programs.point[~least], heights[~least])
    upper[_may_be_mode(densities, points)] = densities.cap
    if exact and np.isinf(lower).any():
        lower[np.isinf(lower)] = _Heights(densities).least_peak(splits[0])
    return np.clip(lower, 0.0, upper), np.minimum(upper, densities.cap)


def _may_be_mode(densities: StepDensities, points: Array) -> Array:
    low, high = densities.mode_range
    return (points >= low) & (points <= high)


def _programs(
    densities: StepDensities, points: Array, group: tuple[int, int], sense: int, inward: int
) -> Programs:
    """Return the programs for the points that have the mode on their `inward` side."""
    edges, (first, last) = densities.edges, group
    stated = edges[densities.edge_index(densities.modes)]
    if sense > 0:
        wanted = inward * (edges[first if inward > 0 else last] - points) > 0
        wanted &= ~_may_be_mode(densities, points)
    else:
        wanted = inward * (edges[last if inward > 0 else first] - points) >= 0
        wanted &= inward * (stated[1 if inward > 0 else 0] - points) > 0
    index = np.flatnonzero(wanted)
    # On an edge, the least height belongs to the outer cell and the greatest to the inner one.
    cell = np.searchsorted(edges, points[index], side="right" if sense * inward > 0 else "left") - 1
    cell = np.clip(cell, 0, len(edges) - 2)
    share = np.clip((points[index] - edges[cell]) / densities.widths[cell], 0.0, 1.0)
    same = np.ones_like(index)
    if inward > 0:
        shape = np.maximum(first, cell + 1), last * same
    else:
        shape = first * same, np.minimum(last, cell)
    return Programs(
        index, sense * same, inward * same, cell, share if inward > 0 else 1 - share, *shape
    )


class _Heights:
    """One model for all programs. Only its last column and its last two rows change.

    That column is the piece's height less that of the neighbour which the other piece follows.
    Heights are times the cell's width, which keeps them of the size of a mass.
    """

    def __init__(self, densities: StepDensities) -> None:
        self.widths, self.cap = densities.widths, densities.cap
        self.size = n = len(self.widths)
        spans, bounds = densities.known.spans(densities.edges)
        inside = (np.arange(n) >= spans[:, :1]) & (np.arange(n) < spans[:, 1:])
        slopes = slope_matrix(self.widths).toarray() if n > 1 else np.zeros((0, 1))
        matrix = np.pad(np.vstack([slopes, np.ones(n), inside]), ((0, 2), (0, 1)))
        rows = (
            np.r_[np.full(n - 1, far), 1.0, own, far, far]
            for far, own in zip((-np.inf, np.inf), bounds.T)
        )
        columns = np.r_[np.zeros(n), -np.inf], np.r_[np.minimum(self.cap * self.widths, 1), np.inf]
        self.highs = simplex.model(np.zeros(n + 1), columns, matrix, (next(rows), next(rows)))
        self.highs.setOptionValue("simplex_scale_strategy", 0)
        self._rows = len(matrix) - 2, len(matrix) - 1
        self._entries: tuple[dict[int, float], ...] = ({}, {})

    def _shape(self, rise_until: int, fall_from: int) -> None:
        for row in range(self.size - 1):
            low, high = 0 if row < rise_until - 1 else -np.inf, 0 if row >= fall_from else np.inf
            self.highs.changeRowBounds(row, low, high)

    def _set(self, costs: dict[int, float], *rows: dict[int, float]) -> None:
        dense = np.zeros(self.size + 1)
        dense[list(costs)] = list(costs.values())
        self.highs.changeColsCost(len(dense), np.arange(len(dense), dtype=np.int32), dense)
        for row, old, new in zip(self._rows, self._entries, rows):
            for column, entry in (dict.fromkeys(old, 0.0) | new).items():
                self.highs.changeCoeff(row, column, entry)
        self._entries = rows

    def _least(self) -> float:
        if not simplex.solved(self.highs):
            raise cp.SolverError(
                "HiGHS found no density within bounds that it had accepted before."
            )
        return self.highs.getObjectiveValue()

    def solve(self, programs: Programs) -> Array:
        _, sense, inward, cell, share, rise_until, fall_from = programs
        heights, keys = np.zeros(len(cell)), np.c_[sense, inward, rise_until, fall_from, cell]
        # At an end of the support the outer piece is empty, and nothing holds the density up.
        order = [k for k in np.lexsort([share, *keys.T[::-1]]) if sense[k] > 0 or share[k] > 0]
        shape = None
        for key, group in groupby(order, lambda k: keys[k].tolist()):
            if shape != key[2:4]:
                self._shape(*(shape := key[2:4]))
            rows = list(group)
            heights[rows] = self._in_one_cell(share[rows], *key) / self.widths[key[-1]]
        return heights

    def _in_one_cell(
        self, shares: Array, sense: int, inward: int, rise_until: int, fall_from: int, cell: int
    ) -> Array:
        """Return the bounds at several points of one cell.

        The shares are in rising order, and so are the heights.
        """
        outer, inner, n = cell - inward, cell + inward, self.size
        has_inner = inner < rise_until if inward > 0 else inner >= fall_from
        below, above = (
            {k: self.widths[cell] / self.widths[k]} if present else {}
            for k, present in ((outer, 0 <= outer < n), (inner, has_inner))
        )
        followed, limit = (below, above) if sense > 0 else (above, below)
        height = followed | {n: 1.0}
        ordered = height | {k: -entry for k, entry in limit.items()}
        self._set(
            {k: -sense * entry for k, entry in height.items()}, ordered, height | {cell: -1.0}
        )
        sides = (-np.inf, 0.0) if sense > 0 else (0.0, np.inf)
        self.highs.changeRowBounds(
            self._rows[0], *(sides if limit or sense < 0 else (-np.inf, np.inf))
        )
        self.highs.changeRowBounds(self._rows[1], *sides)

        def at(share: float) -> float:
            piece = max(1 - share if sense > 0 else share, THINNEST_PIECE)
            self.highs.changeCoeff(self._rows[1], n, piece)
            if sense < 0 and not has_inner:  # next to the peak, only the cap limits the inner piece
                room = min(self.cap * self.widths[cell] * (1 - piece), 1.0) if piece < 1 else 0.0
                self.highs.changeRowBounds(self._rows[1], -room, np.inf)
            return -sense * self._least()

        found = np.full(len(shares), at(shares[-1]))
        for k, share in enumerate(shares[:-1] if abs(found[-1]) > NO_HEIGHT else ()):
            found[k] = at(share)
            if found[k] >= found[-1] * (1 - FLOAT_NOISE):
                break
        return found

    def least_peak(self, split: int) -> float:
        """Return the least that the higher of the two cells beside a known mode can be."""
        cells = np.clip([split - 1, split], 0, self.size - 1).tolist()
        unit = self.widths[cells].min()
        self._shape(split, split)
        self._set({self.size: 1.0}, *({self.size: 1.0, k: -unit / self.widths[k]} for k in cells))
        for row in self._rows:
            self.highs.changeRowBounds(row, 0.0, np.inf)
        return self._least() / unit
