"""Sums of sparse matrices times stacked vectors, in few nodes: CVXPY's time grows with each."""

from collections.abc import Iterable, Iterator
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import runs


def from_rows(values: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> sp.csr_array:
    """Return a matrix from entries whose rows are in rising order, with no conversion."""
    return sp.csr_array((values, columns, np.searchsorted(rows, np.arange(shape[0] + 1))), shape)


def summed(terms: Iterable[tuple[sp.csr_array, Any]], n_points: int, start: Any) -> Any:
    """Return `start` plus, at each point, each matrix times its vector."""
    merged: dict[cp.Expression, Any] = {}
    for matrix, stacked in terms:
        if isinstance(stacked, np.ndarray):
            start = start + (matrix @ stacked.reshape(-1, n_points)).ravel()
            continue
        for folded, vector in _folded(_at_each_point(matrix, n_points), stacked):
            merged[vector] = folded + merged[vector] if vector in merged else folded
    products = [matrix @ vector for vector, matrix in merged.items()]
    return reduce(add, products if products and not np.any(start) else [*products, start])


def _at_each_point(matrix: sp.csr_array, n_points: int) -> sp.csr_array:
    """Return kron(matrix, I), without the overhead that dominates small models."""
    ends = matrix.indptr.repeat(n_points)
    rows, entries = runs(ends[:-n_points], ends[n_points:])
    height, width = np.multiply(matrix.shape, n_points)
    columns = matrix.indices[entries].astype(int) * n_points + rows % n_points
    return from_rows(matrix.data[entries], rows, columns, (height, width))


def _folded(matrix: sp.csr_array, vector: cp.Expression) -> Iterator[tuple[Any, cp.Expression]]:
    """Return products that add up to this one, with the vector's matrices multiplied in."""
    name = trees.kind(vector) if vector.is_affine() else None
    if name == "addexpression" and all(arg.shape == vector.shape for arg in vector.args):
        for arg in vector.args:
            yield from _folded(matrix, arg)
    elif name == "mulexpression" and sp.issparse(inner := _number(vector.args[0])):
        yield matrix @ inner, vector.args[1]
    else:
        yield matrix, vector


def _number(node: cp.Expression) -> Any:
    return node.value if isinstance(node, cp.Constant) else None
