"""Rules for products of two factors, of which at most one holds variables."""

from collections.abc import Sequence
from functools import cached_property

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.costs.rules.base import (
    IsFixed,
    Operand,
    Rule,
    broadcast_args,
    positions,
    times,
)
from cvxdro.costs.rules.linear import Linear
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking


class Product(Rule):
    """result[k] is the sum of left[i] right[j] over the rule's `terms` (k, i, j)."""

    @cached_property
    def terms(self) -> tuple[Array, ...]:
        return tuple(np.ravel(index) for index in np.broadcast_arrays(*self._indices()))

    def _indices(self) -> Sequence[Array]:
        raise NotImplementedError

    @cached_property
    def _summing(self) -> sp.csr_array:
        return picking(self.terms[0], self.atom.size)

    @cached_property
    def _by_result(self) -> sp.csc_array:
        return self._summing.tocsc()

    def terms_of(self, index: int) -> Array:
        """Return the terms that add up to one entry of the result."""
        return self._by_result.indices[slice(*self._by_result.indptr[index : index + 2])]

    def value(self, *args: Array) -> Array:
        return (args[0][:, self.terms[1]] * args[1][:, self.terms[2]]) @ self._summing

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        products = weights[:, self.terms[0]] * args[1 - index][:, self.terms[2 - index]]
        return products @ picking(self.terms[1 + index], self.inputs[index].size)

    def _with_parameters(self, left: Operand, right: Operand) -> cp.Expression:
        """Return the stacked product of two expressions.

        Neither factor is a number, so one of them must be a parameter's.
        """
        if not any(arg.is_constant() for arg in self.inputs):
            raise cp.DCPError("A product of two expressions with variables is not convex.")
        factors = [
            operand.mapped(picking(index, arg.size))
            for operand, index, arg in zip((left, right), self.terms[1:], self.inputs)
        ]
        return Operand(left.n_points, varying=cp.multiply(*factors)).mapped(self._summing.T)

    def lift(self, *operands: Operand) -> cp.Expression:
        side = 0 if operands[0].data is not None else 1
        known, other = operands[side], operands[1 - side]
        if known.data is None:
            return self._with_parameters(*operands)
        if known.data.shape == (1, 1) and other.varying is not None:
            return times(known.data.item(), other.varying)
        n, width = known.n_points, self.inputs[1 - side].size
        factors = known.table()[:, self.terms[1 + side]].T
        rows = self.terms[0][:, None] * n + np.arange(n)
        columns = np.broadcast_to(self.terms[2 - side][:, None], rows.shape)
        if other.shared is None:
            columns, width = columns * n + np.arange(n), width * n
        entries = factors.ravel(), (rows.ravel(), columns.ravel())
        matrix = sp.csc_array(entries, shape=(self.atom.size * n, width))
        matrix.eliminate_zeros()
        return matrix @ (other.varying if other.shared is None else other.shared)


class Multiply(Product):
    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom, broadcast_args(atom))

    def _indices(self) -> Sequence[Array]:
        return [positions(self.atom)] * 3

    def _with_parameters(self, left: Operand, right: Operand) -> cp.Expression:
        for first, second in ((left, right), (right, left)):
            if first.shared is not None and first.shared.size == 1 and first.shared.is_constant():
                return first.shared[0] * second.stacked()
        return cp.multiply(left.stacked(), right.stacked())

    def value(self, *args: Array) -> Array:
        return args[0] * args[1]

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        return weights * args[1 - index]


class Divide(Multiply):
    def value(self, *args: Array) -> Array:
        return args[0] / args[1]

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        return weights / args[1] if index == 0 else -weights * value / args[1]

    def lift(self, *operands: Operand) -> cp.Expression:
        top, bottom = operands
        if bottom.data is None and not self.inputs[1].is_constant():
            raise cp.DCPError("A division by an expression with variables is not convex.")
        if bottom.data is None:
            return top.stacked() / bottom.stacked()
        return super().lift(top, Operand(top.n_points, data=1 / bottom.data))


