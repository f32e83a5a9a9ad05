"""The slopes in the outcome of an expression that is affine in it, without the zeros."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxdro.costs.pieces.stacking import from_rows
from cvxdro.costs.rules import rule_for
from cvxdro.costs.rules.base import Rule
from cvxdro.costs.rules.linear import Add, Linear, Negate
from cvxdro.costs.rules.products import Divide, Product
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse
from cvxdro.expressions.splitting import PRODUCTS, SUMS
from cvxdro.inputs import Array
from cvxdro.numerics.pieces import picking, runs

Weighted = list[tuple[sp.csr_array, cp.Expression]]  # stands for the sum of matrix @ flat(factor)


@dataclass(frozen=True, eq=False)
class Slopes:
    """Entry `rows[e]` of an expression has slope number e in column `columns[e]` of the outcome.

    The rows are in rising order.
    """

    rows: Array
    columns: Array
    constant: Array
    factors: Weighted

    def moved(self, rows: Array, sources: Array, weights: Array) -> "Slopes":
        """Return new slopes, in which `weights[k]` times slope `sources[k]` adds to `rows[k]`."""
        width = self.columns.max(initial=0) + 1
        keys, place = np.unique(
            rows.astype(int) * width + self.columns[sources], return_inverse=True
        )
        constant = np.bincount(place, weights * self.constant[sources], len(keys)).astype(float)
        if not self.factors:
            return Slopes(keys // width, keys % width, constant, [])
        order = np.argsort(place, kind="stable")
        shape = len(keys), len(self.rows)
        matrix = from_rows(weights[order], place[order], sources[order], shape)
        factors = [(matrix @ coefficients, factor) for coefficients, factor in self.factors]
        kept = [(coefficients, factor) for coefficients, factor in factors if coefficients.nnz]
        return Slopes(keys // width, keys % width, constant, kept)

    def in_rows(self, wanted: Array) -> tuple[Array, Array]:
        """Return every pair (k, e) where slope e is in row `wanted[k]`."""
        first, last = (np.searchsorted(self.rows, wanted, side) for side in ("left", "right"))
        return runs(first, last)

    def mapped(self, matrix: sp.csr_array) -> "Slopes":
        used = np.flatnonzero(matrix.data)
        links, sources = self.in_rows(matrix.indices[used])
        rows = np.searchsorted(matrix.indptr, used, side="right") - 1
        return self.moved(rows[links], sources, matrix.data[used][links])

    def scaled(self, number: float) -> "Slopes":
        factors = [(number * matrix, factor) for matrix, factor in self.factors]
        return replace(self, constant=number * self.constant, factors=factors) if number else FLAT

    def expression(self) -> cp.Expression:
        return reduce(add, [matrix @ trees.flat(f) for matrix, f in self.factors], self.constant)


FLAT = Slopes(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0), [])


def total(parts: Sequence[Slopes]) -> Slopes:
    parts = [part for part in parts if part.rows.size]
    if len(parts) < 2:
        return parts[0] if parts else FLAT
    ends = np.cumsum([len(part.rows) for part in parts])
    factors: dict[Any, Any] = {}
    for part, end in zip(parts, ends):
        for block, factor in part.factors:
            starts = np.pad(block.indptr, (end - len(part.rows), ends[-1] - end), mode="edge")
            block = sp.csr_array(
                (block.data, block.indices, starts), shape=(ends[-1], block.shape[1])
            )
            factors[factor] = block + factors[factor] if factor in factors else block
    rows, columns, constant = (
        np.concatenate([getattr(part, name) for part in parts])
        for name in ("rows", "columns", "constant")
    )
    joined = Slopes(
        rows, columns, constant, [(matrix, factor) for factor, matrix in factors.items()]
    )
    return joined.moved(rows, np.arange(len(rows)), np.ones(len(rows)))


class SlopeReader:
    """Slopes in the `moving` columns. Any other column, like a variable, is only a factor."""

    def __init__(self, moving: Array) -> None:
        self._moving = np.flatnonzero(moving)
        self._slopes: dict[Any, Slopes | None] = {}
        self._rules: dict[Any, Rule] = {}

    def rule(self, node: cp.Expression) -> Any:
        if node not in self._rules:
            self._rules[node] = rule_for(node, is_number)
        return self._rules[node]

    def __call__(self, node: cp.Expression) -> Slopes | None:
        """Return the node's slopes, or None unless it is affine in the moving columns."""
        if node not in self._slopes:
            self._slopes[node] = self._read(node)
        return self._slopes[node]

    def moves(self, node: cp.Expression) -> bool:
        slopes = self(node)
        return slopes is None or bool(slopes.rows.size)

    def columns_in(self, *roots: Any) -> Array:
        """Return the columns that any expressions depend on."""
        found = [np.zeros(0, dtype=int)]
        for root in roots:
            slopes = self(root) if isinstance(root, cp.Expression) else None
            found.append(
                self.columns_in(*trees.children(root)) if slopes is None else slopes.columns
            )
        return np.unique(np.concatenate(found))

    def _read(self, node: cp.Expression) -> Slopes | None:
        if isinstance(node, RandomVariable):
            return Slopes(self._moving, self._moving, np.ones(len(self._moving)), [])
        if isinstance(node, Recourse):
            return None
        below = [child for child in trees.children(node) if isinstance(child, cp.Expression)]
        if not any([self.moves(child) for child in below]):  # noqa: C419
            return FLAT
        if trees.kind(node) not in (*SUMS, *PRODUCTS):
            return None
        rule = self.rule(node)
        found = [self(arg) for arg in rule.inputs]
        slopes = [each for each in found if each is not None]
        if len(slopes) < len(found):
            return None
        if isinstance(rule, Add):
            return total(slopes)
        if isinstance(rule, Negate):
            return slopes[0].scaled(-1.0)
        if isinstance(rule, Linear):
            return total([s.mapped(m) for s, m in zip(slopes, rule.matrices) if s.rows.size])
        side = self.moving_side(rule)
        return None if side is None else _product(rule, side, slopes[side])

    def moving_side(self, rule: Any) -> int | None:
        """Return the one factor of a product that moves."""
        sides = [side for side, arg in enumerate(rule.inputs) if self.moves(arg)]
        linear = isinstance(rule, Product) and len(sides) == 1
        return sides[0] if linear and not (isinstance(rule, Divide) and sides[0]) else None


