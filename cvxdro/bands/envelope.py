"""The least and the greatest height of a unimodal density at given points.

Each height is a linear program in the cumulative masses at the cells' edges. The point cuts its
cell into an outer piece, away from the mode, and an inner one. One more variable stands for the
height of the piece in question; the other piece takes the extreme that its neighbour allows. So
all programs share their cells, and many are stacked into one block-diagonal CVXPY problem.
"""

import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.bands.column.mass_bounds import SAME_EDGE
from cvxdro.bands.step_densities import StepDensities
from cvxdro.inputs import Array
from cvxdro.numerics.polytope import differences, neighbours, slope_matrix

ROWS_PER_STACK = 6000
TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-11, "tol_feas": 1e-10}
# Quickest first. The simplex method copes where the polytope has almost no interior.
SOLVERS = (
    (cp.CLARABEL, TIGHT | {"iterative_refinement_enable": False}),
    (cp.CLARABEL, TIGHT),
    (cp.HIGHS, {"primal_feasibility_tolerance": 1e-9, "dual_feasibility_tolerance": 1e-9}),
)


class Programs(NamedTuple):
    """Linear programs, one to an entry."""

    point: Array
    sense: Array  # -1 for the least height, +1 for the greatest
    inward: Array  # +1 if the mode lies to the right of the point, -1 if to the left
    cell: Array
    outer_share: Array  # how much of the cell lies on the point's outer side
    rise_until: Array  # edges; between them the heights are free
    fall_from: Array

    def take(self, rows: Array | slice) -> "Programs":
        return Programs(*(column[rows] for column in self))


