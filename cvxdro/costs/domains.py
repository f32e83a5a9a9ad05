"""Atoms whose sign and curvature, as CVXPY states them, hold for positive arguments only.

CVXPY takes x**3 to be convex and nonnegative, because for a variable it also demands x >= 0. An
outcome is under no such constraint, and its cube is evaluated below zero too. CVXPY also takes
1 / x to be falling, which it is only on each side of zero.
"""

from collections.abc import Sequence
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Inequality

from cvxdro.costs.ranges import Ranges
from cvxdro.cvxpy_internals import Atom, atom_domain, nonneg_wrap
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.expressions.splitting import SUMS
from cvxdro.numerics.regions import Box, Region


def atom_domains(roots: Sequence[Any]) -> list[cp.Constraint]:
    """Return what the atoms in these ask of the variables, unless their signs guarantee it."""
    found = [row for node in trees.walk(roots) for row in atom_domain(node)]
    found = [row for row in found if not (isinstance(row, Inequality) and row.expr.is_nonpos())]
    return [row for row in found if row.variables()]


def fixed_on(cost: cp.Expression, region: Region) -> cp.Expression:
    """Return a cost as a function of the outcome alone, at its other leaves' present values."""
    leaves = trees.find((cp.Variable, cp.Parameter), cost)
    numbers = {leaf: cp.Constant(leaf.value) for leaf in leaves}
    return with_true_curvature(trees.substitute(cost, numbers), region)


def with_true_curvature(expression: Any, region: Region) -> Any:
    """Return an equal expression or constraint of which CVXPY says nothing false on the region."""

    def rewrite(node: Any) -> Any:
        name = trees.kind(node)
        if name == "divexpression":
            top, bottom = node.args
            return _quotient(top, bottom, region) if _has_no_known_sign(bottom) else node
        if name not in ("power", "xexp") or not _may_be_negative(node.args[0], region):
            return node
        base = node.args[0]
        if name == "xexp":
            return cp.multiply(base, cp.exp(base))
        exponent = float(node.p.value)
        if exponent % 1 or exponent in (0, 1, 2):  # undefined below zero, or rightly described
            return node
        size = abs(exponent)
        odd = cp.power(cp.pos(base), size) - cp.power(cp.neg(base), size)
        power = odd if size % 2 else cp.power(cp.abs(base), size)
        return power if exponent > 0 else _quotient(np.ones(base.shape), power, region)

    return trees.transformed(expression, rewrite)


def with_known_signs(root: Any, box: Box) -> Any:
    """Return an equal expression or constraint, which shows the DCP rules the signs on a box.

    They cannot tell that a price is positive, or that 250 - xi is, but the support can.
    """

    def signed(node: cp.Expression) -> cp.Expression:
        is_settable = trees.find((cp.Variable, cp.Parameter), node)
        if (
            is_settable
            or node.is_nonneg()
            or node.is_nonpos()
            or not trees.find(RandomVariable, node)
        ):
            return node
        low, high = Ranges(box.low[None], box.high[None])(with_true_curvature(node, box))
        if low.min() >= 0:
            return nonneg_wrap(node)
        return -nonneg_wrap(-node) if high.max() <= 0 else node

    def rewrite(node: Any) -> Any:
        # A sum or a constraint needs no signs, and a quadratic form's matrix must stay symmetric.
        if not isinstance(node, Atom) or trees.kind(node) in (*SUMS, "quadform"):
            return node
        swaps = {arg: new for arg in node.args if (new := signed(arg)) is not arg}
        return trees.substitute(node, swaps) if swaps else node

    return trees.transformed(root, rewrite)


def _quotient(top: Any, bottom: cp.Expression, region: Region) -> cp.Expression:
    """Return top / bottom, with a divisor whose sign the DCP rules know."""
    if not _has_no_known_sign(bottom):
        return top / bottom
    if not _may_be_negative(bottom, region):
        return top / cp.pos(bottom)
    if not _may_be_negative(-bottom, region):
        return -top / cp.neg(bottom)
    return cp.multiply(top, bottom) / cp.square(bottom)


def _has_no_known_sign(divisor: cp.Expression) -> bool:
    is_signed = divisor.is_nonneg() or divisor.is_nonpos()
    return not (is_signed or divisor.variables()) and bool(trees.find(RandomVariable, divisor))


def _may_be_negative(argument: cp.Expression, region: Region) -> bool:
    """Return whether a function of the outcome may be below zero on the region.

    An argument with a variable in it is kept inside the domain by the solver.
    """
    if argument.is_nonneg() or argument.variables() or not trees.find(RandomVariable, argument):
        return False
    if not isinstance(region, Box) or argument.parameters():
        return True
    return bool(Ranges(region.low[None], region.high[None])(argument)[0].min() < 0)
