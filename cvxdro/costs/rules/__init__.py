"""One rule for each kind of atom. To speed an atom up, give it an entry in RULES."""

from collections.abc import Callable

import cvxpy as cp

from cvxdro.costs.rules import elementwise, linear, products, reductions
from cvxdro.costs.rules.base import IsFixed, Rule
from cvxdro.costs.rules.per_point import Opaque, PerPoint
from cvxdro.cvxpy_internals import Atom
from cvxdro.expressions import trees
from cvxdro.expressions.decision_rules import SampleRow
from cvxdro.expressions.leaves import AtMost, RandomVariable
from cvxdro.expressions.splitting import REARRANGEMENTS

# These are neither convex nor concave, so they only ever apply to data and need no slope.
DATA_ONLY = (
    "asinh", "atanh", "ceil", "cos", "floor", "normcdf", "sign", "sin", "sinh", "tan", "tanh",
)  # fmt: skip

RULES: dict[str, Callable[[cp.Expression, IsFixed], Rule | None]] = {
    **dict.fromkeys(REARRANGEMENTS, linear.rearrangement),
    **dict.fromkeys(("cumsum", "imag", "trace"), linear.probed),
    "nonneg_wrap": linear.KnownSign,
    "sum": linear.summation,
    "addexpression": linear.Add,
    "negexpression": linear.Negate,
    "multiply": products.Multiply,
    "divexpression": products.Divide,
    "mulexpression": products.matrix_product,
    "kron": products.Kronecker,
    **dict.fromkeys(("conv", "convolve"), products.Convolution),
    **dict.fromkeys((*elementwise.SLOPES, *DATA_ONLY), elementwise.Elementwise),
    **dict.fromkeys(("maximum", "minimum"), elementwise.Extremum),
    "power": elementwise.Power,
    "log": elementwise.Log,
    "huber": elementwise.Huber,
    "applied": elementwise.UserFunction,
    **dict.fromkeys(reductions.FORMULAS, reductions.Reduction),
    "quad_over_lin": reductions.SquaresOverLinear,
    "dotsort": reductions.SortedProduct,
    "quadform": reductions.quadratic_form,
}


def rule_for(atom: cp.Expression, is_fixed: IsFixed) -> Rule:
    hides_something = any(
        part.variables() or trees.find(RandomVariable, part) for part in trees.hidden(atom)
    )
    if hides_something or not isinstance(atom, Atom) or trees.kind(atom) == "suppfunc":
        return Opaque(atom, is_fixed)
    if any(arg.is_complex() for arg in atom.args) and not trees.find(RandomVariable, atom):
        return Opaque(atom, is_fixed)  # a tape holds real numbers, so CVXPY works this one out
    if isinstance(atom, SampleRow):
        return linear.RowOfTable(atom)
    if isinstance(atom, AtMost):
        return elementwise.Indicator(atom)
    make = RULES.get(trees.kind(atom))
    return (make and make(atom, is_fixed)) or PerPoint(atom)
