"""Row and column scales that make a conic program independent of the user's units."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array

SWEEPS = 24
NEGLIGIBLE = 1e-3


def cone_of_row(dims: Any) -> Array:
    """A label for each row. Rows of one curved cone must share their scale."""
    sizes = [*dims.soc, *(n * (n + 1) // 2 for n in dims.psd), *[3] * (dims.exp + len(dims.p3d))]
    sizes += [len(powers) + 1 for powers in getattr(dims, "pnd", [])]
    counts = np.r_[np.ones(dims.zero + dims.nonneg), sizes].astype(int)
    return np.repeat(np.arange(len(counts)), counts)


def typical(values: Array) -> float:
    """A size near the top of the entries, unmoved by one huge bound."""
    sizes = np.abs(values[(values != 0) & np.isfinite(values)])
    rank = int(0.9 * (sizes.size - 1) + 0.5)
    return float(np.partition(sizes, rank)[rank]) if sizes.size else 1.0


def column_scales(
    matrix: sp.sparray, cones: Array, pinned: dict[int, float], negligible: float = NEGLIGIBLE
) -> Array:
    """Scales that bring the entries closest to 1 in logarithm (Curtis and Reid, 1972)."""
    logs = abs(sp.csc_array(matrix))
    logs.eliminate_zeros()
    # A column of data may fade to nothing, and its faint end must not pull the scale along.
    for column in np.flatnonzero(np.diff(logs.indptr) >= 10):
        entries = logs.data[logs.indptr[column] : logs.indptr[column + 1]]
        np.maximum(entries, negligible * typical(entries), out=entries)
    n_cones, n_columns = int(cones.max(initial=-1)) + 1, logs.shape[1]
    owner, counts = cones[logs.indices], np.diff(logs.indptr)
    pattern = sp.csc_array((np.ones(logs.nnz), owner, logs.indptr), shape=(n_cones, n_columns))
    entries = np.log(logs.data)
    cone_sums = np.bincount(owner, entries, n_cones)
    cone_counts = np.maximum(np.bincount(owner, minlength=n_cones), 1)
    column_sums = np.bincount(np.repeat(np.arange(n_columns), counts), entries, n_columns)
    held, held_logs = list(pinned), np.log(list(pinned.values()))
    rows, transposed = np.zeros(n_cones), pattern.T
    for _ in range(SWEEPS):
        columns = -(column_sums + transposed @ rows) / np.maximum(counts, 1)
        columns[held] = held_logs
        rows = -(cone_sums + pattern @ columns) / cone_counts
    return np.exp(columns)


def row_scales(matrix: sp.csc_array, cones: Array, at_least: Array | None = None) -> Array:
    """Scales that make the largest entry of each cone's rows 1."""
    largest = np.zeros(int(cones.max(initial=-1)) + 1)
    np.maximum.at(largest, cones[matrix.indices], np.abs(matrix.data))
    if at_least is not None:
        np.maximum.at(largest, cones, at_least)
    return 1 / np.where(largest > 0, largest, 1.0)[cones]


def scaled(matrix: sp.csc_array, rows: Array | None, columns: Array | None) -> sp.csc_array:
    data = matrix.data
    if rows is not None:
        data = data * rows[matrix.indices]
    if columns is not None:
        data = data * np.repeat(columns, np.diff(matrix.indptr))
    return sp.csc_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)
