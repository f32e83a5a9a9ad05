"""A convex set, compiled by CVXPY once and then handed to Clarabel with changing objectives."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro import cvxpy_internals
from cvxdro.inputs import Array
from cvxdro.numerics.solving import scaling
from cvxdro.numerics.solving.attempts import run_clarabel
from cvxdro.numerics.solving.cones import ConeProgram
from cvxdro.numerics.solving.scaling import Scales
from cvxdro.tolerances import SOLVER_NOISE

STRUCTURED = ("symmetric", "PSD", "NSD", "diag", "sparsity")
LEAST_MULTIPLIER = 1e-6  # a row with a smaller multiplier, in the solver's units, is slack
BALANCED = 1e-3  # of a column's own terms: what may be left of its dual equation
RESCALINGS = 4


class Answer(NamedTuple):
    status: str  # Clarabel's
    point: Array
    multipliers: Array  # of the extra rows
    feasible: bool
    longer: Array | None = None  # factors on the columns' scales, if some were too small to judge

    @property
    def proved(self) -> bool:
        """Whether its multipliers prove that no point is better."""
        return self.status == "Solved" and self.longer is None


class FeasibleSet:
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
        compiled = cvxpy_internals.for_clarabel(problem, ignore_dpp=True)
        program = ConeProgram.from_data(compiled.data)
        self.matrix, self.limits, self._cones = program.matrix, program.limits, program.cones
        self.dims = program.cones.dims
        self.columns = cvxpy_internals.columns_of(compiled, handles)
        self._solver_cones = cvxpy_internals.dims_to_solver_cones(self.dims)
        self._anchor = np.zeros(self.matrix.shape[1])
        self._scales = Scales(np.full(self.matrix.shape[1], np.inf), np.ones(len(self.limits)))
        auxiliary = np.ones(len(self._anchor))
        auxiliary[self.columns] = 0.0
        tilted = self._cones.largest(np.abs(self._cones.tilt)) > 0
        self._measured_rows = tilted & (abs(self.matrix) @ auxiliary == 0)
        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = False

    def _scalings(self, scale: Array, slack: Array) -> Iterator[Scales]:
        """Yield the scales to try for a master problem.

        The auxiliaries follow the variables' scale, whenever that has moved far.
        """
        n, cones = len(self._anchor), self._cones
        known = self._scales.columns[self.columns]
        if len(scale) < n and np.abs(np.log(known / scale)).max() > 1.5:
            # A square's auxiliary also follows the size of what is squared.
            sizes = sp.csc_array(np.where(self._measured_rows, slack, 0.0)[:, None])
            pinned = dict(zip(self.columns, scale)) | {n: 1.0}
            columns, tilts = scaling.balanced(sp.hstack([self.matrix, sizes]), cones, pinned)
            self._scales = Scales(columns[:n], tilts)
        columns, tilts = self._scales.columns.copy(), self._scales.tilts.copy()
        columns[self.columns] = scale
        if cones.heads.size:
            sizes = np.maximum(np.abs(slack), abs(self.matrix) @ columns)
            rest = cones.largest(np.where(cones.tilt == 0, sizes, 0.0))[cones.heads]
            first, second = sizes[cones.heads], sizes[cones.heads + 1]
            tilts[cones.heads] = np.sqrt(np.maximum(second, rest**2 / first) / first)
            tilts[cones.heads + 1] = 1 / tilts[cones.heads]
        yield Scales(columns, tilts)
        if cones.tilt.any():
            # At a square's minimum its size says nothing, and the steps alone set the scale.
            yield scaling.balanced(self.matrix, cones, dict(zip(self.columns, scale)))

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
        origin = self._anchor.copy()
        origin[self.columns] = centre
        answers = []
        for scales in self._scalings(scale, self.limits - self.matrix @ origin):
            costs = linear
            for _ in range(RESCALINGS):
                answers.append(self._minimise(origin, scales, costs, squares, rows, limits))
                if costs is None or (longer := answers[-1].longer) is None:
                    break
                scales = scales._replace(columns=scales.columns * longer)
                costs = costs * longer[self.columns]
            if answers[-1].proved:
                return answers[-1]
        return answers[0]

    def _minimise(
        self,
        origin: Array,
        both: Scales,
        linear: Array | None,
        squares: Array | None,
        rows: Array | None,
        limits: Array | None,
    ) -> Answer:
        n, slack, scales = len(origin), self.limits - self.matrix @ origin, both.columns
        centre, scale = origin[self.columns], scales[self.columns]
        # Dividing a far-off row by its slack keeps it from loosening the solver's tolerances.
        factors = scaling.row_scales(
            self.matrix, self._cones, both, np.where(np.isfinite(slack), np.abs(slack), 0)
        )
        scaled = self._cones.rotated(scaling.scaled(self.matrix, factors, scales))
        entries, row, column = (
            scaled.data,
            scaled.indices,
            np.repeat(np.arange(n), np.diff(scaled.indptr)),
        )
        right, cones = self._cones.rotated(factors * slack), self._solver_cones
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
        solution = run_clarabel(hessian, costs, matrix, right, cones, self._settings)
        status, point = str(solution.status), origin + scales * solution.x
        if squares is not None and status == "Solved":
            self._anchor = point
        feasible = status == "Solved" or (
            status == "AlmostSolved" and solution.r_prim <= SOLVER_NOISE
        )
        multipliers = np.array(solution.z[len(slack) :]) / sizes
        is_a_bound = status == "Solved" and squares is None
        longer = _too_short(matrix, costs, np.array(solution.z)) if is_a_bound else None
        return Answer(status, point[self.columns], multipliers, feasible, longer)


def _too_short(matrix: sp.csc_array, costs: Array, duals: Array) -> Array | None:
    """Return factors for the columns whose dual equations fail, or None if they all hold.

    Clarabel's tolerances are absolute. Where a column's scale is so small that a slope along it
    looks flat, Clarabel stops wherever it is and calls that the minimum. The slope is then left
    with nothing to cancel it, which shows beside the column's own terms in any units.
    """
    terms = abs(matrix).T @ np.where(np.abs(duals) > LEAST_MULTIPLIER, np.abs(duals), 0.0) + np.abs(
        costs
    )
    fails = (terms > 0) & (np.abs(matrix.T @ duals + costs) > BALANCED * terms)
    return np.divide(1, terms, out=np.ones(len(terms)), where=fails) if fails.any() else None