class MatrixProduct(Product):
    def __init__(self, atom: cp.Expression) -> None:
        super().__init__(atom)
        left, right = atom.args
        inner = left.shape[-1]
        self.sizes = left.size // inner, inner, right.size // inner

    def _indices(self) -> Sequence[Array]:
        rows, inner, columns = self.sizes
        r, k, c = np.ogrid[:rows, :inner, :columns]
        return r * columns + c, r * inner + k, k * columns + c

    def _with_parameters(self, left: Operand, right: Operand) -> cp.Expression:
        (rows, inner, columns), n = self.sizes, left.n_points
        if left.shared is not None:
            matrix, other = cp.reshape(left.shared, (rows, inner), order="C"), right
        elif right.shared is not None and rows == 1:
            matrix, other = cp.reshape(right.shared, (inner, columns), order="C").T, left
        else:
            return super()._with_parameters(left, right)
        table = cp.reshape(other.stacked(), (inner, other.stacked().size // inner), order="C")
        return cp.reshape(matrix @ table, (rows * columns * n,), order="C")

    def value(self, *args: Array) -> Array:
        (left, right), (rows, inner, columns) = args, self.sizes
        if len(right) == 1:
            result = left.reshape(-1, inner) @ right.reshape(inner, columns)
        elif len(left) == 1 and columns == 1:
            result = right @ left.reshape(rows, inner).T
        else:
            result = left.reshape(-1, rows, inner) @ right.reshape(-1, inner, columns)
        return result.reshape(-1, rows * columns)

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        rows, inner, columns = self.sizes
        if rows == columns == 1 and len(args[index]) == 1 and len(args[1 - index]) == len(weights):
            return weights.T @ args[1 - index]
        weights = weights.reshape(-1, rows, columns)
        if index == 0:
            result = weights @ args[1].reshape(-1, inner, columns).transpose(0, 2, 1)
        else:
            result = args[0].reshape(-1, rows, inner).transpose(0, 2, 1) @ weights
        return result.reshape(len(result), -1)


class StackedProduct(Product):
    """The product of stacks of matrices, which broadcast as in NumPy."""

    def _indices(self) -> Sequence[Array]:
        left, right = map(positions, self.inputs)
        left, right = np.atleast_2d(left), right[:, None] if right.ndim == 1 else right
        left, right = np.broadcast_arrays(left[..., None], right[..., None, :, :])
        result = np.arange(self.atom.size).reshape(*left.shape[:-2], 1, -1)
        return result, left, right


def matrix_product(atom: cp.Expression, is_fixed: IsFixed) -> Rule | None:
    left, right = atom.args
    if left.ndim == 0 or right.ndim == 0:
        return Multiply(atom, is_fixed)
    if left.ndim > 2 or right.ndim > 2:
        return StackedProduct(atom)
    rule = MatrixProduct(atom)
    rows, inner, columns = rule.sizes
    # A fixed factor may be large and sparse, so it stays a matrix of the rule.
    if is_fixed(left):
        matrix = sp.csr_array(left.value.reshape(rows, inner))
        if columns > 1:
            matrix = sp.kron(matrix, sp.eye_array(columns), format="csr")
        return Linear(atom, [matrix], [right])
    if is_fixed(right):
        matrix = sp.csr_array(right.value.reshape(inner, columns).T)
        if rows > 1:
            matrix = sp.kron(sp.eye_array(rows), matrix, format="csr")
        return Linear(atom, [matrix], [left])
    return rule


class Kronecker(Product):
    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom)

    def _indices(self) -> Sequence[Array]:
        left, right = (positions(arg) for arg in self.inputs)
        spread = np.kron(left, np.ones_like(right)), np.kron(np.ones_like(left), right)
        return positions(self.atom), *(index.reshape(self.atom.shape) for index in spread)


class Convolution(Product):
    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom)

    def _indices(self) -> Sequence[Array]:
        left, right = np.ogrid[: self.inputs[0].size, : self.inputs[1].size]
        return left + right, left, right
