"""Rules for atoms that reduce all entries, or those along an axis."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy import special

from cvxdro.costs.rules.base import IsFixed, Operand, Rule, reduction_groups
from cvxdro.expressions.trees import dense, kind
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking

INDEFINITE = 1e-8  # of the largest eigenvalue: one further below zero is no rounding


class Formula(NamedTuple):
    """A reduction along the last axis."""

    value: Callable[..., Array]  # (atom, x)
    slope: Callable[..., Array] | None  # (atom, x, value), the value with a last axis of 1
    rows: Callable[..., cp.Expression] | None  # (atom, matrix): the atom on each row, in CVXPY


def _marked(x: Array, chosen: Array) -> Array:
    return np.arange(x.shape[-1]) == chosen[..., None]


def _pnorm(atom: Any, x: Array) -> Array:
    value = np.sum(np.abs(x) ** float(atom.p), axis=-1) ** (1 / float(atom.p))
    return value if atom.p > 1 else np.where(np.any(x < 0, axis=-1), -np.inf, value)


def _pnorm_slope(atom: Any, x: Array, value: Array) -> Array:
    return np.sign(x) * (np.abs(x) / np.where(value > 0, value, 1.0)) ** (float(atom.p) - 1)


def _largest_shares(atom: Any, x: Array, value: object = None) -> Array:
    return np.clip(atom.k - np.argsort(np.argsort(-x, axis=-1), axis=-1), 0.0, 1.0)


FORMULAS = {
    "max": Formula(
        lambda atom, x: x.max(axis=-1),
        lambda atom, x, value: _marked(x, x.argmax(axis=-1)),
        lambda atom, matrix: cp.max(matrix, axis=1),
    ),
    "min": Formula(
        lambda atom, x: x.min(axis=-1),
        lambda atom, x, value: _marked(x, x.argmin(axis=-1)),
        lambda atom, matrix: cp.min(matrix, axis=1),
    ),
    "norm1": Formula(
        lambda atom, x: np.abs(x).sum(axis=-1),
        lambda atom, x, value: np.sign(x),
        lambda atom, matrix: cp.sum(cp.abs(matrix), axis=1),
    ),
    "norm_inf": Formula(
        lambda atom, x: np.abs(x).max(axis=-1),
        lambda atom, x, value: np.sign(x) * _marked(x, np.abs(x).argmax(axis=-1)),
        lambda atom, matrix: cp.max(cp.abs(matrix), axis=1),
    ),
    "pnorm": Formula(_pnorm, _pnorm_slope, lambda atom, matrix: cp.pnorm(matrix, atom.p, axis=1)),
    "log_sum_exp": Formula(
        lambda atom, x: special.logsumexp(x, axis=-1),
        lambda atom, x, value: np.exp(x - value),
        lambda atom, matrix: cp.log_sum_exp(matrix, axis=1),
    ),
    "sum_largest": Formula(
        lambda atom, x: np.sum(x * _largest_shares(atom, x), axis=-1),
        _largest_shares,
        lambda atom, matrix: cp.sum_largest(matrix, atom.k, axis=1),
    ),
    "prod": Formula(lambda atom, x: x.prod(axis=-1), None, None),
}


class Grouped(Rule):
    """A rule that sees its first argument as one row of entries for each entry of the result."""

    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom)
        self.groups = reduction_groups(atom)
        self._back = np.argsort(self.groups.ravel())

    def _grouped(self, x: Array) -> Array:
        return x[:, None, :] if len(self.groups) == 1 else x[:, self.groups]

    def _ungrouped(self, slopes: Array) -> Array:
        return slopes.reshape(len(slopes), -1)[:, self._back]

    def _as_rows(self, operand: Operand) -> cp.Expression:
        count, size = self.groups.shape
        if count == 1:
            entries = operand.stacked()
        else:
            entries = operand.mapped(picking(self.groups.T.ravel(), count * size))
        return cp.reshape(entries, (count * operand.n_points, size), order="F")


class Reduction(Grouped):
    def value(self, *args: Array) -> Array:
        return FORMULAS[kind(self.atom)].value(self.atom, self._grouped(args[0]))

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        slope = FORMULAS[kind(self.atom)].slope
        assert slope is not None
        return self._ungrouped(
            weights[..., None] * slope(self.atom, self._grouped(args[0]), value[..., None])
        )

    def lift(self, *operands: Operand) -> cp.Expression | None:
        rows, matrix = FORMULAS[kind(self.atom)].rows, self._as_rows(operands[0])
        try:
            return None if rows is None else rows(self.atom, matrix)
        except (TypeError, ValueError):
            return None  # this CVXPY has no axis for that atom


class SquaresOverLinear(Grouped):
    rescales = True

    def value(self, *args: Array) -> Array:
        return np.square(self._grouped(args[0])).sum(axis=-1) / np.where(
            args[1] > 0, args[1], np.nan
        )

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        if index == 1:
            return -np.sum(weights * value, axis=1, keepdims=True) / args[1]
        return self._ungrouped(2 * (weights / args[1])[..., None] * self._grouped(args[0]))

    def lift(self, *operands: Operand) -> cp.Expression | None:
        top, bottom = operands
        if bottom.shared is not None and bottom.shared.is_constant():
            return _row_squares(self._as_rows(top), top.magnitude()) / bottom.shared[0]
        if bottom.data is None or np.any(bottom.data <= 0):
            return None
        factors = np.tile(1 / bottom.table().ravel(), len(self.groups))
        return cp.multiply(factors, _row_squares(self._as_rows(top), top.magnitude()))


class SortedProduct(Rule):
    """`dotsort`: the entries and the weights, padded with zeros, both in rising order."""

    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom)

    def _matched(self, x: Array, weights: Array) -> Array:
        padded = np.sort(np.pad(weights, ((0, 0), (0, x.shape[1] - weights.shape[1]))), axis=1)
        return np.take_along_axis(padded, np.argsort(np.argsort(x, axis=1), axis=1), axis=1)

    def value(self, *args: Array) -> Array:
        return np.sum(args[0] * self._matched(*args), axis=1, keepdims=True)

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        return weights * self._matched(*args)


class QuadraticForm(Rule):
    """x' P x for a fixed semidefinite P."""

    rescales = True

    def __init__(self, atom: cp.Expression) -> None:
        super().__init__(atom, atom.args[:1])
        matrix = dense(atom.args[1].value)
        self.matrix = (matrix + matrix.T) / 2

    def value(self, *args: Array) -> Array:
        return np.sum((args[0] @ self.matrix) * args[0], axis=1, keepdims=True)

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        return 2 * weights * (args[0] @ self.matrix)

    def lift(self, *operands: Operand) -> cp.Expression | None:
        (operand,), (roots, vectors) = operands, np.linalg.eigh(self.matrix)
        scale = roots[np.argmax(np.abs(roots))]
        entries = operand.stacked()
        if scale == 0 or np.min(roots / scale) < -INDEFINITE or not entries.is_affine():
            return None
        rows = cp.reshape(entries, (operand.n_points, len(roots)), order="F")
        factor = vectors * np.sqrt(np.maximum(roots / scale, 0.0))
        return scale * _row_squares(rows @ factor, operand.magnitude())