def envelope(densities: StepDensities, points: Array, *, exact: bool) -> tuple[Array, Array]:
    """The band at positions on the line, for a smooth density.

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
    heights = _Stacker(densities).solve(programs)

    least = programs.sense < 0
    lower, upper = np.full(len(points), np.inf), np.zeros(len(points))
    np.minimum.at(lower, programs.point[least], heights[least])
    np.maximum.at(upper, programs.point[~least], heights[~least])
    upper[_may_be_mode(densities, points)] = densities.cap
    if exact and np.isinf(lower).any():
        lower[np.isinf(lower)] = _least_peak(densities)
    return np.clip(lower, 0.0, upper), np.minimum(upper, densities.cap)


def _may_be_mode(densities: StepDensities, points: Array) -> Array:
    low, high = densities.mode_range
    return (points >= low) & (points <= high)


def _programs(
    densities: StepDensities, points: Array, group: tuple[int, int], sense: int, inward: int
) -> Programs:
    """The programs for the points that have the mode on their `inward` side."""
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


class _Stacker:
    """The rows that the programs choose from, as `rows @ cumulative masses <= limits`."""

    def __init__(self, densities: StepDensities) -> None:
        self.widths, self.cap = densities.widths, densities.cap
        self.n_cells = n = len(self.widths)
        spans, bounds = densities.known.spans(densities.edges)
        spans = spans.astype(int)
        self.masses = differences(neighbours(n + 1), n + 1)
        spanned, slopes = differences(spans, n + 1), slope_matrix(self.widths) @ self.masses
        self.rows = sp.vstack(
            [spanned, -spanned, -slopes, slopes, -self.masses, self.masses], format="csr"
        )
        caps = np.minimum(self.cap * self.widths, 1.0)
        self.limits = np.r_[bounds[:, 1], -bounds[:, 0], np.zeros(3 * n - 2), caps]
        self.binding_spans = np.r_[bounds[:, 1] < 1, bounds[:, 0] > 0]

    def shared_rows(self, rise_until: Array, fall_from: Array) -> tuple[sp.csr_array, Array]:
        rise, fall, cells = rise_until[:, None], fall_from[:, None], np.arange(self.n_cells)
        near_peak = (cells >= rise - 1) & (cells <= fall)
        used = np.hstack(
            [
                np.tile(self.binding_spans, (len(rise), 1)),
                cells[:-1] < rise - 1,
                cells[:-1] >= fall,
                (near_peak & (rise < fall)) | (cells == 0) | (cells == self.n_cells - 1),
                near_peak & (self.cap * self.widths < 1),
            ]
        )
        program, row = np.nonzero(used)
        return _place(self.rows[row], program, len(rise)), self.limits[row]

    def solve(self, programs: Programs) -> Array:
        heights = np.zeros(len(programs.point))
        # At an end of the support the outer piece is empty, and nothing holds the density up.
        needed = np.flatnonzero((programs.sense > 0) | (programs.outer_share > 0))
        size = max(1, ROWS_PER_STACK // (int(self.binding_spans.sum()) + self.n_cells))
        for start in range(0, len(needed), size):
            rows = needed[start : start + size]
            heights[rows] = self._solve_stack(programs.take(rows))
        return heights

    def _solve_stack(self, programs: Programs) -> Array:
        _, sense, inward, cell, share, rise_until, fall_from = programs
        count, width = len(cell), self.widths[cell]
        outer, inner = cell - inward, cell + inward
        has_outer = (outer >= 0) & (outer < self.n_cells)
        has_inner = np.where(inward > 0, inner < rise_until, inner >= fall_from)

        def scaled_mass(neighbour: Array, present: Array, factor: Array) -> sp.csr_array:
            """`factor` times the mass that the cell would have at its neighbour's height."""
            neighbour = np.where(present, neighbour, cell)
            weights = present * factor * width / self.widths[neighbour]
            return sp.csr_array(sp.diags_array(weights) @ self.masses[neighbour])

        # The variable is the piece's height times `unit`, which keeps it of the size of a mass.
        greatest = sense > 0
        piece = np.where(greatest, 1 - share, share)
        stretch = np.where(greatest & ~has_inner, piece, 1.0)
        unit = width * stretch
        # Next to the peak, the inner piece's limit is the cap, or nothing at all.
        capped = ~greatest & ~has_inner & (piece < 1)
        room = np.zeros(count)
        room[capped] = np.minimum(self.cap * width[capped] * (1 - piece[capped]), 1.0)
        order = scaled_mass(
            np.where(greatest, inner, outer), np.where(greatest, has_inner, has_outer), stretch
        )
        rest = scaled_mass(
            np.where(greatest, outer, inner), np.where(greatest, has_outer, has_inner), 1 - piece
        )
        ordered = np.flatnonzero(~greatest | has_inner)
        every, signs = np.arange(count), sp.diags_array(sense.astype(float))

        shared, limits = self.shared_rows(rise_until, fall_from)
        matrix = sp.block_array(
            [
                [shared, None],
                [_place(-signs @ order, every, count)[ordered], signs.tocsr()[ordered]],
                [
                    _place(signs @ (rest - self.masses[cell]), every, count),
                    sp.diags_array(sense * piece / stretch),
                ],
            ]
        )
        limits = np.r_[limits, np.zeros(len(ordered)), room]
        return self.minimise(matrix, limits, -sense) / unit

    def minimise(self, matrix: sp.sparray, limits: Array, objective: Array) -> Array:
        """The best values of the last columns, one for each program."""
        count = len(objective)
        position = np.r_[np.tile(np.arange(self.n_cells + 1), count), np.full(count, -1)]
        matrix = sp.csc_array(matrix)
        # The cumulative mass is 0 at the first edge and 1 at the last.
        limits = limits - matrix @ (position == self.n_cells)
        matrix = matrix[:, np.flatnonzero((position != 0) & (position != self.n_cells))]
        unknowns = cp.Variable(matrix.shape[1])
        costs = np.r_[np.zeros(matrix.shape[1] - count), objective]
        problem = cp.Problem(cp.Minimize(costs @ unknowns), [matrix @ unknowns <= limits])
        for solver, options in SOLVERS:
            try:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", UserWarning)
                    problem.solve(solver=solver, warm_start=False, **options)
            except (cp.SolverError, ValueError):  # the latter for a status that CVXPY lacks
                continue
            if problem.status == cp.OPTIMAL:
                return unknowns.value[-count:]
        raise cp.SolverError(f"The band's linear programs ended as {problem.status}.")


def _least_peak(densities: StepDensities) -> float:
    """At a known mode: the least that the higher of the two neighbouring cells can be."""
    stacker, split = _Stacker(densities), np.array(densities.splits[:1])
    shared, limits = stacker.shared_rows(split, split)
    cells = np.unique(np.clip(np.r_[split - 1, split], 0, stacker.n_cells - 1))
    unit = stacker.widths[cells].min()
    heights = sp.diags_array(unit / stacker.widths[cells]) @ stacker.masses[cells]
    matrix = sp.block_array([[shared, None], [heights, sp.csr_array(-np.ones((len(cells), 1)))]])
    return stacker.minimise(matrix, np.r_[limits, np.zeros(len(cells))], np.ones(1))[0] / unit


def _place(rows: sp.sparray, program: Array, count: int) -> sp.csr_array:
    """Move each row into the columns of its program."""
    rows = sp.csr_array(rows)
    size = rows.shape[1]
    columns = rows.indices + size * np.repeat(program, np.diff(rows.indptr))
    return sp.csr_array((rows.data, columns, rows.indptr), shape=(rows.shape[0], size * count))
