"""Split a cost into parts that hold one random variable each."""

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import cvxpy as cp
import numpy as np

from cvxdro.errors import ModelError, shorten
from cvxdro.expressions import trees
from cvxdro.expressions.leaves import RandomVariable, Recourse

REARRANGEMENTS = (
    "broadcast_to", "concatenate", "conj", "diag_mat", "diag_vec", "hermitian_wrap", "hstack",
    "index", "nonneg_wrap", "nsd_wrap", "promote", "psd_wrap", "real", "reshape",
    "skew_symmetric_wrap", "special_index", "symmetric_wrap", "transpose", "upper_tri", "vstack",
)  # fmt: skip
SUMS = (*REARRANGEMENTS, "addexpression", "negexpression", "sum", "cumsum", "trace")
PRODUCTS = ("multiply", "mulexpression", "divexpression", "kron", "conv", "convolve")


def additive_parts(
    expression: cp.Expression,
    owners: Callable[[cp.Expression], set[RandomVariable]],
    is_whole: Callable[[cp.Expression], bool],
) -> dict[RandomVariable | None, cp.Expression]:
    """Return expressions that add up to this one, by owner. What has no owner is under None.

    Linear atoms are opened until `is_whole` holds. Anything else raises `Inseparable`.
    """
    found = owners(expression)
    if not found:
        return {None: expression}
    if is_whole(expression):
        return {found.pop(): expression}
    linear = linear_arguments(expression, lambda arg: bool(owners(arg)))
    if not linear:
        raise Inseparable(expression)
    split = {k: additive_parts(expression.args[k], owners, is_whole) for k in linear}
    keys = dict.fromkeys(key for parts in split.values() for key in parts)
    if trees.kind(expression) == "addexpression" and len({a.shape for a in expression.args}) == 1:
        return {key: reduce(add, [p[key] for p in split.values() if key in p]) for key in keys}
    return {
        key: expression.copy(
            [
                split[k].get(key, cp.Constant(np.zeros(arg.shape))) if k in split else arg
                for k, arg in enumerate(expression.args)
            ]
        )
        for key in keys
    }


def by_owner(expression: cp.Expression) -> dict[RandomVariable | None, cp.Expression]:
    """Return `additive_parts` that have one random variable each."""

    def owners(node: cp.Expression) -> set[RandomVariable]:
        return set(trees.find(RandomVariable, node))

    return additive_parts(expression, owners, lambda node: len(owners(node)) == 1)


def deterministic_and_uncertain(cost: cp.Expression) -> tuple[cp.Expression | None, cp.Expression]:
    """Return the summands that have no outcome, if there are any, and the rest."""
    deterministic: list[cp.Expression] = []
    uncertain: list[cp.Expression] = []
    for summand in summands(cost):
        certain = not trees.find((RandomVariable, Recourse), summand)
        (deterministic if certain else uncertain).append(summand)
    return (
        (reduce(add, deterministic), reduce(add, uncertain))
        if deterministic and uncertain
        else (None, cost)
    )


def outer_pieces(cost: cp.Expression) -> list[cp.Expression]:
    """Return the arguments of an outermost maximum, or else the cost alone."""
    return list(cost.args) if trees.kind(cost) == "maximum" else [cost]


def summands(node: cp.Expression) -> list[cp.Expression]:
    """Return the summands of a node.

    Sums are opened under a sign or a constant factor too, which keeps each one's curvature.
    """
    name = trees.kind(node)
    if name == "addexpression":
        return [summand for arg in node.args for summand in summands(arg)]
    if name in ("negexpression", "multiply", "divexpression"):
        inner = linear_arguments(
            node, lambda arg: bool(trees.find((RandomVariable, cp.Variable), arg))
        )
        if inner and len(inside := summands(node.args[inner[0]])) > 1:
            return [
                node.copy([summand if k == inner[0] else arg for k, arg in enumerate(node.args)])
                for summand in inside
            ]
    return [node]


def linear_arguments(atom: cp.Expression, varies: Callable[[cp.Expression], bool]) -> list[int]:
    """Return the arguments in which the atom is jointly linear, if they include all that vary."""
    if trees.kind(atom) in SUMS:
        return list(range(len(atom.args)))
    varying = [k for k, arg in enumerate(atom.args) if varies(arg)]
    allowed = ([0],) if trees.kind(atom) == "divexpression" else ([0], [1])
    return varying if trees.kind(atom) in PRODUCTS and varying in allowed else []


class Inseparable(Exception):
    """Carries the sub-expression that cannot be split."""


def by_random_variable(
    cost: cp.Expression, constraints: Sequence[cp.Constraint], randoms: Sequence[RandomVariable]
) -> list[tuple[RandomVariable, cp.Expression, list[cp.Constraint]]]:
    """Return each random variable with its share of the cost and of the constraints."""
    if len(randoms) == 1:
        return [(randoms[0], cost, list(constraints))]

    # A recourse variable reacts to the random variable that its constraints and bounds lead to.
    owner: dict[Any, RandomVariable] = {random: random for random in randoms}
    recourse = trees.find(Recourse, cost, *constraints)
    links = [*constraints, *(row for each in recourse for row in each.bound_constraints)]

    def owners(node: Any) -> set[RandomVariable]:
        return {
            owner[leaf] for leaf in trees.find((RandomVariable, Recourse), node) if leaf in owner
        }

    for _ in recourse:
        for constraint in links:
            for key in owners(constraint):
                owner |= {r: owner.get(r, key) for r in trees.find(Recourse, constraint)}
    for node in [*links, *recourse]:
        if len(owners(node)) > 1 or (isinstance(node, Recourse) and not owners(node)):
            raise coupling_error(node, randoms)
    try:
        parts = additive_parts(cost, owners, lambda node: len(owners(node)) == 1)
    except Inseparable as error:
        coupled = [random for random in randoms if random in owners(error.args[0])]
        raise coupling_error(error.args[0], coupled) from None

    result = []
    for random in randoms:
        first = random is randoms[0]
        share = parts.get(random, cp.Constant(0.0))
        share = share + parts[None] if first and None in parts else share
        held = [c for c in constraints if random in owners(c) or (first and not owners(c))]
        result.append((random, share, held))
    return result


def coupling_error(part: object, randoms: Sequence[RandomVariable]) -> ModelError:
    names = " and ".join(shorten(random.name(), 30) for random in randoms[:3])
    return ModelError(
        f"{shorten(part)} couples the random variables {names}, whose sets say nothing of how they "
        "move together. If they meet only in the sums and maxima of a cost, and in no subject_to "
        'or Recourse, dependence="any" takes the worst way, for a mean or a CVaR. If they were '
        "recorded together, use one vector variable: "
        "xi = RandomVariable(DivergenceAmbiguity(np.column_stack([a, b]))), then xi[0] "
        "and xi[1]."
    )
