"""Rules for atoms that act entry by entry."""

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import cvxpy as cp
import numpy as np
from scipy import special

from cvxdro.costs.rules.base import STEEP, IsFixed, Operand, Rule, broadcast_args
from cvxdro.expressions.trees import hidden, kind
from cvxdro.inputs import Array
from cvxdro.tolerances import ROUNDING, SOLVER_NOISE

# The derivative with respect to each argument, from the atom, its value and its arguments.
SLOPES: dict[str, Sequence[Callable[..., Any]]] = {
    "abs": [lambda atom, value, x: np.sign(x)],
    "entr": [lambda atom, value, x: -np.log(x) - 1],
    "exp": [lambda atom, value, x: value],
    "huber": [lambda atom, value, x: 2 * np.clip(x, -atom.M.value, atom.M.value)],
    "kl_div": [lambda atom, value, x, y: np.log(x / y), lambda atom, value, x, y: 1 - x / y],
    "log": [lambda atom, value, x: 1 / x],
    "log1p": [lambda atom, value, x: 1 / (1 + x)],
    "logistic": [lambda atom, value, x: special.expit(x)],
    "nonpos_wrap": [lambda atom, value, x: 1.0],
    "power": [lambda atom, value, x: _exponent(atom) * x ** ((_exponent(atom) or 1) - 1)],
    "rel_entr": [lambda atom, value, x, y: np.log(x / y) + 1, lambda atom, value, x, y: -x / y],
    "xexp": [lambda atom, value, x: (1 + x) * np.exp(x)],
}

CLOSED_AT_ZERO = ("power", "entr", "kl_div", "rel_entr")


def _exponent(atom: cp.Expression) -> float:
    return float(atom.p.value)


class Elementwise(Rule):
    """The atom's own `numeric` and constructor already work on all points at once."""

    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom, broadcast_args(atom))
        self.symbolic = not all(map(is_fixed, hidden(atom)))  # in an exponent or a threshold
        is_a_root = kind(atom) == "power" and (self.symbolic or 0 < _exponent(atom) < 1)
        self.is_steep = is_a_root or kind(atom) in ("entr", "kl_div", "rel_entr")

    def value(self, *args: Array) -> Array:
        value = np.asarray(self.atom.numeric(list(args)), dtype=float)
        if kind(self.atom) in CLOSED_AT_ZERO and not np.isfinite(value).all():
            # A solver's answer may lie a rounding error outside the domain.
            slack = SOLVER_NOISE * np.abs(args[0]).max() + ROUNDING
            first = np.where(args[0] > -slack, np.maximum(args[0], 0.0), args[0])
            value = np.asarray(self.atom.numeric([first, *args[1:]]), dtype=float)
        return value.reshape(-1, self.atom.size)

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        slope = SLOPES[kind(self.atom)][index](self.atom, value, *args)
        if self.is_steep:  # it is NaN where both arguments are zero, and the atom is 0 along a ray
            slope = np.clip(np.where(np.isnan(slope) & (value == 0), 0.0, slope), -STEEP, STEEP)
        return weights * slope

    def lift(self, *operands: Operand) -> cp.Expression:
        return self.atom.copy([operand.stacked() for operand in operands])


class Power(Elementwise):
    """A power's cone holds the constant 1, so its argument is brought near 1 first."""

    rescales = True

    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom, is_fixed)
        self._has_a_pole = not self.symbolic and _exponent(atom) < 0 and bool(atom.variables())

    def value(self, *args: Array) -> Array:
        value = super().value(*args)
        # Past its pole the formula is finite again, but as a convex function it is infinite.
        return np.where(args[0] < 0, np.inf, value) if self._has_a_pole else value

    def lift(self, *operands: Operand) -> cp.Expression:
        if self.symbolic:
            return super().lift(*operands)
        size, exponent = operands[0].magnitude(), _exponent(self.atom)
        argument = operands[0].stacked() / size
        if isinstance(self.atom.p, cp.Parameter):
            return size**exponent * cp.power(argument, exponent)
        return size**exponent * self.atom.copy([argument])


class Log(Elementwise):
    """Its cone holds the constant 1 too, beside which a wealth of billions is lost."""

    rescales = True

    def lift(self, *operands: Operand) -> cp.Expression:
        size = operands[0].magnitude()
        return cp.log(operands[0].stacked() / size) + np.log(size)


class Huber(Elementwise):
    rescales = True

    def lift(self, *operands: Operand) -> cp.Expression:
        if self.symbolic:
            return super().lift(*operands)
        threshold = float(self.atom.M.value)
        size = min(operands[0].magnitude(), threshold) or 1.0
        return size**2 * cp.huber(operands[0].stacked() / size, threshold / size)


class Extremum(Elementwise):
    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom, is_fixed)
        self._pick = np.maximum if kind(atom) == "maximum" else np.minimum

    def value(self, *args: Array) -> Array:
        return reduce(self._pick, args)

    def pullback(self, index: int, weights: Array, value: Array, args: Sequence[Array]) -> Array:
        chosen = args[index] == value
        for earlier in args[:index]:  # a tie goes to the first
            chosen &= earlier != value
        return weights * chosen


class UserFunction(Rule):
    def __init__(self, atom: cp.Expression, is_fixed: IsFixed) -> None:
        super().__init__(atom)

    def value(self, *args: Array) -> Array:
        return self.atom.at(args[0].reshape(-1, *self.inputs[0].shape))


class Indicator(Rule):
    """Whether an inequality holds. It is only ever evaluated."""

    def value(self, *args: Array) -> Array:
        return self.atom.numeric(args)
