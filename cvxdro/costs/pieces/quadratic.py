"""Read a cost as a maximum of functions that are quadratic in the outcome.

In moves ξ = ξ₀ + L z around an outcome ξ₀, each piece is  ‖F w‖² + wᵀ H w + c  with w = (1, z).
F and H are affine in the decision, and c is convex in it.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.expressions import splitting, trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.inputs import Array

MOST_PIECES = 32  # each is a semidefinite constraint at every anchor

Evaluate = Callable[[list[cp.Expression], Array], list[Any]]


class QuadraticPiece(NamedTuple):
    squared: list[cp.Expression]  # affine in the outcome, and in the decision
    plain: cp.Expression  # at most quadratic in the outcome, and affine in the decision
    deterministic: cp.Expression  # does not depend on the outcome

    def around(self, centre: Array, basis: Array, evaluate: Evaluate) -> tuple[Any, Any]:
        """Return F, or None if nothing is squared, and H."""
        size = basis.shape[1] + 1
        # A quadratic is known from its values at these moves, an affine function from the first.
        rows, columns = np.triu_indices(size)
        steps = np.eye(size)[:, 1:]
        w = np.c_[np.ones(len(rows)), steps[rows] + steps[columns]]
        points = (centre.ravel() + w[:, 1:] @ basis.T).reshape(len(w), *centre.shape)
        to_entries = np.linalg.inv(w[:, rows] * w[:, columns] * np.where(rows == columns, 1, 2))
        entry = np.zeros((size, size), dtype=int)
        entry[rows, columns] = entry[columns, rows] = np.arange(len(rows))
        to_matrix = sp.csr_array(np.round(to_entries, 9)[entry.ravel()])
        h = cp.reshape(to_matrix @ evaluate([self.plain], points)[0], (size, size), order="C")
        if not self.squared:
            return None, h
        values = cp.hstack(evaluate(self.squared, points[:size]))
        return cp.reshape(values, (-1, size), order="C") @ np.linalg.inv(w[:size]).T, h


def quadratic_pieces(cost: cp.Expression, in_the_outcome: Any) -> list[QuadraticPiece] | None:
    """Return the pieces, or None if the cost has none. `in_the_outcome` makes ξ the variable."""
    pieces: list[QuadraticPiece] = []
    for summands in _expanded(splitting.summands(cost)):
        if len(pieces) == MOST_PIECES or (piece := _read(summands, in_the_outcome)) is None:
            return None
        pieces.append(piece)
    return pieces


def _expanded(summands: list[cp.Expression]) -> Iterator[list[cp.Expression]]:
    """Yield the summands for every choice of one argument from each maximum."""
    for place, summand in enumerate(summands):
        if _is_random(summand) and (choices := _arguments_of_a_maximum(summand, 1.0)):
            rest = summands[:place] + summands[place + 1 :]
            for choice in choices:
                yield from _expanded(rest + splitting.summands(choice))
            return
    yield summands


def _arguments_of_a_maximum(node: cp.Expression, factor: float) -> list[cp.Expression]:
    """Return expressions whose maximum is the factor times the node, if it has that form."""
    name = trees.kind(node)
    if name == ("maximum" if factor > 0 else "minimum"):
        return [arg if factor == 1 else factor * arg for arg in node.args]
    if name == "negexpression":
        return _arguments_of_a_maximum(node.args[0], -factor)
    for side in {"multiply": (0, 1), "divexpression": (1,)}.get(name, ()):
        if (number := _number(node.args[side])) is not None and number.size == 1 and number.any():
            scale = number.item() if name == "multiply" else 1 / number.item()
            return _arguments_of_a_maximum(node.args[1 - side], factor * scale)
    return []


def _is_random(node: cp.Expression) -> bool:
    return bool(trees.find(RandomVariable, node))


def _read(summands: list[cp.Expression], in_the_outcome: Any) -> QuadraticPiece | None:
    squared, plain, deterministic = [], cp.Constant(0.0), cp.Constant(0.0)
    for summand in summands:
        turned = in_the_outcome(summand)
        if not _is_random(summand):
            deterministic = deterministic + summand
        elif summand.is_affine() and turned.is_quadratic() and not _has_huber(summand):
            plain = plain + summand
        elif (root := _root(summand)) is not None and in_the_outcome(root).is_affine():
            squared.append(root)
        else:
            return None
    return (
        QuadraticPiece(squared, plain, deterministic)
        if all(e.is_affine() for e in squared)
        else None
    )


def _has_huber(node: cp.Expression) -> bool:
    """CVXPY calls it quadratic, since a quadratic program can state it."""
    return any(trees.kind(each) in trees.HUBERS for each in trees.walk([node]))


def _root(node: cp.Expression) -> cp.Expression | None:
    """Return a vector whose squares add up to the entries of the node, if it has that form."""
    name, numbers = trees.kind(node), [_number(arg) for arg in node.args]
    if name == "power" and node.p.value == 2:
        inner = node.args[0]
        is_a_length = trees.kind(inner) == "abs" or (trees.kind(inner) == "pnorm" and inner.p == 2)
        return trees.flat(inner.args[0] if is_a_length else inner)
    if name == "sum":
        return _root(node.args[0])
    if name == "quad_over_lin" and numbers[1] is not None and node.size == 1:
        return trees.flat(node.args[0]) / np.sqrt(numbers[1])
    if name == "quadform" and numbers[1] is not None and node.is_convex():
        values, vectors = np.linalg.eigh(numbers[1])
        return (vectors * np.sqrt(np.maximum(values, 0.0))).T @ trees.flat(node.args[0])
    for side in (0, 1) if name in ("multiply", "mulexpression", "divexpression") else ():
        weights, other = numbers[side], node.args[1 - side]
        if weights is None or weights.min() < 0 or (name == "divexpression" and not side):
            continue
        weights, root = np.sqrt(1 / weights if name == "divexpression" else weights), _root(other)
        if root is not None and not np.ptp(weights) and weights.size in (1, other.size):
            return weights.flat[0] * root if node.size in (1, other.size) else None
        if root is not None and weights.size == other.size == root.size and weights.ndim == 1:
            return cp.multiply(weights, root)
    return None


def _number(node: cp.Expression) -> Array | None:
    is_fixed = not trees.find((cp.Variable, cp.Parameter, RandomVariable), node)
    return trees.dense(node.value) if is_fixed else None