def is_number(node: cp.Expression) -> bool:
    return not trees.find((cp.Variable, cp.Parameter, RandomVariable), node)


def other_factor(rule: Any, side: int) -> cp.Expression:
    factor = rule.inputs[1 - side]
    return np.ones(factor.shape) / factor if isinstance(rule, Divide) else factor


def _product(rule: Product, side: int, slopes: Slopes) -> Slopes:
    factor = other_factor(rule, side)
    if factor.size == 1 and rule.inputs[side].size == rule.atom.size and is_number(factor):
        return slopes.scaled(trees.dense(factor.value).item())
    terms, sources = slopes.in_rows(rule.terms[1 + side])
    rows, partners = rule.terms[0][terms], rule.terms[2 - side][terms]
    if is_number(factor):
        weights = trees.dense(factor.value).ravel()[partners]
        return slopes.moved(*(each[weights != 0] for each in (rows, sources, weights)))
    if slopes.factors:
        source_slopes = picking(sources, len(slopes.rows)) @ slopes.expression()
        factor = cp.multiply(source_slopes, picking(partners, factor.size) @ trees.flat(factor))
        chosen = picking(np.arange(len(rows)), len(rows))
    else:
        chosen = picking(partners, factor.size)
        chosen.data *= slopes.constant[sources]
    apart = Slopes(rows, slopes.columns[sources], np.zeros(len(rows)), [(chosen, factor)])
    return apart.moved(rows, np.arange(len(rows)), np.ones(len(rows)))
