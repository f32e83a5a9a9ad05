"""Row and column scales that make a conic program independent of the user's units."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph, linalg

from cvxdro.inputs import Array
from cvxdro.numerics.solving.cones import ConeProgram, Cones
from cvxdro.tolerances import ROUNDING, TINY

CONVERGED = 1e-3  # the residual of the logarithms at which balancing stops
RIDGE = 1e-9  # scaling all columns alike changes nothing, so without this the system is singular
SWEEPS = 24
NEGLIGIBLE = 1e-3
NOISE = 1e-6  # of the largest entry in its row, and in its column
SKEWED = 1e-5
FAR = 100.0


class Scales(NamedTuple):
    """A size for each variable, and for each row the factor that its cone's tilt asks for."""

    columns: Array
    tilts: Array


def typical(values: Array, share: float = 0.9) -> float:
    """Return a size near the top of the entries, unmoved by one huge bound."""
    sizes = np.abs(values[(values != 0) & np.isfinite(values)])
    rank = int(share * (sizes.size - 1) + 0.49)
    return float(np.partition(sizes, rank)[rank]) if sizes.size else 1.0


def balanced(
    matrix: sp.sparray, cones: Cones, pinned: dict[int, float], negligible: float = NEGLIGIBLE
) -> Scales:
    """Return scales that bring the entries closest to 1 in logarithm (Curtis and Reid, 1972)."""
    logs = abs(sp.csc_array(matrix))
    logs.eliminate_zeros()
    # A column of data may fade to nothing, and its faint end must not pull the scale along.
    for column in np.flatnonzero(np.diff(logs.indptr) >= 10):
        entries = logs.data[logs.indptr[column] : logs.indptr[column + 1]]
        flat = logs.indices[logs.indptr[column] : logs.indptr[column + 1]] < cones.n_flat
        np.maximum(entries, negligible * typical(entries[flat]) * flat * flat.any(), out=entries)
    (n_rows, n_columns), counts, entries = logs.shape, np.diff(logs.indptr), np.log(logs.data)
    pattern = sp.csc_array((np.ones(logs.nnz), logs.indices, logs.indptr), shape=logs.shape)
    in_row, row_sums = (np.bincount(logs.indices, w, n_rows) for w in (None, entries))
    column_sums = np.bincount(np.repeat(np.arange(n_columns), counts), entries, n_columns)

    def per_cone(values: Array) -> Array:
        if cones.count == n_rows:
            return values
        return np.bincount(cones.of_row, values, cones.count)[cones.of_row]

    in_cone, tilted = np.maximum(per_cone(in_row), 1), cones.tilt.any()
    centred = cones.tilt - per_cone(in_row * cones.tilt) / in_cone
    inertia = np.maximum(per_cone(in_row * centred**2), ROUNDING)

    def best_rows(sums: Array) -> tuple[Array, Array | float]:
        tilts = -per_cone(centred * sums) / inertia if tilted else 0.0
        return tilts * centred - per_cone(sums) / in_cone, tilts

    # Least squares in the columns, with the rows always at their best.
    columns, free, transposed = np.zeros(n_columns), 1 / np.maximum(counts, 1), pattern.T
    columns[list(pinned)], free[list(pinned)] = np.log(list(pinned.values())), 0.0
    rows = best_rows(row_sums + pattern @ columns)[0]
    residual = -(column_sums + counts * columns + transposed @ rows)
    root = np.sqrt(free)  # it preconditions the system, and keeps the pinned columns out of it

    def product(steps: Array) -> Array:
        moves = root * steps
        return root * (counts * moves + transposed @ best_rows(pattern @ moves)[0]) + RIDGE * steps

    system = linalg.LinearOperator((n_columns, n_columns), product, dtype=float)
    sweeps = SWEEPS * (3 if tilted else 1)
    columns += root * linalg.cg(system, root * residual, rtol=0, atol=CONVERGED, maxiter=sweeps)[0]
    tilts = best_rows(row_sums + pattern @ columns)[1] * cones.tilt
    return Scales(np.exp(np.clip(columns, -200, 200)), np.exp(np.clip(tilts, -200, 200)))


def natural_scales(
    program: ConeProgram, negligible: float = NEGLIGIBLE, *, all_bind: bool = False
) -> Scales:
    """Return scales from the limits that x = 0 does not meet, or from all if they `all_bind`.

    A bound that it does meet may be slack by any amount, so it says nothing of the size of x.
    """
    counted = np.isfinite(program.limits) if all_bind else forcing(program)
    limits = np.abs(np.where(counted, program.limits, 0.0))
    # Most may be another solve's rounding. A scale that is too small for the rest would pass the
    # check of the answer, and one that is too large does not.
    if not all_bind and typical(limits) < SKEWED * limits.max(initial=0.0):
        limits = np.maximum(limits, negligible * limits.max() * (limits > 0))
    matrix = sp.hstack([program.matrix, sp.csc_array(limits[:, None])], format="csc")
    matrix, (columns, tilts) = _balanced_without_noise(matrix, program.cones, negligible)
    columns = columns[:-1] / columns[-1]

    # Variables that no such limit reaches take the size at which they cost as much as the rest.
    count, group = csgraph.connected_components(_links(matrix, program.cones), directed=False)
    group, forced = group[: len(columns)], group[len(columns)]
    highest_cost, stiffest = np.zeros((2, count))
    np.maximum.at(highest_cost, group, np.abs(program.costs) * columns)
    np.maximum.at(stiffest, group, program.quadratic.diagonal() * columns**2)
    level = max(highest_cost[forced], stiffest[forced]) or typical(highest_cost)
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.where(stiffest > 0, highest_cost / stiffest, level / highest_cost)
    growth[(np.arange(count) == forced) | (highest_cost == 0)] = 1.0
    return Scales(columns * growth[group], tilts)


