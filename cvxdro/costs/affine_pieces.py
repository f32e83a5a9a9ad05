"""Read a cost as a maximum of functions that are affine in the outcome."""

from collections.abc import Iterable, Sequence
from functools import reduce
from itertools import product
from math import prod
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.costs.rules import rule_for
from cvxdro.costs.rules.linear import Add, Linear, Negate
from cvxdro.costs.rules.products import Divide, Product
from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable
from cvxdro.expressions.splitting import additive_parts, linear_arguments

MAX_PIECES = 256


def affine_pieces(cost: cp.Expression) -> list[cp.Expression]:
    """Scalar expressions, each affine in the random variable, whose maximum is the cost."""
    return _pieces(cost, 0, 1)


def linear_part(piece: cp.Expression) -> cp.Expression:
    """The piece less its value at an outcome of zero."""
    parts = additive_parts(
        piece, lambda node: {0} if _is_random(node) else set(), lambda node: not node.args
    )
    return parts.get(0, cp.Constant(0.0))


def _is_random(expression: cp.Expression) -> bool:
    return bool(trees.find(RandomVariable, expression))


def _is_affine(expression: cp.Expression) -> bool:
    if not expression.args or not _is_random(expression):
        return True
    return bool(linear_arguments(expression, _is_random)) and all(map(_is_affine, expression.args))


def _entry(expression: cp.Expression, index: int) -> cp.Expression:
    return expression[np.unravel_index(index, expression.shape)] if expression.ndim else expression


def _pieces(expression: cp.Expression, index: int, sense: int) -> list[cp.Expression]:
    """Pieces whose maximum (sense 1) or minimum (sense -1) is one entry of the expression."""
    if _is_affine(expression):
        return [_entry(expression, index)]
    rule: Any = rule_for(expression, lambda arg: arg.is_constant() and not _is_random(arg))
    name, inputs = trees.kind(expression), rule.inputs
    if isinstance(rule, Add | Negate | Linear | Product):
        return _sums(_scaled(*term, sense, expression) for term in _terms(rule, index))
    if name == ("maximum" if sense > 0 else "minimum"):
        return _limited([piece for arg in inputs for piece in _pieces(arg, index, sense)])
    if name == ("max" if sense > 0 else "min"):
        return _limited([p for k in rule.groups[index] for p in _pieces(inputs[0], k, sense)])
    if sense > 0 and name == "abs":
        return _absolute(inputs[0], index)
    if sense > 0 and name == "norm_inf":
        return _limited([piece for k in rule.groups[index] for piece in _absolute(inputs[0], k)])
    if sense > 0 and name == "norm1":
        return _sums(_absolute(inputs[0], k) for k in rule.groups[index])
    if name in ("maximum", "minimum", "max", "min", "abs", "norm_inf", "norm1"):
        raise refusal(f"{shorten(expression)} enters it concavely")
    raise refusal(f"{shorten(expression)} is not built from affine terms, maximum and abs")


def _absolute(argument: cp.Expression, index: int) -> list[cp.Expression]:
    if argument.is_nonneg():
        return _pieces(argument, index, 1)
    return _pieces(argument, index, 1) + [-piece for piece in _pieces(argument, index, -1)]


def _terms(rule: Any, index: int) -> list[tuple[Any, cp.Expression, int]]:
    """One entry of a linear atom, as (factor, argument, the argument's entry)."""
    if isinstance(rule, Add | Negate):
        return [(1.0 if isinstance(rule, Add) else -1.0, arg, index) for arg in rule.inputs]
    if isinstance(rule, Linear):
        rows = [(matrix[[index]], arg) for matrix, arg in zip(rule.matrices, rule.inputs)]
        return [(f, arg, k) for row, arg in rows for f, k in zip(row.data, row.indices) if f]
    sides = linear_arguments(rule.atom, _is_random)
    if not sides:
        raise refusal(f"{shorten(rule.atom)} multiplies or divides by the outcome more than once")
    side, used = sides[0], rule.terms[0] == index
    terms = []
    for k, j in zip(rule.terms[1 + side][used], rule.terms[2 - side][used]):
        factor = _entry(rule.inputs[1 - side], j)
        factor = float(factor.value) if factor.is_constant() else factor
        terms.append((1 / factor if isinstance(rule, Divide) else factor, rule.inputs[side], k))
    return terms


def _scaled(
    factor: Any, argument: cp.Expression, index: int, sense: int, whole: cp.Expression
) -> list[cp.Expression]:
    factor = factor if isinstance(factor, cp.Expression) else cp.Constant(factor)
    if not (factor.is_nonneg() or factor.is_nonpos() or _is_affine(argument)):
        raise refusal(
            f"the sign of the factor {shorten(factor, 40)} in {shorten(whole)} is unknown "
            "(declare its variables nonneg=True)"
        )
    return [factor * p for p in _pieces(argument, index, sense if factor.is_nonneg() else -sense)]


def _sums(terms: Iterable[Sequence[cp.Expression]]) -> list[cp.Expression]:
    """A sum of maxima is the maximum over every choice of one piece from each."""
    listed = list(terms) or [[cp.Constant(0.0)]]
    _check_count(prod(map(len, listed)))
    return [reduce(add, choice) for choice in product(*listed)]


def _limited(pieces: list[cp.Expression]) -> list[cp.Expression]:
    _check_count(len(pieces))
    return pieces


def _check_count(count: int) -> None:
    if count > MAX_PIECES:
        raise refusal(f"it has {count:,} pieces or more, and the limit is {MAX_PIECES}")


def refusal(reason: str) -> ModelError:
    return ModelError(
        "WassersteinAmbiguity needs a cost that is piecewise affine and convex in the random "
        f"variable, but {reason}. ConfidenceBandAmbiguity takes a cost of any shape."
    )
