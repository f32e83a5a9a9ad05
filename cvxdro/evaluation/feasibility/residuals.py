"""Every kind of constraint with no term, as residuals that must not be above zero.

No tolerance on a residual can suit all units: x = −1e-9 against x ≥ 0 is −1 in others. So a
residual holds only if it is within the rounding error of its own terms, and `repair` removes any
more than that.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.constraints import PSD, SOC, Equality, ExpCone, PowCone3D, PowConeND, Zero

from cvxdro.costs.lifting import RELATIONS
from cvxdro.costs.numeric import NO_OUTCOME, NumericVector
from cvxdro.evaluation.layout import Layout
from cvxdro.evaluation.outer import excess_of
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.tolerances import FLOAT_NOISE

SPARE_CUTS = 50  # a constraint gives this many cuts at a time, and two more for each entry of x


class Cuts(NamedTuple):
    """Residuals at x with their subgradients. After a step d, each is at least its r + J d."""

    constraint: Any
    residuals: Array
    slopes: Any  # an array, or a sparse one
    allowed: Array  # a residual up to this holds
    exact: bool = False  # whether the constraint is affine, so that it is its own cut
    equality: bool = False  # whether they must be zero
    points: Array | None = None  # the number of the outcome that each is at
    beyond: Array | float = 0.0  # how far below zero a step aims, if there is room

    @property
    def broken(self) -> Array:
        return ~(self.residuals <= self.allowed)


class Residuals:
    """The entries of an expression at each point, each at most zero or, for an `equality`, zero."""

    def __init__(
        self,
        constraint: Any,
        expression: cp.Expression,
        layout: Layout,
        points: Array = NO_OUTCOME,
        equality: bool = False,
    ) -> None:
        self.constraint, self.equality, self.is_affine = (
            constraint,
            equality,
            expression.is_affine(),
        )
        self._vector = NumericVector(expression, layout.variables, points)
        self._shape = expression.shape

    def values(self, x: Array) -> Array:
        """Return the residuals, with a row for each point. Outside an atom's domain one is NaN."""
        values = self._vector.values(x)
        return np.abs(values) if self.equality else values

    def cuts(self, x: Array, reach: float = 0.0) -> Cuts | None:
        """Return cuts for the residuals that are positive, or within a step of `reach` of it."""
        values = self.values(x)
        near = ~(values <= 0)
        for seed in range(2 * bool(reach)):
            step = reach * np.random.default_rng(seed).normal(size=len(x))
            with np.errstate(invalid="ignore"):
                near |= -values <= np.abs(self.values(x + step) - values)
        return self.cuts_at(x, values, near)

    def all_cuts(self, x: Array) -> Cuts:
        values = self.values(x)
        return self._cuts(x, values, np.ones(values.shape, dtype=bool))

    def cuts_at(self, x: Array, values: Array, wanted: Array) -> Cuts | None:
        """Return cuts for the `wanted` ones among the `values` at x."""
        return self._cuts(x, values, wanted) if wanted.any() else None

    def _cuts(self, x: Array, values: Array, wanted: Array) -> Cuts:
        points, entries = np.nonzero(wanted)
        residuals = values[points, entries]
        slopes, sizes = self._slopes(x, points, entries)
        allowed = FLOAT_NOISE * np.maximum(sizes, self._hidden_sizes(values)[points])
        # Broken ones come first, and among them the largest.
        if len(points) > (most := 2 * len(x) + SPARE_CUTS):
            kept = np.lexsort([-residuals, residuals <= allowed])[:most]
            residuals, slopes = residuals[kept], slopes[kept]
            allowed, points = allowed[kept], points[kept]
        return Cuts(
            self.constraint, residuals, slopes, allowed, self.is_affine, self.equality, points
        )

    def _slopes(self, x: Array, points: Array, entries: Array) -> tuple[Any, Array]:
        """Return these residuals' slopes and sizes. Many slopes are kept as a sparse matrix."""
        vector, chunk = self._vector, self._vector.chunk
        if len(points) <= chunk:
            return vector.slopes(x, points, self._weights(x, points, entries))
        starts = range(0, len(points), chunk)
        found = (self._slopes(x, points[k : k + chunk], entries[k : k + chunk]) for k in starts)
        slopes, sizes = zip(*((sp.csr_array(rows), size) for rows, size in found))
        return sp.vstack(slopes, "csr"), np.concatenate(sizes)

    def _weights(self, x: Array, points: Array, entries: Array) -> Array:
        """Return, for each of these residuals, its slopes in the expression's entries."""
        weights = self._vector.picking(entries)
        if self.equality:
            weights[self._signed(x)[points, entries] < 0] *= -1
        return weights

    def _signed(self, x: Array) -> Array:
        return self._vector.values(x)

    def _hidden_sizes(self, values: Array) -> Array:
        """Return, for each point, the size of any terms that the tape does not see."""
        return np.zeros(len(values))


