"""Rules for atoms that are a fixed linear map of their arguments."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.costs.rules.base import (
    IsFixed,
    Operand,
    Rule,
    broadcast_args,
    positions,
    reduction_groups,
    times,
)
from cvxdro.expressions.trees import dense
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking

DENSE_ENTRIES = 4096


class Linear(Rule):
    """The sum of one matrix times each input."""

    def __init__(
        self,
        atom: cp.Expression,
        matrices: Sequence[sp.sparray],
        inputs: Sequence[cp.Expression] | None = None,
    ) -> None:
        super().__init__(atom, inputs)
        self.matrices = [sp.csr_array(matrix) for matrix in matrices]
        # Dense products are quicker when small, but 0 * inf would spoil entries that are not used.
        self._fast = [
            m.toarray() if m.nnz == m.shape[0] * m.shape[1] <= DENSE_ENTRIES else m
            for m in self.matrices
        ]
        only = self.matrices[0]
        picks = (
            len(self.matrices) == 1 and np.all(np.diff(only.indptr) == 1) and np.all(only.data == 1)
        )
        self._picked = only.indices if picks else None
        self._identity = picks and np.array_equal(only.indices, np.arange(only.shape[1]))

    def value(self, *args: Array) -> Array:
        if self._picked is not None:
            return args[0] if self._identity else args[0].take(self._picked, axis=1)
        return reduce(add, [(matrix @ arg.T).T for matrix, arg in zip(self._fast, args)])

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        return weights if self._identity else weights @ self._fast[index]

    def lift(self, *operands: Operand) -> cp.Expression:
        if self._identity:
            return operands[0].stacked()
        return reduce(add, [o.mapped(matrix) for matrix, o in zip(self.matrices, operands)])


class Add(Rule):
    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom, broadcast_args(atom))

    def value(self, *args: Array) -> Array:
        return reduce(add, args)

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        return weights

    def lift(self, *operands: Operand) -> cp.Expression:
        return reduce(add, [operand.stacked() for operand in operands])


class Negate(Rule):
    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom)

    def value(self, *args: Array) -> Array:
        return -args[0]

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        return -weights

    def lift(self, *operands: Operand) -> cp.Expression:
        return times(-1, operands[0].stacked())


class KnownSign(Linear):
    """An expression as it is, with a sign that the DCP rules could not have found."""

    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom, [sp.eye_array(atom.size)])

    def lift(self, *operands: Operand) -> cp.Expression:
        return self.atom.copy([operands[0].stacked()])


def rearrangement(atom: cp.Expression, is_fixed: IsFixed) -> Rule:
    """Return the rule for an atom that only moves entries.

    Running it on numbered entries shows where each goes.
    """
    starts = np.cumsum([0, *(arg.size for arg in atom.args)])
    numbered = [positions(arg) + start + 1.0 for arg, start in zip(atom.args, starts)]
    sources = np.rint(dense(atom.numeric(numbered))).astype(int).ravel()
    # Number 0 is an entry that comes from nowhere, as off the diagonal of diag(x).
    whole = picking(sources, starts[-1] + 1)
    return Linear(atom, [whole[:, start + 1 : end + 1] for start, end in zip(starts, starts[1:])])


def summation(atom: cp.Expression, is_fixed: IsFixed) -> Rule:
    groups = reduction_groups(atom)
    owner = np.argsort(groups.ravel()) // groups.shape[1]
    return Linear(atom, [picking(owner, atom.size).T])


def probed(atom: cp.Expression, is_fixed: IsFixed) -> Rule:
    """Return the rule for a linear atom of one argument, from its values at the unit vectors."""
    index = positions(atom.args[0])
    columns = [dense(atom.numeric([1.0 * (index == k)])).reshape(-1, 1) for k in range(index.size)]
    return Linear(atom, [sp.hstack([sp.csc_array(column) for column in columns])])


class RowOfTable(Rule):
    """The row of a table that each point names. Each point touches only its own row."""

    def _places(self, numbers: Array) -> Array:
        return np.rint(numbers).astype(int) * self.atom.size + np.arange(self.atom.size)

    def value(self, *args: Array) -> Array:
        return args[0][0][self._places(args[1])]

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        return np.bincount(self._places(args[1]).ravel(), weights.ravel(), args[0].size)[None]

    def lift(self, *operands: Operand) -> cp.Expression:
        table, numbers = operands
        assert table.shared is not None
        return picking(self._places(numbers.table()).T.ravel(), table.shared.size) @ table.shared
