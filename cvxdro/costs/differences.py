"""Bounds on the difference of two costs that are written alike, over a box of outcomes.

Two orders cost nearly the same at every demand, though either may cost a great deal. So the two
trees are walked together, and the bound on each node's difference comes from its arguments'.
"""

from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.costs import ranges
from cvxdro.costs.pieces.slopes import SlopeReader
from cvxdro.costs.ranges import Range, Ranges
from cvxdro.costs.rules.linear import Add, Linear, Negate
from cvxdro.costs.rules.products import Divide, Product
from cvxdro.expressions import trees
from cvxdro.inputs import Array

EXTREMES = ("maximum", "minimum", "max", "min")  # they rise, and by 1 if all arguments do
NORMS = ("abs", "norm1", "norm_inf", "pnorm")  # |‖a‖ − ‖b‖| ≤ ‖a − b‖


class Differences:
    """For expressions with no variables or parameters, in one and the same random variable."""

    def __init__(self, low: Array, high: Array) -> None:
        self.ranges = Ranges(low[None], high[None])
        self._reader = SlopeReader(np.ones(low.size, dtype=bool))

    def __call__(self, first: cp.Expression, second: cp.Expression) -> Range:
        """Return the least and the most of each entry of first − second."""
        if self._reader(first) is not None and self._reader(second) is not None:
            return self.ranges(first - second)
        if trees.alike(first, second):
            return np.zeros((1, first.size)), np.zeros((1, first.size))
        (first_low, first_high), (second_low, second_high) = self.ranges(first), self.ranges(second)
        with np.errstate(all="ignore"):
            low, high = self._by_arguments(first, second) or (-np.inf, np.inf)
            return np.fmax(low, first_low - second_high), np.fmin(high, first_high - second_low)

    def _by_arguments(self, first: Any, second: Any) -> Range | None:
        if not trees.same_operation(first, second) or trees.hidden(first):
            return None
        rule, other, name = self._reader.rule(first), self._reader.rule(second), trees.kind(first)
        gaps = [self(a, b) for a, b in zip(rule.inputs, other.inputs)]
        if isinstance(rule, Negate):
            return -gaps[0][1], -gaps[0][0]
        if isinstance(rule, Add):
            return reduce(add, [gap[0] for gap in gaps]), reduce(add, [gap[1] for gap in gaps])
        if isinstance(rule, Linear):
            if any((a != b).nnz for a, b in zip(rule.matrices, other.matrices)):
                return None
            low, high = zip(*map(ranges.mapped, rule.matrices, gaps))
            return reduce(add, low), reduce(add, high)
        if isinstance(rule, Product) and not isinstance(rule, Divide):
            # a b − a′ b′ = (a − a′) b + a′ (b − b′)
            left = ranges.product(rule, gaps[0], self.ranges(rule.inputs[1]))
            right = ranges.product(rule, self.ranges(other.inputs[0]), gaps[1])
            return left[0] + right[0], left[1] + right[1]
        if not rule.vectorised:
            return None
        if name in EXTREMES:
            lows, highs = zip(*gaps)
            highest = name.startswith("max")
            low = -rule.value(*(-each for each in lows)) if highest else rule.value(*lows)
            return low, rule.value(*highs) if highest else -rule.value(*(-each for each in highs))
        if name in NORMS and first.is_atom_convex():
            most = rule.value(np.maximum(-gaps[0][0], gaps[0][1]))
            return -most, most
        if name == "power" and first.p.value == 2:  # a² − b² = (a − b)(a + b)
            sums = self.ranges(first.args[0] + second.args[0])
            corners = np.nan_to_num(
                [a * b for a in gaps[0] for b in sums], posinf=np.inf, neginf=-np.inf
            )
            return corners.min(axis=0), corners.max(axis=0)
        return None