class Eigenvalues(Residuals):
    """Minus the eigenvalues of a matrix that must be positive semidefinite."""

    def __init__(self, *args: Any) -> None:
        super().__init__(*args)
        self.is_affine = False

    def _matrices(self, x: Array) -> Array:
        table = self._vector.values(x)
        matrices = table.reshape(len(table), -1, *self._shape[-2:])
        return (matrices + np.swapaxes(matrices, -1, -2)) / 2

    def values(self, x: Array) -> Array:
        matrices = self._matrices(x)
        values = -np.linalg.eigvalsh(np.nan_to_num(matrices)).reshape(len(matrices), -1)
        return values if np.isfinite(matrices).all() else np.nan * values

    def _weights(self, x: Array, points: Array, entries: Array) -> Array:
        matrices = np.nan_to_num(self._matrices(x))
        which, column = np.divmod(entries, self._shape[-1])
        vectors = np.linalg.eigh(matrices)[1][points, which, :, column]
        weights = np.zeros((len(points), *matrices.shape[1:]))
        weights[np.arange(len(points)), which] = -vectors[:, :, None] * vectors[:, None, :]
        return weights.reshape(len(points), -1)

    def _hidden_sizes(self, values: Array) -> Array:
        return np.nan_to_num(np.abs(values)).max(axis=1)


class Distances(Residuals):
    """How far each entry of an expression is from the nearest member of a finite set."""

    def __init__(self, members: Array, *args: Any) -> None:
        super().__init__(*args)
        self._members, self.equality = members, True

    def _signed(self, x: Array) -> Array:
        values = self._vector.values(x)
        return values - self._members[np.abs(values[..., None] - self._members).argmin(axis=-1)]

    def values(self, x: Array) -> Array:
        return np.abs(self._signed(x))


def residuals_of(
    row: cp.Constraint, layout: Layout, points: Array = NO_OUTCOME, name: Any = None
) -> list[Residuals]:
    """Return what must hold for a constraint to hold, apart from the domains of its atoms."""
    name, row = row if name is None else name, layout.in_real_variables(row)
    if isinstance(row, Equality | Zero):
        return [Residuals(name, side, layout, points, True) for side in _real_parts(row.expr)]
    if isinstance(row, PSD):
        matrix = row.args[0]
        if matrix.is_complex():
            real, imaginary = _real_parts(matrix)
            matrix = cp.bmat([[real, -imaginary], [imaginary, real]])
        return [Eigenvalues(name, matrix, layout, points)]
    if isinstance(row, cp.FiniteSet):
        members = trees.dense(row.args[1].value).ravel()
        return [Distances(members, name, row.args[0], layout, points)]
    return [Residuals(name, excess, layout, points) for excess in excesses_in(row)]


def excesses_in(row: cp.Constraint) -> Sequence[cp.Expression]:
    """Return an inequality or a cone as a convex function that is at most zero on it."""
    if type(row) in RELATIONS:
        return [excess_of(row)]
    if isinstance(row, SOC):
        top, columns = row.args
        lengths = cp.norm(columns, 2, axis=row.axis) if columns.ndim > 1 else cp.norm(columns)
        return [trees.flat(lengths) - trees.flat(top)]
    if trees.kind(row) == "rsoc":  # 2 t u ≥ |x|², which is |(√2 x, t − u)| ≤ t + u
        t, u, x = trees.flat(row.args[0]), trees.flat(row.args[1]), row.args[2]
        columns = cp.reshape(x.T if row.axis else x, (x.size // t.size, t.size), order="C")
        return [cp.norm(cp.vstack([np.sqrt(2) * columns, t - u]), 2, axis=0) - t - u]
    if isinstance(row, ExpCone):  # y exp(x / y) ≤ z
        return [row.args[0] + cp.rel_entr(*row.args[1:])]
    if isinstance(row, cp.constraints.RelEntrConeQuad):
        return [cp.rel_entr(*row.args[:2]) - row.args[2]]
    if isinstance(row, PowCone3D):
        x, y, z = map(trees.flat, row.args)
        alpha = trees.dense(row.alpha.value).ravel()
        return [
            cp.abs(z) - cp.exp(cp.multiply(alpha, cp.log(x)) + cp.multiply(1 - alpha, cp.log(y)))
        ]
    if isinstance(row, PowConeND):
        bases, z = row.args
        logs = cp.multiply(row.alpha, cp.log(bases))
        total = cp.sum(logs, axis=row.axis) if bases.ndim > 1 else cp.sum(logs)
        return [cp.abs(trees.flat(z)) - cp.exp(trees.flat(total))]
    return []


def _real_parts(expression: cp.Expression) -> list[cp.Expression]:
    return [cp.real(expression), cp.imag(expression)] if expression.is_complex() else [expression]
