"""A conic program as matrices, and the changes of scale that its cones allow."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array


class Cones:
    """The cones of a program's rows, in Clarabel's order.

    Rows of one curved cone must share their scale. CVXPY writes x^2 <= t as a second-order cone
    on (1 + t, 1 - t, 2 x), which ties t to the size of 1 whatever its units. In the *rotated* rows
    (u, v, w), with 2 u v >= |w|^2, u may grow as v shrinks. `tilt` holds such free exponents.
    """

    def __init__(self, dims: Any, matrix: sp.sparray, limits: Array) -> None:
        self.dims, self.n_flat = dims, dims.zero + dims.nonneg
        triangles = [n * (n + 1) // 2 for n in dims.psd]
        sizes = np.r_[np.ones(self.n_flat), dims.soc, triangles, [3] * (dims.exp + len(dims.p3d))]
        self.of_row = np.repeat(np.arange(len(sizes)), sizes.astype(int))
        self.count, self.tilt = len(sizes), np.zeros(len(limits))
        self.symmetric = not (dims.exp or dims.p3d)  # whether none is exponential or a power
        self.inequalities = (self.of_row >= dims.zero) & (self.of_row < self.n_flat)
        starts = (np.cumsum(sizes) - sizes).astype(int)
        powers, exponents = starts[len(sizes) - len(dims.p3d) :], np.array(dims.p3d, dtype=float)
        self.tilt[powers], self.tilt[powers + 1] = 1 - exponents, -exponents

        heads = starts[self.n_flat :][: len(dims.soc)][np.array(dims.soc) > 1]
        if heads.size:
            rows = sp.hstack([matrix, sp.csc_array(limits[:, None])], format="csr")
            first, second = rows[heads], rows[heads + 1]
            either = (abs(first) + abs(second)).astype(bool).sum(axis=1)
            alike = (abs(first) != abs(second)).sum(axis=1) < either
            heads = heads[np.ravel(alike)]
        self.heads, self.powers = heads, powers
        later = np.split(starts[self.n_flat + len(dims.soc) :], [len(dims.psd)])
        self._matrices, self.exponentials = later[0], later[1][: dims.exp]
        self.tilt[heads], self.tilt[heads + 1] = 1.0, -1.0

    @cached_property
    def _rotation(self) -> sp.csr_array:
        size, heads = len(self.of_row), self.heads
        diagonal = np.ones(size)
        diagonal[heads], diagonal[heads + 1] = np.sqrt(0.5), -np.sqrt(0.5)
        across = sp.csr_array((np.full(len(heads), np.sqrt(0.5)), (heads, heads + 1)), (size, size))
        return sp.csr_array(sp.diags_array(diagonal) + across + across.T)

    def rotated(self, rows: Any) -> Any:
        """Return a vector or a matrix with its rotated cones' first two rows mixed.

        It undoes itself.
        """
        if not self.heads.size:
            return rows
        if sp.issparse(rows):
            return sp.csc_array(self._rotation @ rows)
        first, second, mixed = rows[self.heads], rows[self.heads + 1], np.array(rows)
        mixed[self.heads] = np.sqrt(0.5) * (first + second)
        mixed[self.heads + 1] = np.sqrt(0.5) * (first - second)
        return mixed

    @cached_property
    def share_a_unit(self) -> Array:
        """Which rows are in a plain second-order cone. In any other, each has a unit of its own."""
        in_one = (self.of_row >= self.n_flat) & (self.of_row < self.n_flat + len(self.dims.soc))
        return in_one & ~np.isin(self.of_row, self.of_row[self.heads])

    def semidefinite(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield the program's rows for each such cone, with their places in its matrix."""
        for start, size in zip(self._matrices, self.dims.psd):
            columns, rows = np.tril_indices(size)  # the upper triangle, column by column
            yield start + np.arange(len(rows)), rows, columns

    def on_a_face(self, ray: Array, dual: bool) -> Array:
        """Return a vector of the cones, or their duals, that is still in them with its zeros.

        An entry can be too small to keep, and yet be what holds another up: in 2 u v >= |w|^2, a v
        of zero leaves no room for w. Such other entries become zero too.
        """
        ray, heads, powers = np.array(ray), self.heads, self.powers
        fallen = heads[(ray[heads] == 0) | (ray[heads + 1] == 0)]
        kept = ray[fallen], ray[fallen + 1]
        ray[np.isin(self.of_row, self.of_row[fallen])] = 0.0
        ray[fallen], ray[fallen + 1] = kept

        for entries, rows, columns in self.semidefinite():
            has_diagonal = ray[entries[rows == columns]] != 0
            ray[entries] *= has_diagonal[rows] & has_diagonal[columns]

        ray[powers + 2] *= (ray[powers] != 0) & (ray[powers + 1] != 0)
        # The cone is y exp(x / y) <= z. Its dual is much the same, with (x, y) = (-v, -u).
        x, y, z = (self.exponentials + offset for offset in ((1, 0, 2) if dual else (0, 1, 2)))
        ray[y] *= ray[z] != 0
        ray[x] *= (ray[y] != 0) | ((ray[x] > 0) == dual)
        return ray

    def largest(self, values: Array) -> Array:
        """Return, for each row, the largest value in its cone."""
        if self.count == len(values):
            return values
        found = np.zeros(self.count)
        np.maximum.at(found, self.of_row, values)
        return found[self.of_row]


@dataclass(frozen=True)
class ConeProgram:
    """Minimise offset + costs @ x + x @ quadratic @ x / 2 with limits - matrix @ x in the cones.

    The rows are the rotated ones.
    """

    matrix: sp.csc_array
    limits: Array
    costs: Array
    quadratic: sp.csc_array
    cones: Cones
    offset: float = 0.0

    @classmethod
    def from_data(cls, data: dict[str, Any], offset: float = 0.0) -> "ConeProgram":
        """Return the program in what CVXPY's `get_problem_data` gives."""
        matrix, limits, costs = sp.csc_array(data["A"]), data["b"], data["c"]
        matrix.eliminate_zeros()
        cones = Cones(data["dims"], matrix, limits)
        quadratic = sp.csc_array(data.get("P", (len(costs), len(costs))))
        return cls(cones.rotated(matrix), cones.rotated(limits), costs, quadratic, cones, offset)

    @property
    def linear(self) -> bool:
        return self.cones.n_flat == len(self.limits) and not self.quadratic.nnz

    @property
    def has_objective(self) -> bool:
        return bool(self.costs.any() or self.quadratic.nnz)

    def mapped(self, change: sp.sparray) -> "ConeProgram":
        """Return the same program, after a change of its rows that maps each cone onto itself."""
        return replace(self, matrix=sp.csc_array(change @ self.matrix), limits=change @ self.limits)

    def without_objective(self) -> "ConeProgram":
        return replace(self, costs=0 * self.costs, quadratic=sp.csc_array(self.quadratic.shape))