class FormOfAnyMatrix(Rule):
    """x' P x for a semidefinite P that is an outcome or a parameter."""

    rescales = True

    def _matrices(self, entries: Array) -> Array:
        matrices = entries.reshape(-1, *2 * [self.inputs[0].size])
        return (matrices + matrices.transpose(0, 2, 1)) / 2

    def value(self, *args: Array) -> Array:
        return (args[0][:, None] @ self._matrices(args[1]) @ args[0][..., None])[:, 0]

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        x = args[0][..., None]
        slopes = x * x.transpose(0, 2, 1) if index else 2 * self._matrices(args[1]) @ x
        return weights * slopes.reshape(len(slopes), -1)

    def lift(self, *operands: Operand) -> cp.Expression | None:
        (x, matrix), size = operands, self.inputs[0].size
        count, sign = x.n_points, -1.0 if self.atom.is_concave() > self.atom.is_convex() else 1.0
        if matrix.data is None and not (matrix.shared is not None and matrix.shared.is_constant()):
            return None
        if not x.stacked().is_affine():
            return None
        if matrix.data is None:  # the root follows the parameter
            root = cp.CallbackParam(partial(_present_root, matrix.shared, sign), (size, size))
            rows = cp.reshape(x.stacked(), (count, size), order="F") @ root
            return sign * _row_squares(rows, x.magnitude())
        matrices = sign * self._matrices(matrix.table())
        scale = np.abs(matrices).max() or 1.0
        values = np.linalg.eigvalsh(matrices / scale)
        if values.min() < -INDEFINITE * size:
            raise cp.DCPError(f"The matrix of {self.atom} is not semidefinite at every outcome.")
        point, row, column = np.indices(matrices.shape).reshape(3, -1)
        entries = _roots(matrices / scale).ravel(), (column * count + point, row * count + point)
        rows = cp.reshape(sp.csc_array(entries) @ x.stacked(), (count, size), order="F")
        return sign * scale * _row_squares(rows, x.magnitude())


def _roots(matrices: Array) -> Array:
    """Return L with L L' equal to a semidefinite matrix, or to each of a stack."""
    values, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(values, 0.0))[..., None, :]


def _present_root(entries: cp.Expression, sign: float) -> Array:
    size = round(entries.size**0.5)
    return _roots(sign * dense(entries.value).reshape(size, size))


def quadratic_form(atom: cp.Expression, is_fixed: IsFixed) -> Rule:
    return QuadraticForm(atom) if is_fixed(atom.args[1]) else FormOfAnyMatrix(atom)


def _row_squares(matrix: cp.Expression, size: float) -> cp.Expression:
    return size**2 * cp.sum(cp.square(matrix / size), axis=1)
