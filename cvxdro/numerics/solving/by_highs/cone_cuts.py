"""Linear cuts that every point of a program's curved cones meets."""

from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.inputs import Array
from cvxdro.numerics.solving.cones import ConeProgram
from cvxdro.tolerances import ROUNDING, TINY


class ConeCuts:
    """Cuts on the slacks s = limits − matrix @ x.

    A second-order cone is written 2 u v ≥ ‖w‖², and split into Σ y_i ≤ u and 2 y_i v ≥ w_i². Each
    number r then gives the cut y_i ≥ r w_i − r² v / 2. That needs far fewer rounds than whole cuts.
    """

    def __init__(self, program: ConeProgram, x: cp.Expression) -> None:
        self._cones = cones = program.cones
        curved, self._cuts = slice(cones.n_flat, None), list[sp.csr_array]()
        sizes = np.array(cones.dims.soc, dtype=int)
        self._heads = np.cumsum(sizes) - sizes
        self._rotated = np.isin(self._heads + cones.n_flat, cones.heads)
        self._count, self._others = len(program.limits) - cones.n_flat, int(sizes.sum())
        in_w = np.ones(self._others, dtype=bool)
        in_w[self._heads], in_w[self._heads[self._rotated] + 1] = False, False
        self._w, self._cone = np.flatnonzero(in_w), np.repeat(np.arange(len(sizes)), sizes)[in_w]

        self._unknowns = cp.Variable(self._count + len(self._w))  # s, then y
        s, y = self._unknowns[: self._count], self._unknowns[self._count :]
        self._rows = [s == program.limits[curved] - sp.csr_array(program.matrix)[curved] @ x]
        # A cone that does not bind has only noise for its duals, so its signs must be stated.
        if (signed := self._others + _never_negative(cones.dims)).size:
            self._rows.append(s[signed] >= 0)
        if self._w.size:
            where = self._cone, np.arange(len(self._w))
            totals = sp.csr_array((np.ones(len(self._w)), where), (len(sizes), len(self._w)))
            u = cp.multiply(np.where(self._rotated, 1.0, 0.5), s[self._heads + self._rotated])
            self._rows += [totals @ y <= u, y >= 0, s[self._heads] >= 0]
            for r in (1.0, -1.0):
                self._add_split(r * ~self._rotated[self._cone] / np.sqrt(sizes[self._cone] - 1))

    def sizes(self, of_the_rows: Array) -> dict[cp.Variable, Array]:
        """Return the sizes of its own variables, given that of each of the program's rows."""
        slacks = of_the_rows[self._cones.n_flat :]
        slacks = np.where(
            slacks > 0, slacks, self._cones.largest(of_the_rows)[self._cones.n_flat :]
        )
        shares = slacks[self._heads + self._rotated][self._cone]
        return {self._unknowns: np.r_[slacks, shares]}

    def constraints(self) -> list[cp.Constraint]:
        cuts = [sp.vstack(self._cuts) @ self._unknowns >= 0] if self._cuts else []
        return self._rows + cuts

    def add(self, duals: Array) -> None:
        """Add the cuts from the dual values of all the program's rows."""
        z = np.nan_to_num(self._cones.rotated(duals)[self._cones.n_flat :])
        if self._w.size:
            lengths = np.sqrt(np.bincount(self._cone, z[self._w] ** 2, len(self._heads)))
            of_u = np.where(self._rotated, z[self._heads + self._rotated], lengths)
            self._add_split(-z[self._w] / np.where(of_u > 0, of_u, np.inf)[self._cone])
        self._add_whole(z[self._others :])

    def _add_whole(self, z: Array) -> None:
        """Add one cut zᵀs ≥ 0 for each cone that is not of second order."""
        if z.size:
            z, cone = _inside_the_dual_cones(z, self._cones.dims), self._cones.of_row[-len(z) :]
            cone, sizes = cone - cone[0], np.full(cone[-1] - cone[0] + 1, TINY)
            np.maximum.at(sizes, cone, np.abs(z))
            where = cone, np.arange(self._others, self._count)
            self._cuts.append(
                sp.csr_array((z / sizes[cone], where), (len(sizes), self._unknowns.size))
            )

    def separate(self) -> None:
        """Add the cuts that the last solution breaks most."""
        s = self._unknowns.value
        self._add_whole(-s[self._others : self._count])
        if self._w.size:
            lengths = np.sqrt(np.bincount(self._cone, s[self._w] ** 2, len(self._heads)))
            u, v = s[self._heads + self._rotated], s[self._heads]
            # The point on the cone with this w, and with the same difference of u and v.
            on_the_cone = (np.hypot(u - v, np.sqrt(2) * lengths) - (u - v)) / 2
            v = np.where(self._rotated, on_the_cone, lengths)
            self._add_split(s[self._w] / np.where(v > 0, v, np.inf)[self._cone])

    def _add_split(self, r: Array) -> None:
        kept = np.flatnonzero(np.abs(r) > ROUNDING * np.abs(r).max())
        r, columns = r[kept], [self._count + kept, self._w[kept], self._heads[self._cone[kept]]]
        where = np.tile(np.arange(len(r)), 3), np.concatenate(columns)
        entries = np.r_[np.ones(len(r)), -r, r**2 / 2]
        if kept.size:
            self._cuts.append(sp.csr_array((entries, where), (len(r), self._unknowns.size)))


def _never_negative(dims: Any) -> Array:
    """Return the rows of semidefinite, exponential and power cones that cannot be negative."""
    diagonals = [np.equal(*np.tril_indices(n)) for n in dims.psd]
    others = [[False, True, True]] * dims.exp + [[True, True, False]] * len(dims.p3d)
    return np.flatnonzero(np.concatenate([[], *diagonals, *others]))


def _inside_the_dual_cones(z: Array, dims: Any) -> Array:
    """Return duals of semidefinite, exponential and power cones that give valid cuts."""
    z, start = z.copy(), 0
    for n in dims.psd:
        rows, columns = np.tril_indices(n)
        scale, matrix = np.where(rows == columns, 1.0, np.sqrt(2)), np.zeros((n, n))
        matrix[rows, columns] = z[start : start + len(rows)] / scale
        values, vectors = np.linalg.eigh(matrix)
        matrix = (vectors * np.maximum(values, 0.0)) @ vectors.T
        z[start : start + len(rows)], start = scale * matrix[rows, columns], start + len(rows)
    exponential, power = np.split(z[start:].reshape(-1, 3), [dims.exp])
    u, v, w = exponential.T
    with np.errstate(all="ignore"):
        u[:] = np.where((u < 0) & (v / u < -np.log(TINY)), u, 0.0)
        w[:] = np.maximum(w, np.where(u < 0, -u * np.exp(v / u - 1), 0.0))
    v[:] = np.where(u < 0, v, np.maximum(v, 0.0))
    power[:, :2], a = np.maximum(power[:, :2], 0.0), np.array(dims.p3d, dtype=float)
    most = (power[:, 0] / a) ** a * (power[:, 1] / (1 - a)) ** (1 - a)
    power[:, 2] = np.clip(power[:, 2], -most, most)
    return z
