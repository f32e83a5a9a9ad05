"""Bounds on an expression over boxes of outcomes, part by part. They are safe, and may be wide."""

from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.costs.numeric import stacked_values
from cvxdro.costs.pieces.slopes import SlopeReader, Slopes
from cvxdro.costs.rules.linear import Add, Linear, Negate
from cvxdro.costs.rules.products import Divide, Product
from cvxdro.costs.rules.reductions import QuadraticForm
from cvxdro.cvxpy_internals import Atom
from cvxdro.expressions import trees
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking

EVEN = ("abs", "huber", "norm1", "norm_inf")

Range = tuple[Array, Array]  # a row for each box, and a column for each entry


class Ranges:
    """For expressions with no variables or parameters. `low` and `high` have a row for each box."""

    def __init__(self, low: Array, high: Array) -> None:
        self._near = np.clip(0.0, low, high)
        self._box = tuple((end - self._near).reshape(len(low), -1) for end in (low, high))
        self._slopes = SlopeReader(np.ones(self._box[0].shape[1], dtype=bool))
        self._found: dict[Any, Range] = {}

    def __call__(self, node: cp.Expression) -> Range:
        if node not in self._found:
            slopes = self._slopes(node)
            with np.errstate(all="ignore"):
                low, high = self._atom(node) if slopes is None else self._affine(node, slopes)
            shape = len(self._near), node.size
            low, high = (
                np.where(np.isnan(low), -np.inf, low),
                np.where(np.isnan(high), np.inf, high),
            )
            self._found[node] = np.broadcast_to(low, shape), np.broadcast_to(high, shape)
        return self._found[node]

    def _affine(self, node: cp.Expression, slopes: Slopes) -> Range:
        here = stacked_values([node], self._near)[0].reshape(node.size, -1).T
        where, shape = (slopes.rows, slopes.columns), (node.size, self._box[0].shape[1])
        low, high = mapped(sp.csr_array((slopes.constant, where), shape), self._box)
        return here + low, here + high

    def _atom(self, node: cp.Expression) -> Range:
        unknown = np.array(-np.inf), np.array(np.inf)
        if not isinstance(node, Atom) or any(map(self._slopes.moves, trees.hidden(node))):
            return unknown
        rule, name = self._slopes.rule(node), trees.kind(node)
        if name in ("sin", "cos"):
            return np.array(-1.0), np.array(1.0)
        args = [self(arg) for arg in rule.inputs]
        if isinstance(rule, Negate):
            return -args[0][1], -args[0][0]
        if isinstance(rule, Add | Linear):
            parts = args if isinstance(rule, Add) else list(map(mapped, rule.matrices, args))
            return reduce(add, [p[0] for p in parts]), reduce(add, [p[1] for p in parts])
        if isinstance(rule, Product):
            return product(
                rule, args[0], _inverse(args[1]) if isinstance(rule, Divide) else args[1]
            )
        if isinstance(rule, QuadraticForm):
            sizes = _sizes(args[0])[1]
            top = np.sum(sizes * (sp.csr_array(np.abs(rule.matrix)) @ sizes.T).T, 1, keepdims=True)
            return -top * (not node.is_nonneg()), top * (not node.is_nonpos())
        ends = [self._ends(node, name, k, *arg) for k, arg in enumerate(args)]
        if any(each is None for each in ends) or len(args) != len(node.args) or not rule.vectorised:
            return unknown
        low, high = (rule.value(*[each[side] for each in ends if each]) for side in (0, 1))
        if name == "power" and node.p.value < 0:  # it has a pole at zero
            return np.where(args[0][0] >= 0, low, np.nan), np.where(args[0][0] > 0, high, np.nan)
        return low, high

    def _ends(self, node: Any, name: str, index: int, low: Array, high: Array) -> Range | None:
        """Return the values of one argument at which the atom is least and greatest."""
        even = name in EVEN or (name == "pnorm" and node.p >= 1) or name == "quad_over_lin"
        if index == 0 and (even or (name == "power" and node.p.value > 0 == node.p.value % 2)):
            return _sizes((low, high))
        if not self._slopes.moves(node.args[index]) or node.is_incr(index):
            return low, high
        return (high, low) if node.is_decr(index) else None


def mapped(matrix: sp.sparray, entries: Any) -> Range:
    rising, falling = (sp.csr_array(matrix.multiply(side)) for side in (matrix > 0, matrix < 0))
    low, high = entries[0].T, entries[1].T
    return (rising @ low + falling @ high).T, (rising @ high + falling @ low).T


def _sizes(entries: Range) -> Range:
    return np.abs(np.clip(0.0, *entries)), np.maximum(-entries[0], entries[1])


def _inverse(entries: Range) -> Range:
    pole = (entries[0] <= 0) & (entries[1] >= 0)
    return np.where(pole, -np.inf, 1 / entries[1]), np.where(pole, np.inf, 1 / entries[0])


def product(rule: Product, left: Range, right: Range) -> Range:
    result, first, second = rule.terms
    corners = np.array([a[:, first] * b[:, second] for a in left for b in right])
    corners[np.isnan(corners)] = 0.0  # zero times an end that is never reached
    summing = picking(result, rule.atom.size)
    return corners.min(axis=0) @ summing, corners.max(axis=0) @ summing
