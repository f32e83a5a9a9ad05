"""A region given by DCP constraints. Its support function is the dual of their conic form."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro import cvxpy_internals
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import Pieces, picking
from cvxdro.numerics.regions import Region
from cvxdro.numerics.solving import conic, scaling
from cvxdro.numerics.solving.cones import ConeProgram

AT_ZERO = 1e-6  # of the point's size: a smaller entry is a solver's error
ON_A_WALL = 1e-13  # of a row's terms at the anchor: a smaller slack is rounding


def nearest_point(variable: cp.Variable, constraints: Sequence[cp.Constraint]) -> Array | None:
    """Return about the value nearest the origin that the constraints allow, or None.

    It is rounded, so that its distance to a wall is either nil or more than a solver's error.
    """
    rows = [cvxpy_internals.renewed(row, row.args) for row in constraints]
    problem = cp.Problem(cp.Minimize(cp.norm1(variable)), rows)
    with cvxpy_internals.restoring(problem.variables()):
        unit = conic.solve(problem, ignore_dpp=True).unit
        if problem.status not in conic.OPTIMAL:
            return None
        point = np.array([float(f"{entry:.4g}") for entry in np.ravel(variable.value)])
    return (point * (np.abs(point) > AT_ZERO * max(unit, *np.abs(point)))).reshape(variable.shape)


class ConicForm(NamedTuple):
    """A region as limits - matrix @ move in some cones, for a move away from its anchor."""

    transposed: sp.csr_array  # of the matrix
    limits: Array
    dims: Any
    columns: Array  # those of the region's own variables


class ConicRegion(Region):
    """The entries of `variables`, in C order. Any other variable in the constraints is free."""

    def __init__(
        self,
        variables: Sequence[cp.Variable],
        constraints: Sequence[cp.Constraint],
        find_anchor: Callable[[], Array],
    ) -> None:
        self.variables, self.constraints = variables, list(constraints)
        self._find_anchor = find_anchor

    @cached_property
    def anchor(self) -> Array:  # type: ignore[override]
        return self._find_anchor()

    def _form(self) -> ConicForm:
        """Return the conic form at the parameters' present values."""
        total = sum(cp.sum(variable) for variable in self.variables)
        problem = cp.Problem(cp.Minimize(total), self.constraints)
        compiled = cvxpy_internals.for_clarabel(problem, ignore_dpp=True)
        program, variables = ConeProgram.from_data(compiled.data), self.variables
        columns, cones = cvxpy_internals.columns_of(compiled, variables), program.cones
        shift = program.matrix[:, columns]
        limits = program.limits - shift @ self.anchor.ravel()
        limits *= np.abs(limits) > ON_A_WALL * (abs(shift) @ np.abs(self.anchor.ravel()))
        # Rows are brought to one size, so that the dual variables are in the cost's units.
        both = sp.hstack([program.matrix, sp.csc_array(limits[:, None])], format="csc")
        scales = scaling.balanced(both, cones, {both.shape[1] - 1: 1.0})
        rows = scaling.row_scales(both, cones, scales)
        matrix = cones.rotated(scaling.scaled(program.matrix, rows, None))
        return ConicForm(matrix.T.tocsr(), cones.rotated(rows * limits), cones.dims, columns)

    def gains(self, pieces: Pieces) -> tuple[Any, list[cp.Constraint]]:
        return self.gains_of(pieces.table(self.anchor.size))

    def gains_of(self, slopes: Any) -> tuple[Any, list[cp.Constraint]]:
        matrix, limits, dims, columns = self._form()
        if any(row.parameters() for row in self.constraints):  # it stays right when they change
            matrix = cp.CallbackParam(lambda: self._form().transposed.toarray(), matrix.shape)
            limits = cp.CallbackParam(lambda: self._form().limits, limits.shape)
        multipliers = cp.Variable((limits.size, slopes.shape[1]), name="y")
        balance = matrix @ multipliers == picking(columns, matrix.shape[0]).T @ slopes
        return limits @ multipliers, [balance, *in_dual_cones(multipliers, dims)]


def in_dual_cones(multipliers: cp.Variable, dims: Any) -> list[cp.Constraint]:
    """Return constraints that keep each column in the dual cones, in Clarabel's order."""
    count, start = multipliers.shape[1], dims.zero + dims.nonneg

    def entries(rows: Array) -> cp.Expression:
        return cp.reshape(
            picking(rows, multipliers.shape[0]) @ multipliers, (len(rows) * count,), order="F"
        )

    found = [multipliers[dims.zero : start] >= 0] if dims.nonneg else []
    sizes = np.array(dims.soc, dtype=int)
    for size in np.unique(sizes):
        heads = (start + np.cumsum(sizes) - sizes)[sizes == size]
        tails = entries((heads[:, None] + np.arange(1, size)).ravel())
        table = cp.reshape(tails, (size - 1, len(heads) * count), order="F")
        found.append(cp.SOC(entries(heads), table, axis=0))
    start += int(sizes.sum())
    for size in dims.psd:
        low, high = np.sort(np.indices((size, size)).reshape(2, -1), axis=0)
        weights = np.where(low == high, 1.0, np.sqrt(0.5))
        square = sp.diags_array(weights) @ picking(
            start + high * (high + 1) // 2 + low, multipliers.shape[0]
        )
        found += [
            cp.reshape(square @ multipliers[:, k], (size, size), order="F") >> 0
            for k in range(count)
        ]
        start += size * (size + 1) // 2
    if dims.exp:
        u, v, w = (entries(start + 3 * np.arange(dims.exp) + k) for k in range(3))
        found.append(cp.ExpCone(u - v, -u, w))
    if dims.p3d:
        shares, start = np.tile(dims.p3d, count), start + 3 * dims.exp
        u, v, w = (entries(start + 3 * np.arange(len(dims.p3d)) + k) for k in range(3))
        found.append(cp.PowCone3D(u / shares, v / (1 - shares), w, shares))
    return found