def _balanced_without_noise(
    matrix: sp.csc_array, cones: Cones, negligible: float
) -> tuple[sp.csc_array, Scales]:
    """Return the entries that count, and their scales. The last column holds the limits.

    A cash column less its mean is rounding. Taken for data, it makes its variable's scale so large
    that the rest of a budget is lost beside it. But tiny entries may also be data in other units,
    so they are left out only if fewer of the others are lost then.
    """
    scales, sizes = balanced(matrix, cones, {}, negligible), np.abs(matrix.data)
    column = np.repeat(np.arange(matrix.shape[1]), np.diff(matrix.indptr))
    in_row, in_column = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
    of_a_variable = column < matrix.shape[1] - 1
    np.maximum.at(in_row, matrix.indices, sizes * of_a_variable)
    np.maximum.at(in_column, column, sizes * of_a_variable)
    is_noise = sizes < NOISE * np.minimum(in_row[matrix.indices], in_column[column])
    if not is_noise.any():
        return matrix, scales
    clean = matrix.copy()
    clean.data[is_noise] = 0.0
    clean.eliminate_zeros()

    def lost(by: Scales) -> int:
        return int(
            np.sum(np.abs(scaled(clean, row_scales(matrix, cones, by), by.columns).data) < NOISE)
        )

    if lost(scales) and lost(other := balanced(clean, cones, {}, negligible)) < lost(scales):
        return clean, other
    return matrix, scales


def forcing(program: ConeProgram) -> Array:
    return (program.limits != 0) & ~(program.cones.inequalities & (program.limits > 0))


def _links(matrix: sp.csc_array, cones: Cones) -> sp.csr_array:
    """Return the graph that joins each column to the cones that it enters."""
    n = matrix.shape[1]
    starts = np.r_[matrix.indptr, np.full(cones.count, matrix.nnz)]
    entries = np.ones(matrix.nnz), n + cones.of_row[matrix.indices], starts
    return sp.csr_array(entries, shape=(n + cones.count,) * 2)


def row_scales(
    matrix: sp.csc_array, cones: Cones, scales: Scales, at_least: Array | float = 0.0
) -> Array:
    """Return scales that make the largest entry of each cone's rows 1, or `at_least` if that is
    more.
    """
    largest = np.zeros(matrix.shape[0])
    np.maximum.at(largest, matrix.indices, np.abs(scaled(matrix, None, scales.columns).data))
    largest = cones.largest(scales.tilts * np.maximum(largest, at_least))
    return scales.tilts / np.where(largest > 0, largest, 1.0)


def sized(program: ConeProgram, scales: Scales, slack: Array, share: float | None) -> Scales:
    """Return the scales, grown until the limits are near 1.

    The forcing ones, or a `share` of all.
    """
    sizes = np.abs(slack) * row_scales(program.matrix, program.cones, scales)
    in_use = np.bincount(program.matrix.indices, minlength=len(slack)) > 0
    pushing = (sizes > 0) & ~(program.cones.inequalities & (slack > 0))
    pushing &= program.cones.largest(1.0 * in_use) > 0
    if share is None and pushing.any():
        size = max(typical(sizes[pushing]), NEGLIGIBLE * sizes[pushing].max())
    elif share is None and program.quadratic.nnz:
        size = min(1.0, typical(sizes[in_use], 0.5))
    else:
        size = typical(sizes[in_use], 0.5 if share is None else share)
    return Scales(scales.columns * size, scales.tilts)


def scaled(matrix: sp.csc_array, rows: Array | None, columns: Array | None) -> sp.csc_array:
    data = matrix.data
    if rows is not None:
        data = data * rows[matrix.indices]
    if columns is not None:
        data = data * np.repeat(columns, np.diff(matrix.indptr))
    return sp.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def rows_for(program: ConeProgram, scales: Scales, slack: Array) -> Array:
    """Return row scales, with far-off bounds drawn in.

    A solver's tolerances follow its largest limit.
    """
    rows = row_scales(program.matrix, program.cones, scales)
    empty = program.cones.largest(np.bincount(program.matrix.indices, minlength=len(rows)) * 1.0)
    rows = np.where((empty == 0) & (slack < 0), -1 / np.minimum(slack, -TINY), rows)
    rows[program.cones.n_flat :] = np.where(empty == 0, 1.0, rows)[program.cones.n_flat :]
    far = program.cones.inequalities & np.isfinite(slack) & (rows * slack > FAR)
    rows[far] = FAR / slack[far]
    return rows
