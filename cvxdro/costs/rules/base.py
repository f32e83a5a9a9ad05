"""What a rule is, and the operands it works on.

A rule evaluates one atom at all S points. In NumPy a value with n entries is an array (S, n), or
(1, n) if it is the same at every point. In CVXPY it is a *stacked* vector of length n S that
holds entry k of point s at k S + s. Flat vectors leave nothing to broadcast by accident.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.expressions.trees import kind
from cvxdro.inputs import Array

IsFixed = Callable[[cp.Expression], bool]

# It stands for an infinite slope on the way back through a tape. Zero times it is zero, as the
# slope of sqrt(ξ x) is where ξ = 0.
STEEP = 1e200


@dataclass
class Operand:
    """An argument of an atom at all points. One of `data`, `shared` and `varying` is set."""

    n_points: int
    data: Array | None = None  # holds no variable
    shared: cp.Expression | None = None  # flat, and the same at every point
    varying: cp.Expression | None = None  # stacked
    magnitude: Callable[[], float] = lambda: 1.0  # a guess at the size of its entries
    # Builds `varying` for one point alone. A slice costs as much to compile as the whole.
    alone: Callable[[int], cp.Expression] | None = None

    def stacked(self) -> cp.Expression:
        if self.data is not None:
            return cp.Constant(self.table().T.ravel())
        if self.shared is None:
            return self.varying
        if self.n_points == 1:
            return self.shared
        if self.shared.size == 1:
            return cp.promote(self.shared, (self.n_points,))
        return self.mapped(sp.eye_array(self.shared.size))

    def table(self) -> Array:
        assert self.data is not None
        return np.broadcast_to(self.data, (self.n_points, self.data.shape[1]))

    def mapped(self, matrix: sp.sparray) -> cp.Expression:
        """Return the stacked product of a matrix with the entries at each point."""
        if self.data is not None:
            return cp.Constant((matrix @ self.table().T).ravel())
        if self.shared is not None:
            return sp.kron(matrix, np.ones((self.n_points, 1)), format="csc") @ self.shared
        return sp.kron(matrix, sp.eye_array(self.n_points), format="csc") @ self.varying

    def only_at(self, point: int) -> "Operand":
        """Return the operand for one of its points."""
        if self.data is not None:
            return replace(self, n_points=1, data=self.table()[point][None])
        if self.varying is None or self.n_points == 1:
            return replace(self, n_points=1)
        entries = self.alone(point) if self.alone else self.varying[point :: self.n_points]
        return Operand(1, varying=entries, magnitude=self.magnitude)

    def at(self, point: int, shape: tuple[int, ...]) -> cp.Expression:
        if self.data is not None:
            return cp.Constant(self.table()[point].reshape(shape))
        return cp.reshape(self.only_at(point).stacked(), shape, order="C")


class Rule(ABC):
    """How to evaluate, differentiate and rewrite one atom at all points."""

    vectorised = True
    rescales = False  # whether `lift` brings its argument near 1
    is_steep = False  # whether `pullback` may give `STEEP`

    def __init__(self, atom: cp.Expression, inputs: Sequence[cp.Expression] | None = None) -> None:
        self.atom = atom
        self.inputs = list(atom.args if inputs is None else inputs)

    @abstractmethod
    def value(self, *args: Array) -> Array:
        """Return the atom's entries at each point."""

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        """Return the subgradient of the weighted entries in one input, point by point."""
        raise NotImplementedError

    def lift(self, *operands: Operand) -> cp.Expression | None:
        """Return the stacked CVXPY expression, or None to have it built point by point."""
        return None


def broadcast_args(atom: cp.Expression) -> list[cp.Expression]:
    return [a if a.size == atom.size else cp.broadcast_to(a, atom.shape) for a in atom.args]


def times(factor: float, expression: cp.Expression) -> cp.Expression:
    """Return the product, folded into a leading constant matrix.

    CVXPY's time grows with each node.
    """
    if kind(expression) == "mulexpression" and isinstance(expression.args[0], cp.Constant):
        return (factor * expression.args[0].value) @ expression.args[1]
    return -expression if factor == -1 else factor * expression


def positions(expression: cp.Expression) -> Array:
    return np.arange(expression.size).reshape(expression.shape)


def reduction_groups(atom: cp.Expression) -> Array:
    """Return the positions in a reduction's argument that each entry of its result reduces."""
    index, axis = positions(atom.args[0]), getattr(atom, "axis", None)
    if axis is not None and index.ndim:
        axes = np.atleast_1d(axis)
        index = np.moveaxis(index, axes, np.arange(-len(axes), 0))
    return index.reshape(atom.size, -1)
