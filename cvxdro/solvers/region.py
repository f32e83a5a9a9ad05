"""A convex set, compiled by CVXPY once and then handed to Clarabel with changing objectives."""

from collections.abc import Sequence
from typing import NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro import cvxpy_internals, scaling
from cvxdro.inputs import Array

STRUCTURED = ("symmetric", "PSD", "NSD", "diag", "sparsity")


class Answer(NamedTuple):
    status: str  # Clarabel's
    point: Array
    prices: Array  # of the extra rows


class Region:
    """The set {z : matrix @ (z, auxiliaries) + s = limits, s in the cones}.

    z holds the variables' entries in C order, at the positions `columns`.
    """

    def __init__(self, variables: Sequence[cp.Variable], constraints: list[cp.Constraint]) -> None:
        # CVXPY stores a structured matrix in fewer entries, so a plain copy stands in for it.
        handles = [
            cp.Variable(v.shape) if any(v.attributes[key] for key in STRUCTURED) else v
            for v in variables
        ]
        copies = [handle == v for handle, v in zip(handles, variables) if handle is not v]
        problem = cp.Problem(cp.Minimize(sum(cp.sum(h) for h in handles)), constraints + copies)
        data, _, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True)
        self.matrix, self.limits, self.dims = sp.csc_array(data["A"]), data["b"], data["dims"]
        self.columns = np.concatenate(
            [
                cvxpy_internals.first_column(data, inverse, h)
                + np.arange(h.size).reshape(h.shape, order="F").ravel()
                for h in handles
            ]
        )
        self._cones = cvxpy_internals.dims_to_solver_cones(self.dims)
        self._cone_of_row = scaling.cone_of_row(self.dims)
        self._entries = self.matrix.tocoo()
        self._anchor = np.zeros(self.matrix.shape[1])
        self._scales = np.full(self.matrix.shape[1], np.inf)
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False

    def _column_scales(self, scale: Array) -> Array:
        """The auxiliaries follow the variables' scale, whenever that has moved far."""
        if len(scale) < len(self._scales):
            drift = np.abs(np.log(self._scales[self.columns] / scale)).max()
            if drift > 1.5:
                pinned = dict(zip(self.columns, scale))
                self._scales = scaling.column_scales(self.matrix, self._cone_of_row, pinned)
        scales = self._scales.copy()
        scales[self.columns] = scale
        return scales

    def minimise(
        self,
        centre: Array,
        scale: Array,
        *,
        linear: Array | None = None,
        squares: Array | None = None,
        rows: Array | None = None,
        limits: Array | None = None,
    ) -> Answer:
        """Minimise linear @ u + squares @ u^2 / 2, with u = (z - centre) / scale.

        `rows @ z <= limits` are constraints for this call alone.
        """
        n, scales, origin = len(self._anchor), self._column_scales(scale), self._anchor.copy()
        origin[self.columns] = centre
        slack = self.limits - self.matrix @ origin
        own = scaling.scaled(self.matrix, None, scales)
        # Dividing a far-off row by its slack keeps it from loosening the solver's tolerances.
        factors = scaling.row_scales(
            own, self._cone_of_row, np.where(np.isfinite(slack), np.abs(slack), 0)
        )
        row, column = self._entries.row, self._entries.col
        entries, right, cones = (
            self._entries.data * factors[row] * scales[column],
            factors * slack,
            self._cones,
        )
        sizes = np.zeros(0)
        if rows is not None and limits is not None:
            extra, room = rows * scale, limits - rows @ centre
            sizes = np.maximum(np.abs(extra).max(axis=1), np.abs(room))
            where, which = np.nonzero(extra)
            entries = np.concatenate([entries, extra[where, which] / sizes[where]])
            row = np.concatenate([row, len(slack) + where])
            column = np.concatenate([column, self.columns[which]])
            right, cones = (
                np.concatenate([right, room / sizes]),
                [*cones, clarabel.NonnegativeConeT(len(room))],
            )

        costs, diagonal = np.zeros((2, n))
        costs[self.columns] = 0.0 if linear is None else linear
        diagonal[self.columns] = 0.0 if squares is None else squares
        hessian = sp.csc_array((diagonal, np.arange(n), np.arange(n + 1)), shape=(n, n))
        matrix = sp.csc_array((entries, (row, column)), shape=(len(right), n))
        solution = clarabel.DefaultSolver(
            hessian, costs, matrix, right, cones, self._settings
        ).solve()
        status, point = str(solution.status), origin + scales * solution.x
        if squares is not None and status == "Solved":
            self._anchor = point
        return Answer(status, point[self.columns], np.array(solution.z[len(slack) :]) / sizes)
